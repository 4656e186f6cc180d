"""The barrier parameter μ, and the fraction τ of the way to a bound that a step may go.

While the optimality error keeps falling, μ is adaptive: Mehrotra's rule chooses it anew in each
iteration. Otherwise it is monotone: it is held until its barrier problem is solved, and then cut.
The two modes and their constants are those of Nocedal, Wächter and Waltz (2009).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

# In adaptive mode, the error has to fall below the worst of this many before it.
MEMORY = 4

# Monotone mode starts at this part of the mean complementarity.
FIRST_MONOTONE = 0.8

# A barrier problem is solved once its error is below this many times μ.
SOLVED = 10.0

# μ then falls to this part.
MU_DECREASE = 0.2

# After a correction of the inertia, μ is monotone for this many steps. The shifted model seems
# nearly solved while the problem is not, and so Mehrotra's rule would let μ collapse.
NONCONVEX_STEPS = 3

# The least σ of Mehrotra's rule.
SIGMA_MIN = 1e-3
# Under an H¹ metric, the edge of the active set moves by a few cells in each step. L-BFGS has to
# stay near the central path for that, or its steps get shorter as the mesh gets finer.
SIGMA_MIN_ON_MESH = 0.3

# A step may go at least this part of the way to a bound,
TAU_MIN = 0.99
# and leaves at least this part.
LEAST_LEFT = 1e-8


def mehrotra(mean: float, mean_after_affine_step: float, least: float = SIGMA_MIN) -> float:
    """μ = σ times the mean complementarity, with σ from what a step towards μ = 0 would leave."""
    return mean * max(min(mean_after_affine_step / (mean or 1.0), 1.0) ** 3, least)


@dataclass
class BarrierParameter:
    """μ, which never falls below `least`, and its past."""

    least: float
    value: float = 0.0
    largest: float = 0.0
    adaptive: bool = True
    held: float = 0  # the steps for which it stays monotone, whatever the error does
    errors: Sequence[float] = ()  # of the latest adaptive iterations

    def tau(self, unit: float) -> float:
        """τ, the part of the way to a bound that a step may go."""
        return 1 - min(1 - TAU_MIN, max(self.value / unit, LEAST_LEFT))

    def set(self, mu: float) -> None:
        """Take a new value."""
        self.value = max(mu, self.least)
        self.largest = max(self.largest, self.value)

    def cap(self, times: int) -> None:
        """Lower μ and its largest value, since the barrier may push x to where f is undefined."""
        self.value = self.largest = max(self.value * MU_DECREASE**times, self.least)

    def choose_mode(self, error: float, mean: float, barrier_error: Callable[[], float]) -> None:
        """Choose the mode by the optimality `error`, and in monotone mode μ too.

        `mean` is the mean complementarity, and `barrier_error` that of the problem for this μ.
        """
        self.held = max(self.held - 1, 0)
        if not self.held and (len(self.errors) < MEMORY or error <= 0.9999 * max(self.errors)):
            self.adaptive, self.errors = True, (*self.errors[1 - MEMORY :], error)
        elif self.adaptive:
            self.hold(mean, 0)
        elif barrier_error() <= SOLVED * self.value:
            self.set(MU_DECREASE * self.value)

    def hold(self, mean: float, steps: float = NONCONVEX_STEPS) -> None:
        """Change to monotone mode, and stay there for at least this many steps."""
        if self.adaptive:
            self.set(FIRST_MONOTONE * mean)
        self.adaptive, self.held = False, max(self.held, steps)
