"""The user's function and gradient: counted, limited, and kept apart from the solver's arrays."""

from collections.abc import Callable, Mapping
from math import inf, isfinite, nan
from typing import Any, ClassVar

import numpy as np

from lsqn._status import Halt, Status
from lsqn.linalg.arrays import EPS, Array, UnsupportedError, as_real
from lsqn.linalg.communicator import agree
from lsqn.linalg.inner_product import EUCLIDEAN, InnerProduct
from lsqn.model.bounds import Box
from lsqn.model.model import Model
from lsqn.problem.differences import schemes
from lsqn.problem.differences.jacobian import Differences, Task
from lsqn.problem.user_code import UserCode

# Makes a fresh array of the point. The user's function may write into it, or keep it.
Point = Callable[[], Array]

# The precision of a gradient is judged by this many entries, and by these bits of each.
PRECISION_SAMPLE = 1000
LAST_BITS = 0xFF


class Objective(schemes.Differentiable):
    """The f of a model in one run, with gradients in `inner`.

    Finite differences stay inside the bounds. When extrapolated, they aim at the accuracy `gtol`.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        "objective.nfev": "nfev",
        "objective.njev": "njev",
        "objective.gradient_error": "gradient_error",
        "objective.extrapolated": "extrapolated",
        "objective.precision": "precision",
        "objective.sizes": "sizes",
    }

    label = "fun"  # what a message blames for a kink or noise
    lacks_state = False  # whether the last call has failed in a state equation, and not in f

    def __init__(
        self, model: Model, user: UserCode, inner: InnerProduct = EUCLIDEAN, maxfun: float = inf
    ) -> None:
        self.fun, self.jac, self.args, self._shape = model.fun, model.jac, model.args, (model.n,)
        self.user, self.box, self.inner, self.maxfun = user, model.bounds, inner, maxfun
        self.gtol = 0.0
        self._returned: Any = None
        self._singles: set[bytes] | None = set()  # None once a gradient has needed double precision
        self.nfev = self.njev = 0
        self.gradient_error: Any = 0.0  # of each entry of the last gradient, if it was extrapolated
        self.room: Callable[[Array], Box] = lambda x: model.bounds  # for the steps of differences

    def recheck(self, x: Array, f: float) -> float:
        """The value at the point of a checkpoint, which says that it is f."""
        return self._uncounted(self.value, x)

    def _uncounted(self, value: Callable[[Point], float], x: Array) -> float:
        self.nfev, count = 0, self.nfev
        f = value(x.copy)
        self.nfev = count
        return f

    def value(self, point: Point) -> float:
        """f at the point."""
        self._returned = None  # free the last gradient before the next is made
        result = self._call(point())
        if self.jac is True:
            try:
                result, self._returned = result
            except (TypeError, ValueError):
                raise ValueError(
                    "with jac=True, fun must return a pair (value, gradient), but it returned "
                    f"{type(result).__name__}"
                ) from None
        if isinstance(result, float):
            return float(result)
        self.note_precision(result)
        return _as_number(result)

    def gradient(self, point: Point, f: float) -> Array:
        """M⁻¹∇f at the point of the last `value`. It is valid only until the next call."""
        return self.inner.riesz(self.derivative(point, f))

    def derivative(self, point: Point, f: float) -> Array:
        """`gradient`, but ∇f itself."""
        if self.jac is True:
            g, self._returned = self._returned, None
        elif callable(self.jac):
            g = self.user.call(self.jac, point(), *self.args)
        else:
            g = self._by_differences(point(), f)
        self.njev += 1
        return self._checked(g)

    def _by_differences(self, x: Array, f: float) -> Array:
        """Fixed variables are not moved, and get NaN."""
        fun, inner = self._complex_value if self.jac == "cs" else self._real_value, self.inner
        accuracy = np.full(len(x), self.gtol / 4)
        if inner.scales is not None:
            shares = inner.scales.min() / inner.scales
            accuracy *= shares if len(shares) == len(x) else shares.min()  # a state has no scales
        elif inner.metric is not None:
            accuracy /= np.sqrt(np.sum(1.0 / inner.metric.diagonal))
        values = np.array([f])
        task = Task(fun, x, values, self.precision * np.abs(values), self.room(x), accuracy)
        found = Differences(self, len(x), self.box)(task)
        g, self.gradient_error = np.full(len(x), nan), np.zeros(len(x))
        g[found.columns], self.gradient_error[found.columns] = found.values, found.errors
        return g

    def error_of_derivative(self) -> Array:
        """The error of each entry of the last `derivative`."""
        return np.broadcast_to(self.gradient_error, self._shape)

    def _checked(self, g: Any) -> Array:
        vector: Array = g
        if not (type(g) is np.ndarray and g.dtype == np.float64 and g.flags.c_contiguous):
            self.note_precision(g)
            vector = np.ascontiguousarray(as_real(g, "the gradient from jac"))
        if vector.shape != self._shape:
            raise ValueError(f"jac returned shape {vector.shape}, but x has shape {self._shape}")
        if self._singles is not None and not self.is_differenced:
            self._note_conversion(vector[:PRECISION_SAMPLE])
        return vector

    def _note_conversion(self, g: Array) -> None:
        """Notice gradients in single precision that were converted to double, as is common.

        Round numbers fit into single precision too, so it takes two gradients with many digits.
        """
        assert self._singles is not None
        if np.count_nonzero(((single := g.astype(np.float32)) != g) & (g == g)):
            self.precision = EPS if len(self._singles) > 1 else self.precision
            self._singles = None
        elif len(self._singles) < 2 and np.count_nonzero(single.view(np.uint32) & LAST_BITS):
            self._singles.add(single.tobytes())
            if len(self._singles) > 1:
                self.note_precision(single)

    def _call(self, x: Any) -> Any:
        if self.nfev >= self.maxfun:
            raise Halt(Status.MAX_EVALUATIONS)
        self.user.clock.check()
        self.nfev += 1
        return self.user.call(self.fun, x, *self.args)

    def _real_value(self, x: Array) -> float:
        return _as_number(self._call(x))

    def _complex_value(self, x: Any) -> Any:
        value = np.asarray(self._call(x))
        if value.dtype.kind != "c":
            raise ValueError("jac='cs' needs a fun that returns a complex value for a complex x")
        return value.item()


def _as_number(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError("fun returned a pair, not a number; if it is (f, gradient), pass jac=True")
    array = as_real(value, "the value of fun")
    if array.size != 1:
        raise ValueError(f"fun must return a scalar, but returned shape {array.shape}")
    return float(array.item())


class DistributedObjective(Objective):
    """One exchange after each call spreads its errors, its value and the reading of the clock."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._singles = None  # the ranks might judge differently
        if isinstance(self.jac, str):
            raise UnsupportedError("finite differences are not supported with comm; pass jac")
        self._late = False  # by the common reading in `value`

    def value(self, point: Point) -> float:
        if self.nfev >= self.maxfun:
            raise Halt(Status.MAX_EVALUATIONS)
        if self._late:
            raise Halt(Status.MAX_TIME)
        with self.inner.comm.sharing_errors() as maxima:
            f = super().value(point)
            if self.jac is True and isfinite(f):
                self._returned = self._checked(self._returned)
            maxima += [f, -f] if isfinite(f) else [inf, inf]
            maxima.append(self.user.clock.is_up())
        most, minus_least, self._late = maxima[0], maxima[1], bool(maxima[2])
        if most == inf:
            return nan
        if self.nfev == 1 and not agree(-minus_least, most):
            raise ValueError(
                f"fun must return the global value on every rank, but its values range from "
                f"{-minus_least:.9g} to {most:.9g}; sum them with comm.allreduce"
            )
        return most

    def derivative(self, point: Point, f: float) -> Array:
        if self.jac is True:
            return super().derivative(point, f)
        with self.inner.comm.sharing_errors():
            return super().derivative(point, f)
