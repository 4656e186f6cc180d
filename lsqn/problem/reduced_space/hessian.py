"""The Hessian of f as a function of the free variables."""

from functools import cached_property
from typing import Any, NoReturn

from lsqn.linalg.arrays import Array, as_product, as_square
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.square import ChangingSquare
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.problem import Problem
from lsqn.problem.reduced_space.objective import ReducedObjective

# The accuracy of iterative solves in the products of a Newton step.
STEP_TOLERANCE = 1e-6


class ReducedHessian(SymmetricOperator):
    """ZᵀWZ at a `point` in all variables, whose `v` is the adjoint state.

    W is the Hessian of the Lagrangian. If the equation has no `hess`, W is that of f alone, which
    gives the Gauss–Newton matrix. A product takes an incremental state and an incremental adjoint.
    Those `for_step` may be inexact, and W then includes the penalty of the augmented Lagrangian.
    The user's Hessians are called on first use.
    """

    def __init__(
        self, full: Problem, objective: ReducedObjective, point: Iterate, for_step: bool
    ) -> None:
        super().__init__(len(objective.equation.free))
        self._full, self._equation, self._point = full, objective.equation, point
        self._tol, self._rows = STEP_TOLERANCE * for_step, objective.lagrangian.each(point.z)
        terms = objective.lagrangian.terms if for_step else []
        self._penalties = [term.hessian(point.x) for term in terms if len(term.penalties)]

    def _product(self, X: Array) -> Array:
        equation = self._equation
        equation.linearize(self._point.x)
        if isinstance(equation.block, ChangingSquare):
            equation.block.renew()  # many solves with the same block will follow
        tangent = equation.tangent(X, self._tol)
        product = self._terms[0](tangent.copy()).copy()
        for term in self._terms[1:]:
            product += term(tangent.copy())
        return equation.reduce(product, None, self._tol)[0]

    @cached_property
    def _terms(self) -> list[Map]:
        full, x = self._full, self._point.x

        def hessp(p: Array) -> Array:
            full.nhev += 1
            return as_product(full.hessp(x.copy(), p, *full.args), "hessp", p)

        def checked(H: Any, name: str) -> Map:
            H = as_square(H, name, full.n)
            return lambda p: as_product(H @ p, name, p)

        full.nhev += callable(full.hess)
        terms = [checked(full.hess(x.copy(), *full.args), "hess") if callable(full.hess) else hessp]
        for part, v in [
            (self._equation.part, self._point.v),
            *((t.part, v) for t, v in self._rows),
        ]:
            if isinstance(part, Nonlinear) and part.hess is not None:
                terms.append(checked(part.hessian(x, v), f"hess of {part.label}"))
        return terms + self._penalties

    def __reduce__(self) -> tuple[Any, ...]:
        return SymmetricOperator, (self.shape[0], _lost)


def _lost(p: Array) -> NoReturn:
    raise ValueError("reduced_hessian needs your functions, which a pickle leaves out")
