"""A model that is built directly, and the fallback that only such a model can need."""

import numpy as np
import pytest

from lsqn import Status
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
