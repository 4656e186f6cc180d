"""What the loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from math import inf
from typing import Any, ClassVar

from scipy.sparse.linalg import LinearOperator

from lsqn import _clock
from lsqn._status import Halt, Status
from lsqn.driver.options import Options
from lsqn.driver.state import State
from lsqn.hessians.exact import Exact
from lsqn.hessians.inverse import from_pairs, from_terms
from lsqn.hessians.protocol import Hessian, SecantPairs
from lsqn.kkt.choice import KKTChoice
from lsqn.linalg.arrays import Array, NotFiniteError
from lsqn.linalg.operator import Map
from lsqn.operators import LBFGS, SubspaceMatrix
from lsqn.problem.iterate import Iterate
from lsqn.problem.problem import Problem

# What a method may take beyond Ax = b, as messages call it.
# It may also take the options "metric", "preconditioner" and "comm".
NONLINEAR = "nonlinear constraints"
FIXED = "equal bounds"
INEQUALITIES = "bounds and inequalities"
HESSIANS = "Hessians"


class Method(ABC):
    """One algorithm on one problem. `step` is the algorithm, and the rest prepares for it."""

    OPTIONS: ClassVar[type[Options]] = Options
    TAKES: ClassVar[tuple[str, ...]] = ()  # beyond Ax = b
    SAVED: ClassVar[Mapping[str, str]] = {}  # the checkpoint's keys for its own attributes
    MOST_BLOCKED: ClassVar[float] = 25  # the blocked steps in a row before feasibility is restored

    scaling_cost = 0.0  # which the gain of a first scaling, times nit, has to exceed
    hessian: Hessian | None = None  # its model of W, if it takes Hessians
    B: LBFGS | SubspaceMatrix | None = None  # its quasi-Newton matrix
    choice: KKTChoice | None = None  # if it can factor the KKT matrix
    convex_with: Array | float = inf  # a shift of W that the last step has shown to be enough

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.inner = problem, options, problem.inner
        self.state = State(Iterate(problem.x0, problem.wanted_violation))

    @abstractmethod
    def first_point(self) -> tuple[str, Halt | None]:
        """Make `state.point` the start, without calling the objective.

        Returns what a message should call that point, and why the run must end there, if it must.
        """

    @abstractmethod
    def evaluate(self, x: Array | None = None) -> None:
        """Evaluate `state.point` anew, or move it to x. Raises `NotFiniteError`."""

    def restart(self, radius: float | None = None) -> None:
        """Begin at `state.point` with a new model. `radius` is the length of the first step."""
        _clock.begin_update()
        self.begin(radius)

    @abstractmethod
    def begin(self, radius: float | None) -> None:
        """The method's own part of `restart`."""

    @abstractmethod
    def warm_start(self, pairs: SecantPairs) -> None:
        """Update the new model by the secant pairs (s, y) of an earlier run."""

    @abstractmethod
    def resume(self) -> str | None:
        """Rebuild what a checkpoint lacks. If it is from another problem, say what differs."""

    @abstractmethod
    def step(self) -> bool:
        """Move `state` to the next iterate. Return False if none can be found."""

    @property
    def can_rescale(self) -> bool:
        """Whether the method can work in scaled variables. A user's metric is never replaced."""
        return not self.inner.has_own_metric and self.problem.constraints.can_be_refactored

    def use_scales(self, scales: Array) -> None:
        """Change to the inner product of these scales, in which the state is already given."""
        self.inner = self.problem.use_scales(scales)
        if self.B is not None:
            self.B.inner = self.inner

    def rescale(self, scales: Array) -> None:
        """Change to the inner product of these scales, and carry the point and the pairs over."""
        _clock.begin_update()
        old = self.inner
        self.use_scales(scales)
        self.carry_over(lambda gradient: self.inner.riesz(old.dual(gradient)))

    @abstractmethod
    def carry_over(self, convert: Map) -> None:
        """Bring the point and the pairs into a new inner product. `convert` does so for M⁻¹g."""

    def move_to(self, x: Array | None) -> None:
        """`evaluate`, in the middle of a run."""
        try:
            self.evaluate(x)
        except NotFiniteError:
            raise Halt(Status.STALLED, "A function is not finite where the run leads.") from None

    def restore_feasibility(self, start: Array | None = None) -> bool:
        """Reduce the violation alone, and restart. Return whether that has gained anything.

        From a `start` other than the iterate, it goes on until the constraints are met.
        """
        return False  # a method that stays feasible has no such phase

    def polish(self) -> Array | None:
        """A better x than that of a point which seems to be a solution, if it needs one."""
        return None

    def escape(self) -> Array | None:
        """A feasible x with a clearly lower f, beside a point that seems to be a solution."""
        return None

    def jump_to(self, x: Array, decrease: float) -> None:
        """Begin again at x. If that leaves a saddle, f is lower there by `decrease`."""
        self.move_to(x)
        self.restart()

    def measured(self) -> Iterate:
        """`state.point`, with residuals of its own, computed from x and the multipliers alone."""
        point = copy(self.state.point)
        point.stationarity = point.stationarity.copy()
        return point

    def row_lengths(self) -> Array:
        """The lengths that the rounding errors in the rows of J are proportional to."""
        return self.state.point.jacobian.lengths

    def stall_reason(self) -> str:
        """Say so if the linear algebra is why the tolerances are out of reach."""
        return ""

    def linear_solver(self) -> str:
        """The form of the equations with J that the latest step has solved, and their solver."""
        if self.choice is not None and self.choice.name:
            return self.choice.name
        projector = getattr(self.state.point, "projector", None)
        return "none" if projector is None else str(projector.name)

    def details(self) -> dict[str, float]:
        """The values of those fields of trust-constr's result that not every method has."""
        return {}

    def inverse_hessian(self) -> LinearOperator:
        """The inverse of the model of W which the method has now."""
        if isinstance(self.hessian, Exact):
            return self.hessian.inverse(self.state.point)
        B, n = self.B, self.problem.n
        if self.hessian is not None and self.hessian.latest is not None:
            return from_terms(n, self.hessian.latest)
        assert B is not None
        return from_pairs(
            n, B.curvature(), B.gamma if isinstance(B, LBFGS) else B.sigma, self.inner
        )

    def free_workspace(self) -> None:
        """A probe or the result needs memory. Give up the vectors that a step can make anew."""
        return None

    def free_factors(self) -> None:
        """The run has ended, and its result needs memory."""
        if self.choice is not None:
            self.choice.free()

    def saved(self) -> list[Any]:
        """The objects whose `SAVED` attributes a checkpoint must hold."""
        return [self] if self.B is None else [self, self.B]
