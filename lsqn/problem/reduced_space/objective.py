"""f as a function of the free variables alone, while the state follows from its equation.

A method then sees none of those equations. Each value takes a forward solve, and each gradient a
solve with the transpose of the state block, whose solution is the multipliers.
"""

from collections.abc import Callable, Mapping
from functools import partial
from math import inf, isfinite, nan
from typing import ClassVar, TypeVar

import numpy as np

from lsqn._status import Cause, Halt, Status
from lsqn.linalg.arrays import Array, NotFiniteError, empty, first_not_finite, not_finite
from lsqn.linalg.inner_product import InnerProduct
from lsqn.model.model import Model
from lsqn.problem.iterate import Iterate
from lsqn.problem.objective import DistributedObjective, Objective, Point
from lsqn.problem.reduced_space.augmented_lagrangian import AugmentedLagrangian
from lsqn.problem.reduced_space.equation import ForwardError, StateEquation
from lsqn.problem.user_code import UserCode

T = TypeVar("T", float, Array)

# An inner iteration starts from the last accepted point, and reduces the residual that the step
# has made by this factor. So its error falls as the steps do.
TOLERANCE = 1e-4

# The equation is still that of a checkpoint if its residual there agrees to this part.
SAME_RESIDUAL = 1e-2


class ReducedObjective(Objective):
    """The f of a model as a function of the free variables of `equation`, under `inner`.

    It includes the penalty of `lagrangian`, whose multipliers a point has in `z`.
    `current` must be set to a function that gives the method's last accepted point.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        **Objective.SAVED,
        "reduced_space.accurate": "_accurate",
        "reduced_space.kept.x": "_kept.x",
        "reduced_space.kept.c": "_kept.c",
        "reduced_space.kept.jac": "_kept.jac",
        "reduced_space.kept.v": "_kept.v",
        "reduced_space.kept.z": "_kept.z",
        "reduced_space.kept.fun": "_kept.fun",
        "reduced_space.latest.x": "_latest.x",
        "reduced_space.latest.c": "_latest.c",
        "reduced_space.latest.jac": "_latest.jac",
        "reduced_space.latest.v": "_latest.v",
        "reduced_space.latest.z": "_latest.z",
        "reduced_space.latest.fun": "_latest.fun",
    }

    def __init__(
        self,
        model: Model,
        user: UserCode,
        inner: InnerProduct,
        maxfun: float,
        equation: StateEquation,
        lagrangian: AugmentedLagrangian,
    ) -> None:
        super().__init__(model, user, inner, maxfun)
        self.equation, self.lagrangian, self._comm = equation, lagrangian, inner.comm
        self.label = "fun or a nonlinear constraint" if model.nonlinear else "fun"
        self.current: Point = lambda: np.zeros(0)
        self._kept, self._latest, self._trial = (Iterate(empty()) for _ in range(3))
        self._accurate = False

    def value(self, point: Point) -> float:
        base, self.lacks_state = self._base(), False
        try:
            self._trial = trial = self._solve(point(), base)
        except ForwardError as error:
            self._note_failure(error, base)
            return inf
        trial.fun = self._if_defined(partial(super().value, trial.x.copy))
        # In the Lagrangian, the error of the state has no effect of first order.
        correction = float(base.v @ trial.c) if len(base.v) and len(trial.c) else 0.0
        correction = float(self._comm.sum(correction))
        if not isfinite(penalty := self.lagrangian.penalty(trial.x)) and not self._exists(base):
            self.lagrangian.require_finite(trial.x)
        return trial.fun + correction + penalty

    def derivative(self, point: Point, f: float) -> Array:
        equation, trial, base = self.equation, self._trial, self._base()
        g = self._if_defined(partial(super().derivative, trial.x.copy, trial.fun)).copy()
        if is_first := not self._exists(base):
            with self._comm.sharing_errors():
                if (index := first_not_finite(g[basic := equation.basic])) is not None:
                    raise not_finite("the gradient jac", g[basic][index], f"index {basic[index]}")
        z, guess = self.lagrangian.estimates(trial.x), None if is_first else base.v
        try:
            equation.linearize(trial.x)
            whole = self.lagrangian.gradient(trial.x, g, z)
            reduced, v = equation.reduce(whole, guess, self._tolerance(is_first))
        except (ForwardError, NotFiniteError) as error:
            self._note_failure(error, base)
            return np.full(len(equation.free), nan)
        self._kept = base
        self._latest = Iterate(trial.x, c=trial.c, fun=trial.fun, jac=g, v=v, z=z)
        return reduced

    def lift(self, u: Array) -> Iterate:
        """The accepted point u in all variables, with ∇f in `jac` and the adjoint state in `v`."""
        if self._is_at(base := self._base(), u):
            return base
        point = self._trial if self._is_at(self._trial, u) else self._solve(u, base)
        jac, v = np.full(self._shape, nan), np.zeros(len(self.equation.basic))
        return Iterate(point.x, c=point.c, fun=self._trial.fun, jac=jac, v=v)

    def recheck(self, x: Array, f: float) -> float:
        """An inexact f depends on where its solve began, so the stored state is taken as it is."""
        point = self.lift(x)
        if self._comm.any(len(point.c)):
            largest = self._comm.largest
            change = largest(self.equation.part.values(point.x) - point.c)
            if change <= SAME_RESIDUAL * largest(point.c):
                return f - point.fun + self._uncounted(super().value, point.x)
        return super().recheck(x, f)

    def refine_derivatives(self) -> bool:
        rough, self._accurate = not (self._accurate or self.equation.exact), True
        return super().refine_derivatives() or rough

    def error_of_derivative(self) -> Array:
        """The errors in the state count as much as the largest in the free variables would."""
        errors, equation = super().error_of_derivative(), self.equation
        return np.asarray(np.maximum(errors[equation.free], errors[equation.basic].max()))

    def _if_defined(self, function: Callable[[], T]) -> T:
        """f or its gradient at the trial point, whose state may be outside its bounds."""
        if self._comm.size > 1 or self.box.holds(self._trial.x, self.lagrangian.bounded):
            return function()
        try:
            with self.user.silencing_warnings():
                result = function()
        except Exception:
            if not self.user.raised:
                raise
            result = None
        # Finite differences give NaN for the fixed variables.
        if result is not None and np.sum(~np.isfinite(result)) <= np.ndim(result) * len(
            self.box.fixed
        ):
            return result
        raise Halt(Status.STALLED, cause=Cause.STATE_BOUNDS)

    def _base(self) -> Iterate:
        is_accepted = self._is_at(self._latest, self.current())
        return self._latest if is_accepted or not self._exists(self._kept) else self._kept

    def _exists(self, point: Iterate) -> bool:
        return self._comm.any(len(point.x))

    def _is_at(self, point: Iterate, u: Array) -> bool:
        is_whole = point.x.shape == self._shape
        return self._comm.all(is_whole and np.array_equal(point.x[self.equation.free], u))

    def _tolerance(self, is_first: bool) -> float:
        # A first solve has no step to go by, and its error would spoil the first pairs.
        return 0.0 if self._accurate else TOLERANCE**2 if is_first else TOLERANCE

    def _solve(self, u: Array, base: Iterate) -> Iterate:
        is_first = not self._exists(base)
        return self.equation.solve(u, None if is_first else base.x, self._tolerance(is_first))

    def _note_failure(self, error: ValueError, base: Iterate) -> None:
        if not self._exists(base):
            if isinstance(error, NotFiniteError):
                raise error
            raise ForwardError(f"the state equation cannot be solved at x0: {error}") from None
        self.lacks_state = True


class DistributedReducedObjective(ReducedObjective, DistributedObjective):
    """The reduced objective under MPI, where an exchange follows each call of f."""
