"""The vertical step: minimize ‖Jv + c‖ subject to ‖v‖ ≤ Δ.

Section 4.1 of Lalee, Nocedal and Plantenga (1998). Every step lies in the range of Jᵀ.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from lsqn.linalg.arrays import TINY, Array, largest
from lsqn.linalg.operator import SymmetricOperator
from lsqn.linalg.projection import Projector
from lsqn.subproblems._dogleg import Path
from lsqn.subproblems._truncated_cg import truncated_cg

VERTICAL = ("auto", "dogleg", "dogleg-cg", "steihaug")

# The Newton point is refined until each residual is this part of the largest, after scaling.
NEWTON_TOLERANCE = 1e-10

# Steihaug's iteration stops at this part of ‖Jᵀc‖.
STEIHAUG_TOLERANCE = 1e-10

# A dogleg step that leaves more than this part of ‖c‖ is compared with Steihaug's,
DOGLEG_MAX_RESIDUAL = 1e-3
# for which "auto" spends this many iterations.
RIVAL_ITERATIONS = 20

# On the boundary it has to win by this factor, since the Newton direction tends to lead further.
RIVAL_MIN_GAIN = 2.0


class VerticalStep(NamedTuple):
    """v, its length, Jv, and the `reduction` ‖c‖ − ‖Jv + c‖."""

    step: Array
    norm: float
    change: Array
    reduction: float


class Vertical:
    """The subproblem of one iterate. It is prepared once, and then solved for each radius.

    The norm of the residual has these `weights`.
    """

    def __init__(
        self, projector: Projector, c: Array, kind: str, weights: Array | float = 1.0
    ) -> None:
        self._J, self._inner, self._kind = projector.jacobian, projector.inner, kind
        self._zero, self._path = np.zeros(self._J.shape[1]), None
        self._weights, self._size = weights, largest(weights * c)
        c = c / (self._size or 1.0)  # to keep squares in range
        self._c = weights * c
        self._g = self._J.plus_transpose_times(self._zero, weights * self._c)
        if kind != "steihaug" and self._size > 0:
            Jg = weights * self._J.times(self._g)
            alpha = np.divide(self._inner.dot(self._g, self._g), Jg.dot(Jg))
            cauchy = -alpha * self._g if np.isfinite(alpha) else self._zero
            target = NEWTON_TOLERANCE * np.abs(c * self._J.scale).max() / self._J.scale
            newton = projector.restore(self._zero, -c, np.minimum(target, 1e-10 / weights))[0]
            self._path = Path(cauchy, newton, self._inner)

    def at(self, radius: float) -> VerticalStep:
        """The step for this radius."""
        if self._size == 0:
            return VerticalStep(self._zero, 0.0, self._c, 0.0)
        radius = max(radius / self._size, TINY)
        if self._path is None:
            best = self._steihaug(radius, None)
        else:
            best = self._measure(self._path.at(radius))
            if not best.reduction >= (1 - DOGLEG_MAX_RESIDUAL) * sqrt(self._c.dot(self._c)):
                best = self._improve(best, self._path, radius)
        t = self._size
        return VerticalStep(t * best.step, t * best.norm, t * best.change, t * best.reduction)

    def _improve(self, dogleg: VerticalStep, path: Path, radius: float) -> VerticalStep:
        """With nearly dependent or contradictory rows, the Newton point can be useless."""
        # One iteration gives the Cauchy point, which is the paper's safeguard.
        rival = self._steihaug(radius, RIVAL_ITERATIONS if self._kind == "auto" else 1)
        onward = self._measure(Path(rival.step, path.newton, self._inner).at(radius))
        rival = onward if onward.reduction > rival.reduction else rival
        margin = RIVAL_MIN_GAIN if dogleg.norm > 0.99 * radius else 1.0
        return dogleg if margin * dogleg.reduction >= rival.reduction else rival

    def _steihaug(self, radius: float, maxiter: int | None) -> VerticalStep:
        def product(p: Array) -> Array:
            return self._J.plus_transpose_times(self._zero, self._weights**2 * self._J.times(p))

        limit = maxiter or 100 + 10 * min(self._J.shape[0], self._inner.comm.sum(self._J.shape[1]))
        normal = SymmetricOperator(len(self._g), product)
        found = truncated_cg(normal, self._g, radius, STEIHAUG_TOLERANCE, limit, inner=self._inner)
        return self._measure(found.step)

    def _measure(self, v: Array) -> VerticalStep:
        c, change = self._c, self._J.times(v)
        Jv = self._weights * change
        after = c + Jv
        # The difference of the squares does not cancel when the step is short.
        reduction = -float(Jv.dot(c + after)) / (sqrt(c.dot(c)) + sqrt(after.dot(after)))
        return VerticalStep(v, sqrt(self._inner.dot(v, v)), change, reduction)
