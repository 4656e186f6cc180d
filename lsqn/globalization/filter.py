"""The filter of Wächter and Biegler (2006)."""

from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np

from lsqn.linalg.arrays import Array

# θ is the infeasibility, and φ the barrier function.
# The least gains, in parts of θ, of θ and of φ; and Armijo's constant.
THETA_MARGIN, PHI_MARGIN, ARMIJO = 1e-5, 1e-8, 1e-8

# A step must decrease φ if θ is below this part of its unit, and φ promises more than θ does.
NEARLY_FEASIBLE, PHI_POWER, THETA_POWER = 1e-4, 2.3, 1.1

# No trial point may have a θ of this many units, or raise φ by so many times its size.
CEILING, RISE = 1e2, 1e3


@dataclass
class Filter:
    """Pairs (θ, φ) that no trial point may be worse than in both. `unit` is max(1, θ₀)."""

    unit: float = 1.0
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def clear(self) -> None:
        """φ changes with μ, so the pairs hold for one μ."""
        self.pairs = np.zeros((0, 2))

    @property
    def ceiling(self) -> float:
        """The largest θ of a trial point."""
        return CEILING * self.unit

    def admits(
        self,
        old: tuple[float, float],
        new: tuple[float, float],
        slope: float,
        alpha: float,
        noise: float,
    ) -> bool:
        """Whether (θ, φ) may go from `old` to `new`, in a step α of a direction with this slope."""
        (theta, phi), (new_theta, new_phi) = old, new
        if not (
            isfinite(new_phi) and new_phi - phi <= RISE * max(1.0, abs(phi), abs(alpha * slope))
        ):
            return False
        if ((new_theta >= self.pairs[:, 0]) & (new_phi >= self.pairs[:, 1] + noise)).any():
            return False
        if self._descends(theta, slope, alpha):
            return new_phi <= phi + ARMIJO * alpha * slope + noise
        return new_theta < (1 - THETA_MARGIN) * theta or new_phi <= phi - PHI_MARGIN * theta + noise

    def accept(self, old: tuple[float, float], slope: float, alpha: float) -> None:
        """Bar the way back to `old`, unless the step has decreased φ as it promised."""
        theta, phi = old
        if theta > 0 and not self._descends(theta, slope, alpha):
            self.pairs = np.vstack(
                [self.pairs, [(1 - THETA_MARGIN) * theta, phi - PHI_MARGIN * theta]]
            )

    def _descends(self, theta: float, slope: float, alpha: float) -> bool:
        promise = alpha * np.float64(-slope) ** PHI_POWER if slope < 0 else -inf
        return bool(theta <= NEARLY_FEASIBLE * self.unit and promise > theta**THETA_POWER)
