"""The options, the matrix and its scaling, which the methods of Wang–Yuan and Powell–Yuan share."""

from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

from lsqn.driver.options import Options
from lsqn.linalg.memory import require_room
from lsqn.linalg.operator import Map
from lsqn.methods.equality import EqualityMethod
from lsqn.operators import SubspaceMatrix
from lsqn.operators._subspace import FullMatrix
from lsqn.operators._updates import UPDATES

# By default the basis has room for this many gradients,
USUAL_MEMORY = 100
# or for fewer, so that it has at most this many entries,
MOST_ENTRIES = 20_000_000
# but for no fewer than this.
LEAST_MEMORY = 20

# A step holds about this many matrices of the size of B at once.
DENSE_COPIES = 6.0


@dataclass(frozen=True)
class SubspaceOptions(Options):
    """The quasi-Newton matrix. `memory` caps its basis."""

    MOST_MEMORY: ClassVar[int] = 20_000

    subspace: bool = True
    update: str = "bfgs"
    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_choice("subspace", (True, False))
        self.require_choice("update", UPDATES)
        self.require_number("theta", "a finite number", lambda x: abs(x) < inf)


class SubspaceMethod(EqualityMethod):
    """A method whose model is a `SubspaceMatrix`."""

    options: SubspaceOptions
    B: SubspaceMatrix

    @property
    def can_rescale(self) -> bool:
        return super().can_rescale and self.options.subspace

    def carry_over(self, convert: Map) -> None:
        super().carry_over(convert)
        if self.B.dimension:  # the basis is no longer orthonormal
            self.reset_model(self.state.curvature.along or self.B.sigma)


def subspace_matrix(options: SubspaceOptions, n: int, m: int = 0) -> SubspaceMatrix:
    """B for n variables, with room in its basis for the gradients of m constraints."""
    formula: dict[str, Any] = {"update": options.update, "theta": options.theta}
    if not options.subspace:
        what = f"the full-space method with a dense {n:,} x {n:,} matrix"
        require_room(DENSE_COPIES * n * n, what, "use the option subspace=True")
        return FullMatrix(n, **formula)
    memory = options.memory or 5 * m + max(LEAST_MEMORY, min(USUAL_MEMORY, MOST_ENTRIES // n))
    if memory < min(least := 2 * m + 4, n):
        raise ValueError(f"memory must be at least {least} for this problem, but is {memory}")
    cap = max(4, min(int(memory), n))
    advice = "lower memory, or use method='byrd-omojokun'"
    require_room(cap * (n + DENSE_COPIES * cap), f"a basis of {cap:,} vectors", advice)
    return SubspaceMatrix(n, cap, **formula)
