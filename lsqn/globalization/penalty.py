"""μ of the merit function f + μ‖c‖: section 4.6 of Lalee, Nocedal and Plantenga (1998)."""

from dataclasses import dataclass
from math import inf

# At least this part of the predicted decrease comes from the constraints.
SHARE = 0.3

# Heuristic II. A μ that keeps rising without much gain in ‖c‖ rises faster, up to this factor.
BOOST, ACCELERATION = 5.0, 25.0

# It falls, to this part at most, while ‖c‖ falls and a step removes that much of the rest.
DECAY, NEARLY_ALL = 0.1, 0.9

# Where f and its model are flat, any positive μ will do.
ARBITRARY = 1e-8


@dataclass
class Penalty:
    """μ, and the recent past that Heuristic II reads."""

    value: float = 0.0
    earlier: float = 0.0  # μ and ‖c‖ at the iterate before
    earlier_infeasibility: float = inf
    since_rejection: int = 2

    def propose(
        self, decrease: float, reduction: float, infeasibility: float, multipliers: float
    ) -> float:
        """μ⁺ for a step that promises this `decrease` of f and this `reduction` of ‖c‖.

        `multipliers` is ‖v‖, below which the merit function is not exact.
        """
        if not reduction > 0:
            return max(self.value, multipliers)
        least = max(-decrease / reduction / (1 - SHARE), multipliers)  # in place of (4.14)
        if least <= self.value:
            recovering = infeasibility < self.earlier_infeasibility
            falls = recovering and reduction > NEARLY_ALL * infeasibility
            return max(least, DECAY * self.value if falls else self.value) or ARBITRARY
        rising = self.earlier < self.value and least < BOOST * self.value
        slow = infeasibility > self.earlier_infeasibility / BOOST
        if rising and slow and self.since_rejection < 2:
            return min(BOOST * self.value, least + ACCELERATION * (least - self.earlier))
        return least

    def accept(self, value: float, infeasibility: float) -> None:
        """The step with this μ⁺, from a point with this ‖c‖, was taken."""
        self.earlier, self.earlier_infeasibility, self.value = self.value, infeasibility, value
        self.since_rejection += 1

    def reject(self) -> None:
        """A step was not taken."""
        self.since_rejection = 0
