"""The Hessian of the Lagrangian at one point, as a KKT system sees it."""

from abc import abstractmethod
from typing import Any

from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import Array
from lsqn.linalg.operator import SymmetricOperator
from lsqn.operators._lbfgs import LBFGS


class HessianOperator(SymmetricOperator):
    """W at one point."""

    terms: list[Any] | None = None  # the matrices whose sum it is, if the user gave it as such
    shift: Array | float = 0.0  # the diagonal that is added to them
    is_estimate = False  # whether they come from differences of gradients

    @property
    def is_diagonal(self) -> bool:
        """Whether W is known to be its `diagonal`."""
        return False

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
