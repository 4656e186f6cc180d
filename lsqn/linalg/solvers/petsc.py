"""PETSc's vectors, matrices and solvers, as arrays and operators on this rank's slice.

Nothing here imports PETSc. A user who has one of its objects has done that already.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

MODULE = "petsc4py.PETSc"

Function = Callable[[Any], Any]


def is_a(given: Any, kind: str) -> bool:
    """Whether something is a "Vec", a "Mat" or a "KSP"."""
    module = sys.modules.get(MODULE)
    return module is not None and isinstance(given, getattr(module, kind))


def communicator(given: Any) -> Any:
    """The communicator of a `Vec` on several ranks. None for anything else."""
    return given.comm if is_a(given, "Vec") and given.comm.size > 1 else None


def whole(given: Any) -> Any:
    """All entries of a short `Vec`, on every rank. Anything else is returned as it is."""
    if not is_a(given, "Vec"):
        return given
    return np.concatenate(given.comm.tompi4py().allgather(np.array(given.array_r)))


def own_block(given: Any) -> Any:
    """A `Mat` as a map from this rank's columns to its rows. Anything else is returned as it is.

    A `KSP` stands for its matrix, and gives that a method `solve`.
    """
    if is_a(given, "KSP"):
        return Operator(given.getOperators()[0], given)
    if not is_a(given, "Mat"):
        return given
    return _own_rows(given) if given.comm.size == 1 and _is_stored(given) else Operator(given)


def own_columns(given: Any) -> Any:
    """This rank's columns of a `Mat`, in all rows. Anything else is returned as it is."""
    if not is_a(given, "Mat") or given.comm.size == 1:
        return own_block(given)
    if _is_stored(given):
        return sparse.csr_array(_own_rows(given.transpose(type(given)())).T)
    rows = np.arange(*given.getOwnershipRange())
    places = sparse.eye_array(given.size[0], format="csc")[:, rows]
    return sparse.linalg.aslinearoperator(places) @ Operator(given)


def solves(ksp: Any) -> tuple[Function, Function]:
    """The solve of a `KSP`, and that with the transpose."""
    x, b = _work_vectors(ksp.getOperators()[0])
    # Conjugate gradients need a symmetric matrix, and not every preconditioner has a transpose.
    transposed = ksp.solve if ksp.getType() == "cg" else ksp.solveTranspose
    return on_arrays(ksp.solve, b, x), on_arrays(transposed, x, b)


class Operator(LinearOperator):
    """A `Mat`, from this rank's columns to its rows. A `ksp` gives it a method `solve`."""

    def __init__(self, A: Any, ksp: Any = None) -> None:
        super().__init__(float, A.local_size)
        (x, y), self._A, self._ksp, self.is_stored = _work_vectors(A), A, ksp, _is_stored(A)
        self._times, self._transpose_times = (
            on_arrays(A.mult, x, y),
            on_arrays(A.multTranspose, y, x),
        )
        if ksp is not None:
            self.solve = solves(ksp)[0]

    def _matvec(self, x: Any) -> Any:
        return self._times(x)

    def _rmatvec(self, x: Any) -> Any:
        return self._transpose_times(x)

    def preconditioner(self, gamma: float, sigma: Any) -> Function:
        """An approximate inverse of γA + diag(σ), of the kind that the `ksp` has for A."""
        PETSc, (x, y) = sys.modules[MODULE], _work_vectors(self._A)
        x.array[:], G = sigma, gamma * self._A
        G.setDiagonal(x, PETSc.InsertMode.ADD_VALUES)
        pc = PETSc.PC().create(G.comm)
        pc.setOperators(G)
        pc.setType("jacobi" if self._ksp is None else self._ksp.getPC().getType())
        if self._ksp is not None:
            pc.setOptionsPrefix(self._ksp.getPC().getOptionsPrefix())
            pc.setFromOptions()
        pc.setUp()
        return on_arrays(pc.apply, x, y)


def _work_vectors(A: Any) -> list[Any]:
    """Vectors with the layouts of the columns and the rows, for `on_arrays`."""
    make = sys.modules[MODULE].Vec
    return [make().createWithArray(np.empty(n), (n, N), comm=A.comm) for n, N in A.sizes[::-1]]


def on_arrays(apply: Callable[[Any, Any], Any], source: Any, target: Any) -> Function:
    """A function such as `Mat.mult`, which reads and writes NumPy's arrays in place."""

    def mapped(given: Any) -> Any:
        result = np.zeros(target.local_size)
        source.placeArray(np.require(given, float, ["C", "W"]).reshape(-1))
        target.placeArray(result)
        try:
            apply(source, target)
        finally:
            source.resetArray()
            target.resetArray()
        return result

    return mapped


def _is_stored(A: Any) -> bool:
    return A.type in ("seqaij", "mpiaij")


def _own_rows(A: Any) -> Any:
    return sparse.csr_array(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))
