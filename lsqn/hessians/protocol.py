"""What a method asks of a model of W, the Hessian of the Lagrangian f + vᵀc."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

from lsqn.linalg.arrays import Array
from lsqn.linalg.inner_product import InnerProduct
from lsqn.operators import LBFGS
from lsqn.operators._hessian import HessianOperator
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# The accuracy of the projection in `SecantPair.tangential_square`, which needs only a length.
TANGENTIAL_TOLERANCE = 1e-3

# The pairs (s, y) of an earlier run.
SecantPairs = Iterable[tuple[Array, Array]]


class SecantPair(NamedTuple):
    """An accepted step s, and the change y of the Lagrangian's gradient, multiplied by M⁻¹."""

    s: Array
    y: Array
    # ‖y‖² of the part along which x is free to move. Only a quasi-Newton model needs it.
    tangential_square: Callable[[Array], float] | None
    least_curvature: float = 0.0  # that the model should assume

    def products(self, inner: InnerProduct) -> tuple[float, float, float]:
        """sᵀs, sᵀy and yᵀy."""
        return inner.dot(self.s, self.s), inner.dot(self.s, self.y), inner.dot(self.y, self.y)


class Hessian:
    """A model of W. One that does not depend on the past needs only `at`."""

    B: LBFGS | None = None  # its quasi-Newton matrix
    latest: list[Any] | None = None  # the terms of the last W, if it is not that matrix
    SAVED: ClassVar[Mapping[str, str]] = {}  # the checkpoint's keys for its own attributes

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @abstractmethod
    def at(self, point: Iterate, v: Array) -> HessianOperator:
        """W at this point, with these multipliers."""

    def is_newton(self, point: Iterate) -> bool:
        """Whether W at this point consists of second derivatives, and is not learnt from steps."""
        return self.B is None

    def reset(self, gamma: float) -> None:
        """Forget all updates, and take `gamma` for the scale of W."""

    def update(self, pair: SecantPair) -> None:
        """Take an accepted step into account."""

    def warm_start(self, pairs: SecantPairs) -> None:
        """Take the pairs (s, y) of an earlier run into account."""

    def shorten(self, part: float, curvature: float) -> None:
        """Only this part of the last step was of use, along which W had this curvature."""

    def relax(self) -> None:
        """Take back what `regularize` has added, since the multipliers have changed."""

    def regularize(self) -> bool:
        """Make W more convex. Return whether that was possible."""
        return False
