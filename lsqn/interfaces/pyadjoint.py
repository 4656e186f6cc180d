"""A `ReducedFunctional` of dolfinx-adjoint, minimized in the inner products of its controls."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn._minimize import minimize as minimize_arrays
from lsqn.linalg.arrays import Array, UnsupportedError

__all__ = ["minimize"]

# Conjugate gradients solve with the matrix of the inner product to this accuracy.
TOLERANCE = 1e-12


def minimize(
    functional: Any,
    bounds: Sequence[Any] | None = None,
    *,
    hessian: bool = False,
    method: str | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimize a reduced functional from the values that its controls have on the tape.

    The metric is that of each control's ``riesz_map``, whose ``"riesz_representation"`` may be
    ``"l2"``, ``"L2"`` or ``"H1"``. The ranks are those of the mesh.

    Parameters
    ----------
    functional : pyadjoint.ReducedFunctional
        Its controls must be functions or constants of dolfinx-adjoint.
    bounds : sequence, optional
        A pair (lower, upper) for each control, or one pair for all. Each limit is a number, a
        function in the space of its control, or None.
    hessian : bool
        Whether to take Newton steps, with the Hessian products of the tape.
    method, tol, callback, options
        As for `lsqn.minimize`.

    Returns
    -------
    OptimizeResult
        That of `lsqn.minimize`, in which `x` holds this rank's values of all controls. The further
        field `controls` has the solution in the form that the functional takes.
    """
    controls = _Controls(functional.controls)

    def fun(x: Array) -> float:
        return float(functional(controls.functions(x)))

    def jac(x: Array) -> Array:
        return _own_values(functional.derivative())  # at the point of the last `fun`

    def hessp(x: Array, p: Array) -> Array:
        # A rejected step leaves the tape at another point.
        if controls.comm.allreduce(not np.array_equal(x, controls.values())):
            fun(x)
            jac(x)
        return _own_values(functional.hessian(controls.functions(p)))

    given = {"comm": controls.comm if controls.comm.size > 1 else None, **(options or {})}
    if "metric" not in given:
        given["metric"] = controls.metric()
    box = None if bounds is None else controls.bounds(bounds)
    products = hessp if hessian else None
    result = minimize_arrays(
        fun, controls.values(), (), method, jac, None, products, box, (), tol, callback, given
    )
    result.controls = controls.functions(result.x)
    return result


class _Controls:
    """The controls as one vector, which holds the entries that this rank owns."""

    def __init__(self, controls: Any) -> None:
        self._controls, self._functions = controls, [each.control for each in controls]
        for function in self._functions:
            if not hasattr(getattr(function, "x", None), "index_map"):
                raise UnsupportedError(
                    f"a control is of type {type(function).__name__}, but must be a Function or a "
                    "Constant of dolfinx-adjoint; for others, use pyadjoint's TAOSolver with lsqn"
                )
        self.comm = self._functions[0].function_space.mesh.comm
        self._sizes = [len(_own_values(function)) for function in self._functions]

    def values(self) -> Array:
        """The point that the tape is at."""
        return _own_values([control.tape_value() for control in self._controls])

    def functions(self, x: Array) -> Any:
        """New functions with these values: one, or a list, as the controls were given."""
        functions = [control.copy_data() for control in self._controls]
        for function, own in zip(functions, np.split(x, np.cumsum(self._sizes)), strict=False):
            function.x.array[: len(own)] = own
            function.x.scatter_forward()
        return self._controls.delist(functions)

    def bounds(self, given: Sequence[Any]) -> Array:
        """A pair of limits for each entry."""
        is_list = isinstance(given, Sequence) and all(isinstance(p, Sequence) for p in given)
        pairs = given if is_list else [given] * len(self._sizes)
        are_pairs = all(isinstance(pair, Sequence) and len(pair) == 2 for pair in pairs)
        if len(pairs) != len(self._sizes) or not are_pairs:
            raise ValueError(
                f"bounds must be a pair (lower, upper), or one for each of the {len(self._sizes)} "
                "controls"
            )

        def entries(limit: Any, absent: float, size: int) -> Array:
            values = _own_values(limit) if hasattr(limit, "x") else limit
            return np.broadcast_to(absent if values is None else values, size)

        sides = [
            [entries(lower, -np.inf, size), entries(upper, np.inf, size)]
            for (lower, upper), size in zip(pairs, self._sizes, strict=True)
        ]
        return np.hstack(sides, dtype=float).T

    def metric(self) -> Any:
        """A `KSP` with the matrix of the inner products, or None if all are Euclidean."""
        PETSc = import_module("petsc4py.PETSc")
        kinds = [(c.riesz_map or {}).get("riesz_representation", "l2") for c in self._controls]
        if all(kind == "l2" for kind in kinds):
            return None
        own = [_matrix(f.function_space, k) for f, k in zip(self._functions, kinds, strict=True)]
        blocks = [[A if A is B else None for B in own] for A in own]
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOperators(PETSc.Mat().createNest(blocks, comm=self.comm).convert("aij"))
        ksp.setType("cg")
        ksp.getPC().setType("gamg" if "H1" in kinds else "jacobi")
        ksp.setTolerances(rtol=TOLERANCE)
        ksp.setOptionsPrefix("lsqn_metric_")
        ksp.setFromOptions()
        return ksp


def _own_values(functions: Any) -> Array:
    """The entries of one function or of a list, without those that other ranks own."""
    vectors = [f.x for f in (functions if isinstance(functions, list | tuple) else [functions])]
    return np.concatenate([v.array[: v.index_map.size_local * v.block_size] for v in vectors])


def _matrix(space: Any, kind: Any) -> Any:
    if kind not in ("l2", "L2", "H1"):
        raise UnsupportedError(
            f"riesz_representation is {kind!r}, but must be 'l2', 'L2' or 'H1'; for another inner "
            "product, give the option 'metric'"
        )
    ufl, fem = import_module("ufl"), import_module("dolfinx.fem")
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    product = ufl.inner(u, w)
    if kind == "H1":
        product += ufl.inner(ufl.grad(u), ufl.grad(w))
    M = import_module("dolfinx.fem.petsc").assemble_matrix(fem.form(product * ufl.dx))
    M.assemble()
    if kind == "l2":
        M.zeroEntries()
        M.shift(1.0)
    return M
