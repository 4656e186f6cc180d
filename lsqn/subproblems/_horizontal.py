"""The horizontal step: minimize gᵀh + ½hᵀWh subject to Jh = 0 and ‖h‖ ≤ Δ.

Section 4.2 of Lalee, Nocedal and Plantenga (1998), and items 2 and 5 of its section 6.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any, ClassVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array
from lsqn.linalg.backends.backend import SingularBlockError
from lsqn.linalg.jacobian import Jacobian
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.operators import LBFGS, KKTInverse, NullSpaceBasis
from lsqn.subproblems._euclidean import euclidean
from lsqn.subproblems._model import Step
from lsqn.subproblems._truncated_cg import inverse_gram, truncated_cg

HORIZONTAL = ("auto", "projected-cg", "exact", "reduced", "reduced-unscaled")

# Heuristic I: a basis is chosen anew once its condition number is known to be above this.
WORST_CONDITION = 100.0

# A step this close to the radius is on the boundary.
BOUNDARY = 1 - 1e-8


class Horizontal:
    """One kind of horizontal step, with what it keeps from one iterate to the next."""

    SAVED: ClassVar[Mapping[str, str]] = {
        "horizontal.basic": "_basic",
        "horizontal.condition": "_worst",
    }

    def __init__(
        self, kind: str, B: LBFGS | None, preconditioner: LinearOperator | None = None
    ) -> None:
        self._kind, self._B, self._preconditioner = kind, B, preconditioner
        self._projector: Projector | None = None
        self._Z: NullSpaceBasis | None = None
        self._condition, self._basic = 1.0, np.zeros(0, np.intp)

    def prepare(self, projector: Projector, inside: bool) -> None:
        """Move to a new Jacobian. `inside` says that the last step was accepted, and inside."""
        moved = projector is not self._projector
        self._projector, self._inner, self._inside = projector, projector.inner, inside
        if self._kind == "exact":
            assert self._B is not None
            self._V = KKTInverse(self._B, projector)
        elif self._kind.startswith("reduced") and moved:
            self._Z = self._next_basis(projector.jacobian.A)
            self._basic = self._Z.basic

    def solve(self, W: LinearOperator, g: Array, radius: float, tol: float) -> Step:
        """The step for this radius."""
        if self._kind == "exact":
            return euclidean(self._V, g, radius)
        if (Z := self._Z) is None:
            P, M = self._projector, self._preconditioner
            return truncated_cg(W, g, radius, tol, projector=P, preconditioner=M, inner=self._inner)
        reduced = SymmetricOperator(Z.shape[1], lambda u: Z.rmatvec(W @ Z.matvec(u)))

        def iterate(M: LinearOperator | None, tol: float) -> Step:
            step = truncated_cg(reduced, Z.rmatvec(g), radius, tol, preconditioner=M, C=Z)
            return replace(step, step=Z @ step.step)

        if self._kind == "reduced-unscaled" and self._inside:
            # Its iterates need not move outwards, so only a step that stays inside is of use.
            # Its residuals are in a distorted norm, so they are held to more.
            step, self._inside = iterate(None, tol * tol**0.5), False
            if step.norm < BOUNDARY * radius:
                return step
        inverse = inverse_gram(Z, tol)

        def precondition(r: Array) -> Array:
            t: Array = inverse @ r  # the inner iteration can fail on a nearly singular basis
            return t if 0 < r.dot(t) < inf else r

        return iterate(SymmetricOperator(Z.shape[1], precondition), tol)  # Algorithm 4.1

    def _next_basis(self, J: Any) -> NullSpaceBasis:
        if isinstance(J, LinearOperator):
            raise ValueError(f"horizontal={self._kind!r} needs the Jacobian as a matrix")
        self._condition = self._worst
        if len(self._basic) == J.shape[0] and (self._inside or self._condition <= WORST_CONDITION):
            with suppress(SingularBlockError):
                return NullSpaceBasis(Jacobian(J).scaled(), self._basic)
        self._condition = 1.0
        return NullSpaceBasis(J)

    @property
    def _worst(self) -> float:
        """The largest condition number that the present basic columns have shown."""
        return self._condition if self._Z is None else max(self._condition, self._Z.condition)

    @_worst.setter
    def _worst(self, condition: float) -> None:
        self._condition = condition
