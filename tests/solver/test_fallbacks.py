"""What a solve tries after a failure."""

from itertools import count

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import lsqn
from lsqn._status import Halt, Status
from lsqn.methods.interior.method import Interior
from lsqn.model.bounds import Box
from lsqn.model.model import Factors, Model
from lsqn.model.rows import NonlinearRows
from lsqn.model.space import Space
from lsqn.solver.request import Request
from lsqn.solver.solve import solve
from tests.reference import assert_close


def on_circle(linear, calls, factors):
    """Minimize x + y on the unit disc, with x ≥ −0.6 as a row. The minimum is at (−0.6, −0.8)."""

    def hess(x, v, weight):
        calls.append(weight)
        return 2 * v[0] * np.eye(2)

    rows = NonlinearRows(
        "the constraint",
        lambda x: np.array([x @ x, 2 * x[0]]),
        lambda x: np.array([2 * x, [2, 0]]),
        Box(np.array([-np.inf, -1.2]), np.array([1, np.inf])),
        linear=np.array(linear),
        origin=np.full(2, -0.5),
    )
    box = Box(np.full(2, -3.0), np.full(2, 3.0))
    return Model(
        Space(2), np.sum, np.ones_like, (), box, (rows,), None, None, hess, factors=factors
    )


@pytest.mark.parametrize("factors", [Factors(), Factors(1.0, np.array([4.0, 0.1]), 8.0)])
@pytest.mark.parametrize("linear", [[False, False], [False, True], [True, True]])
def test_the_result_is_that_of_the_given_rows_whatever_is_declared_linear(linear, factors):
    result = solve(on_circle(linear, calls := [], factors), np.zeros(2), Request.of(None, None))
    assert result.success
    assert_close(result.x, [-0.6, -0.8], 1e-6)
    assert_close(result.v[0], [0.625, -0.125], 1e-5)
    assert_close(result.constr[0], [1, -1.2], 1e-6)
    assert result.history["nit"][-1] == result.nit
    assert result.nhev == len(calls) <= result.nit + 3  # one call serves f and the rows


def test_a_false_declaration_is_no_success_when_no_evaluation_is_left():
    for maxfun in range(1, 6):
        model = on_circle([True, True], [], Factors())
        result = solve(model, np.zeros(2), Request.of(None, {"maxfun": maxfun}))
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, maxfun)


def test_a_derivative_that_is_nan_only_at_the_start_moves_the_start():
    def normal(x):
        with np.errstate(invalid="ignore"):
            return np.r_[1, -x[1:] / np.hypot(*x[1:])]

    cone, target = (
        NonlinearConstraint(lambda x: x[0] - np.hypot(*x[1:]), 0, np.inf, normal),
        [1, 3, 4],
    )
    given = {"jac": lambda x: 2 * (x - target), "constraints": cone}
    result = lsqn.minimize(lambda x: np.sum((x - target) ** 2), np.zeros(3), **given)
    assert (result.success, result.attempt) == (True, 2)
    assert "a start beside x0" in result.message
    assert_close(result.x, [3, 1.8, 2.4], 1e-6)


def test_a_derivative_that_is_nan_nearby_too_is_an_error():
    with pytest.raises(ValueError, match="gradient jac must be finite"):
        lsqn.minimize(np.sum, np.ones(2), jac=lambda x: np.full(2, np.nan))


def on_ring(lower, upper, callback=None, **options):
    """Minimize x + y where x² + y² is between the limits."""
    ring = NonlinearConstraint(
        lambda x: x @ x, lower, upper, lambda x: 2 * x, lambda x, v: 2 * v * np.eye(2)
    )
    given = {"jac": np.ones_like, "hess": lambda x: np.zeros((2, 2)), "constraints": ring}
    return lsqn.minimize(np.sum, [3, 1], callback=callback, options=options, **given)


@pytest.fixture
def first_attempt_stalls(monkeypatch):
    step = Interior.step

    def stall(self):
        if type(self) is Interior and self.state.nit == 2:
            raise Halt(Status.STALLED)
        return step(self)

    monkeypatch.setattr(Interior, "step", stall)


@pytest.mark.usefixtures("first_attempt_stalls")
@pytest.mark.parametrize(
    ("lower", "method", "change"),
    [(1, "byrd-omojokun", "a trust region"), (-np.inf, "interior", "a monotone barrier")],
)
def test_a_second_attempt_is_named_and_goes_on_from_a_checkpoint(lower, method, change, tmp_path):
    whole = on_ring(lower, 1)
    assert (whole.success, whole.attempt, whole.method) == (True, 2, method)
    assert change in whole.message
    assert_close(whole.x, [-(0.5**0.5)] * 2, 1e-6)
    np.testing.assert_array_equal(whole.history["nit"], np.arange(whole.nit + 1))

    def stop(x):
        if next(calls) == 4:
            raise StopIteration

    calls, path = count(), tmp_path / "run"
    assert on_ring(lower, 1, stop, checkpoint=path).status == Status.CALLBACK
    resumed = on_ring(lower, 1, checkpoint=path)
    assert (resumed.success, resumed.attempt, resumed.nit) == (True, 2, whole.nit)


@pytest.mark.usefixtures("first_attempt_stalls")
@pytest.mark.parametrize("maxiter", range(3, 8))
def test_a_second_attempt_keeps_to_the_limit_on_iterations(maxiter):
    result = on_ring(-np.inf, 1, maxiter=maxiter)
    assert not result.success
    assert result.history["nit"][-1] == result.nit <= maxiter
    assert result.history["fun"][-1] == result.fun


@pytest.mark.usefixtures("first_attempt_stalls")
def test_a_second_attempt_that_the_users_limit_ends_is_no_stall():
    ends = [on_ring(-np.inf, 1, maxiter=maxiter) for maxiter in range(5, 14)]
    assert {end.status for end in ends if end.attempt == 2} - {Status.SOLVED} == {
        Status.MAX_ITERATIONS
    }


def test_infeasible_constraints_are_still_called_so_after_two_attempts():
    result = on_ring(-np.inf, -1)
    assert result.status == Status.INFEASIBLE
    assert_close(result.x, [0, 0], 1e-3)
