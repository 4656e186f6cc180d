"""A Taylor test of the user's derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg import arrays
from lsqn.linalg.arrays import EPS, Array, NotFiniteError, as_square, as_vector, not_finite
from lsqn.model.bounds import UNBOUNDED
from lsqn.model.scipy_objects import NONLINEAR_KINDS, as_nonlinear, from_scipy, labelled
from lsqn.model.space import Space
from lsqn.problem.differences import schemes
from lsqn.problem.nonlinear_constraint import Nonlinear
from lsqn.problem.objective import Objective
from lsqn.problem.user_code import UserCode

# A derivative is wrong if it misses by this part of its size (correct ones miss by about 1e-9),
TOLERANCE = 1e-6
# beyond this many times the error of the differences.
DOUBT = 10.0

# Differences that are uncertain by this part of the derivative confirm nothing.
USELESS = 1e-2
# A miss is measured again with steps of these lengths. Their spread shows noise that was not known.
RETRIES = (0.37, 2.3, 0.13)
# Variables that differ in size by more than this are also moved by equal amounts.
UNEVEN = 8.0


class Check(NamedTuple):
    """One derivative. `verdict` is "ok", "wrong" or "unknown", and `error` is relative."""

    name: str
    verdict: str
    error: float
    detail: str = ""


@dataclass(frozen=True)
class DerivativeReport:
    """The findings of `check_derivatives`. A report prints as a table, and is true if `ok`."""

    checks: tuple[Check, ...]

    @property
    def wrong(self) -> list[str]:
        """The names of the wrong derivatives."""
        return [check.name for check in self.checks if check.verdict == "wrong"]

    @property
    def ok(self) -> bool:
        """Whether every derivative was confirmed."""
        return all(check.verdict == "ok" for check in self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        width = max(len(check.name) for check in self.checks)
        lines = (f"{c.name:{width}}  {c.verdict:7}  {c.error:.0e}  {c.detail}" for c in self.checks)
        return "\n".join(line.rstrip() for line in lines)


def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    *,
    seed: int = 0,
) -> DerivativeReport:
    """Compare derivatives with the change of their functions along a random direction.

    By Taylor's theorem the central difference of a function tends to its slope as the square of
    the step. The limit is extrapolated from a few steps, with its own error, so the number of
    evaluations does not depend on n. The arguments are those of `minimize`. Choose an `x0` without
    zeros or symmetries, which can hide a wrong term, and well inside any bounds. The functions are
    taken to vary on the scale of max(1, abs(x0)).

    Parameters
    ----------
    seed : int
        Chooses the direction.

    Returns
    -------
    DerivativeReport
        It prints as a table. `ok` says whether all were confirmed, and `wrong` has the names of
        the wrong ones. Each of its `checks` has a `name`, a relative `error` and a `verdict`, which
        is "ok", "wrong" or "unknown". A Hessian is "unknown" if the first derivative is wrong.

    Examples
    --------
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: x}
    >>> check_derivatives(sum, [1.0, 2.0], jac=np.ones_like, constraints=circle).wrong
    ['jac of the constraint']
    """
    x, rng = as_vector(x0, "x0"), np.random.default_rng(seed)
    model = from_scipy(Space(len(x)), fun, jac, args)
    objective, args = Objective(model, UserCode()), model.args
    # No entry of the direction is small, so that no wrong entry of a derivative can hide.
    sizes = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(0.5, 1.0, len(x))
    line = _Line(x, sizes)
    checks: list[Check] = []
    with np.errstate(all="ignore"):
        if callable(jac) or (isinstance(jac, bool | np.bool_) and jac):
            checks += _of_objective(line, objective, hess, hessp, args)
        for label, given in labelled(constraints):
            if isinstance(given, NONLINEAR_KINDS):
                constraint = Nonlinear(as_nonlinear(given, label, False), model, objective.user)
                constraint.test_adjoint = False  # the report has a line for that
                if callable(constraint.jac):
                    checks += _of_constraint(line, constraint, rng)
    if not checks:
        raise ValueError("there is no derivative to check: pass jac, or a constraint that has one")
    return DerivativeReport(tuple(checks))


@dataclass(frozen=True)
class _Line:
    """The points near x in one `direction`, for functions of this `precision`."""

    x: Array
    direction: Array
    precision: float = EPS

    def compare(self, name: str, function: Callable[[Array], Any], derivative: Any) -> Check:
        """Judge the claim that `function` has this `derivative`, a vector, matrix or operator."""
        h = schemes.steps("3-point", np.maximum(1.0, np.abs(self.x)), self.precision)
        try:
            check = self._along(h * self.direction, name, function, derivative)
            if check.verdict == "ok" and h.max() > UNEVEN * h.min():
                even = self._along(h.min() * self.direction, name, function, derivative)
                check = even if even.verdict == "wrong" else check
        except NotFiniteError:
            return Check(name, "wrong", inf, "it is not finite")
        return check

    def _along(
        self, step: Array, name: str, function: Callable[[Array], Any], derivative: Any
    ) -> Check:
        claimed = np.array(derivative @ step, ndmin=1)
        opaque = isinstance(derivative, LinearOperator)
        magnitude = abs(derivative) if not opaque else None
        here = np.array(function(self.x.copy()), ndmin=1)
        # Rounding in a function is relative to the terms that it sums, and not to their total.
        terms = np.abs(derivative @ self.x if magnitude is None else magnitude @ np.abs(self.x))
        terms = terms + np.abs(here)
        # A row that is small beside the others may have lost a constant to cancellation.
        noise = self.precision * (terms + min(1.0, terms.max(initial=0.0)))

        def at(x: Array) -> Any:
            try:
                return function(x)
            except NotFiniteError:
                return np.nan

        def slope(factor: float) -> tuple[Array, Array]:
            line = schemes.Lines(at, len(here), self.x, factor * step, [slice(None)], UNBOUNDED)
            wanted = factor * TOLERANCE / DOUBT * np.abs(claimed) + DOUBT * noise
            (found,), (doubt,) = schemes.slopes(
                schemes.EXTRAPOLATED, line, here, noise, wanted, schemes.LEVELS, self.precision
            )
            return found / factor, doubt / factor

        true, doubt = slope(1.0)
        for factor in RETRIES:
            if _judge(name, claimed, true, doubt).verdict == "wrong":
                doubt = np.maximum(doubt, np.abs(slope(factor)[0] - true))
        return _judge(name, claimed, true, doubt, np.abs(step).max())


def _judge(name: str, claimed: Array, true: Array, doubt: Array, step: float = 1.0) -> Check:
    if not np.isfinite(claimed).all():
        return Check(name, "wrong", inf, "it is not finite")
    if not np.isfinite(true + doubt).all():
        return Check(name, "unknown", inf, "the function is not finite near x0")
    size, miss = np.maximum(np.abs(claimed), np.abs(true)), np.abs(claimed - true)
    largest = float(size.max(initial=0.0))
    wrong = miss > TOLERANCE * np.maximum(size, TOLERANCE * largest) + DOUBT * doubt
    if wrong.any():
        worst = int(np.argmax(np.where(wrong, miss / size, 0.0)))
        where = f"in {wrong.sum()} of {len(miss)} rows, most in row {worst}" * (len(miss) > 1)
        return Check(name, "wrong", float(miss[worst] / size[worst]), where)
    error = float(miss.max(initial=0.0)) / (largest or 1.0)
    # A slope of zero is confirmed to within the tolerance as an absolute one.
    if doubt.max(initial=0.0) > max(USELESS * largest, TOLERANCE * step):
        return Check(name, "unknown", error, "noise hides the slope; try another x0")
    return Check(name, "ok", error)


def _of_objective(
    line: _Line, objective: Objective, hess: Any, hessp: Any, args: tuple[Any, ...]
) -> Iterator[Check]:
    def gradient(x: Array) -> Array:
        return objective.gradient(x.copy, objective.value(x.copy)).copy()

    x, n = line.x, len(line.x)
    if not np.isfinite(f := objective.value(x.copy)):
        raise not_finite("the objective fun", f, "x0")
    line = replace(line, precision=objective.precision)
    yield (first := line.compare("jac", lambda x: objective.value(x.copy), gradient(x)))
    if callable(hess):
        H = as_square(objective.user.call(hess, x.copy(), *args), "hess", n)
        yield _second(line, "hess", gradient, H, first)
    if callable(hessp):

        def product(p: Array) -> Array:
            return arrays.as_product(
                objective.user.call(hessp, x.copy(), p.copy(), *args), "hessp", p
            )

        yield _second(line, "hessp", gradient, LinearOperator((n, n), product, dtype=float), first)


def _of_constraint(line: _Line, constraint: Nonlinear, rng: np.random.Generator) -> Iterator[Check]:
    x, name = line.x, f"jac of {constraint.label}"
    c = as_vector(constraint.values(x), f"the value of {constraint.label} at x0")
    v, line = rng.standard_normal(len(c)), replace(line, precision=constraint.precision)
    try:
        J = constraint.jacobian(x, c)
    except NotFiniteError as error:
        yield Check(name, "wrong", inf, str(error))
        return
    first = line.compare(name, constraint.values, J)
    yield first
    if isinstance(J, LinearOperator):
        forward, backward = v * (J @ line.direction), (J.T @ v) * line.direction
        doubt = TOLERANCE * EPS**0.25 * (np.abs(forward).sum() + np.abs(backward).sum())
        sums = np.array([[backward.sum()], [forward.sum()], [doubt]])
        adjoint = _judge(f"rmatvec of {name}", *sums)
        yield adjoint
        first = first if adjoint.verdict == "ok" else adjoint
    if constraint.rows.hess is not None:
        name = f"hess of {constraint.label}"
        H = as_square(constraint.hessian(x, v), name, len(x))
        yield _second(line, name, lambda x: constraint.jacobian(x, c).T @ v, H, first)


def _second(
    line: _Line, name: str, function: Callable[[Array], Any], H: Any, first: Check
) -> Check:
    if first.verdict == "wrong":
        return Check(name, "unknown", inf, f"correct {first.name} first")
    return line.compare(name, function, H)
