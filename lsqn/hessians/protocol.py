"""What a method asks of a model of W, the Hessian of the Lagrangian f + vᵀc."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.operator import SymmetricOperator
from lsqn.operators import LBFGS
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The accuracy of the projection in `SecantPair.tangential_square`, which needs only a length.
TANGENTIAL_TOLERANCE = 1e-3

# The pairs (s, y) of an earlier run.
SecantPairs = Iterable[tuple[Array, Array]]


class HessianOperator(SymmetricOperator):
    """W at one point."""

    terms: list[Any] | None = None  # the matrices whose sum it is, if the user gave it as such
    shift: Array | float = 0.0  # the diagonal that is added to them

    @property
    def compact(self) -> LBFGS | None:
        """B, if W = MB for an L-BFGS matrix B and a diagonal metric M."""
        return None

    @abstractmethod
    def diagonal(self) -> Array:
        """A diagonal matrix with no negative entry that resembles W, to precondition with."""

    @abstractmethod
    def multiple_of_metric(self) -> float:
        """A γ > 0 for which γM resembles W in most directions."""

    @abstractmethod
    def riesz(self) -> LinearOperator:
        """M⁻¹W, which is symmetric in the inner product of the metric M."""


class SecantPair(NamedTuple):
    """An accepted step s, and the change y of the Lagrangian's gradient, multiplied by M⁻¹."""

    s: Array
    y: Array
    # ‖y‖² of the part along which x is free to move. Only a quasi-Newton model needs it.
    tangential_square: Callable[[Array], float] | None
    shortened: bool = False  # whether a longer step was rejected
    least_curvature: float = 0.0  # that the model should assume

    def products(self, inner: InnerProduct) -> tuple[float, float, float]:
        """sᵀs, sᵀy and yᵀy."""
        return inner.dot(self.s, self.s), inner.dot(self.s, self.y), inner.dot(self.y, self.y)


class Hessian:
    """A model of W. One that does not depend on the past needs only `at`."""

    B: LBFGS | None = None  # its quasi-Newton matrix
    SAVED: ClassVar[Mapping[str, str]] = {}  # the checkpoint's keys for its own attributes

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @abstractmethod
    def at(self, point: Iterate, v: Array) -> HessianOperator:
        """W at this point, with these multipliers."""

    def reset(self, gamma: float) -> None:
        """Forget all updates, and take `gamma` for the scale of W."""

    def update(self, pair: SecantPair) -> None:
        """Take an accepted step into account."""

    def warm_start(self, pairs: SecantPairs) -> None:
        """Take the pairs (s, y) of an earlier run into account."""

    def regularize(self) -> bool:
        """Make W more convex. Return whether that was possible."""
        return False
