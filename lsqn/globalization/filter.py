"""The filter of Wächter and Biegler (2006), with their equation numbers.

θ is the infeasibility, and φ the barrier function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np

# γ_θ and γ_φ of (18): the least gains of θ and of φ, in parts of θ.
THETA_MARGIN = 1e-5
PHI_MARGIN = 1e-8

# η_φ of Armijo's condition (20).
ARMIJO = 1e-8

# θ_min, in parts of the filter's unit. Only below it can a step be required to decrease φ.
THETA_MIN = 1e-4

# s_φ and s_θ of the switching condition (19).
PHI_POWER = 2.3
THETA_POWER = 1.1

# θ_max, in units. No trial point may have a larger θ.
THETA_MAX = 1e2

# No trial point may raise φ by this many times its size.
MAX_PHI_RISE = 1e3


@dataclass
class Filter:
    """Pairs (θ, φ) that no trial point may be worse than in both. `unit` is max(1, θ₀)."""

    unit: float = 1.0
    pairs: Sequence[tuple[float, float]] = ()

    def clear(self) -> None:
        """Forget the pairs. φ changes with μ, so they hold for one μ only."""
        self.pairs = ()

    @property
    def ceiling(self) -> float:
        """The largest θ of a trial point."""
        return THETA_MAX * self.unit

    def admits(
        self,
        old: tuple[float, float],
        new: tuple[float, float],
        slope: float,
        alpha: float,
        noise: float,
        unit: float = 1.0,
    ) -> bool:
        """Whether (θ, φ) may go from `old` to `new`, in a step α of a direction with this slope."""
        (theta, phi), (new_theta, new_phi) = old, new
        size = max(unit, abs(phi), abs(alpha * slope))
        if not (isfinite(new_phi) and new_phi - phi <= MAX_PHI_RISE * size):
            return False
        for its_theta, its_phi in self.pairs:
            if new_theta >= its_theta and new_phi >= its_phi + noise:
                return False
        if self._switches(theta, slope / unit, alpha):
            return new_phi <= phi + ARMIJO * alpha * slope + noise
        return (
            new_theta < (1 - THETA_MARGIN) * theta
            or new_phi <= phi - PHI_MARGIN * theta * unit + noise
        )

    def accept(
        self, old: tuple[float, float], slope: float, alpha: float, unit: float = 1.0
    ) -> None:
        """(22): add `old` to the filter, unless the step has passed Armijo's condition."""
        theta, phi = old
        if theta > 0 and not self._switches(theta, slope / unit, alpha):
            corner = (1 - THETA_MARGIN) * theta, phi - PHI_MARGIN * theta * unit
            kept = [pair for pair in self.pairs if pair[0] < corner[0] or pair[1] < corner[1]]
            self.pairs = [*kept, corner]

    def _switches(self, theta: float, slope: float, alpha: float) -> bool:
        """(19): whether φ promises so much more than θ that it must decrease."""
        if not (theta <= THETA_MIN * self.unit and slope < 0):
            return False
        return bool(alpha * np.float64(-slope) ** PHI_POWER > theta**THETA_POWER)
