"""The Hessian of f as a function of the free variables."""

from functools import cached_property
from typing import Any, NoReturn

from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import Map, SymmetricOperator
from lsqn.linalg.square import ChangingSquare
from lsqn.problem.hessians import Hessians
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.reduced_space.objective import ReducedObjective

# The accuracy of iterative solves in the products of a Newton step.
STEP_TOLERANCE = 1e-6


class ReducedHessian(SymmetricOperator):
    """ZᵀWZ at a `point` in all variables, whose `v` is the adjoint state.

    W is the Hessian of the Lagrangian. If the equation has no `hess`, W is that of f alone, which
    gives the Gauss–Newton matrix. A product takes an incremental state and an incremental adjoint.
    Products `for_step` may be inexact, and W then includes the penalty of the augmented Lagrangian.
    The user's Hessians are called on first use.
    """

    def __init__(
        self, hessians: Hessians, objective: ReducedObjective, point: Iterate, for_step: bool
    ) -> None:
        super().__init__(len(objective.equation.free))
        self._hessians, self._equation, self._point = hessians, objective.equation, point
        self._tol, self._rows = STEP_TOLERANCE * for_step, objective.lagrangian.each(point.z)
        terms = objective.lagrangian.terms if for_step else []
        self._penalties = [term.hessian(point.x) for term in terms if len(term.penalties)]

    def _product(self, X: Array) -> Array:
        equation = self._equation
        equation.linearize(self._point.x)
        if isinstance(equation.block, ChangingSquare):
            equation.block.renew()  # many solves with the same block will follow
        tangent = equation.tangent(X, self._tol)
        product = self._terms[0](tangent).copy()
        for term in self._terms[1:]:
            product += term(tangent)
        return equation.reduce(product, None, self._tol)[0]

    @cached_property
    def _terms(self) -> list[Map]:
        blocks = [(self._equation.part, self._point.v), *((t.part, v) for t, v in self._rows)]
        nonlinear = [(part, v) for part, v in blocks if isinstance(part, Nonlinear)]
        return [H.dot for H in self._hessians.terms(self._point.x, nonlinear)] + self._penalties

    def __reduce__(self) -> tuple[Any, ...]:
        return SymmetricOperator, (self.shape[0], _lost)


def _lost(p: Array) -> NoReturn:
    raise ValueError("reduced_hessian needs your functions, which a pickle leaves out")
