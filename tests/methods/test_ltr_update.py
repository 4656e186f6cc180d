import numpy as np
import pytest

from lsqn.methods import ltr
from lsqn.operators import LBFGS, KKTInverse
from lsqn.subproblems._model import Model
from tests.reference import assert_close


def one_step(fun, x):
    """B, its old dense form, and the data of one quasi-Newton step that B was updated by."""
    B, (f, g) = LBFGS(3, gamma=8.0), fun(x)
    B.update([1.0, 0.5, 0.0], [9.0, 3.0, 1.0])
    old = B @ np.eye(3)
    B.set_gradient(g)
    step = Model(KKTInverse(B), B.gram).newton
    s = B.combine(step.coefficients)
    new_f, new_g = fun(x + s)
    B.advance(step.coefficients, s, new_g, new_g @ new_g, x.copy())
    ltr.update(B, step, new_f, f - new_f, None)
    assert_close(B.inverse() @ (B @ np.eye(3)), np.eye(3))
    return B, old, s, f - new_f, new_g


def test_the_new_model_takes_the_old_value_of_f():
    B, _, s, decrease, g = one_step(lambda x: (np.sum(x**4), 4 * x**3), np.array([1.0, 0.5, -0.7]))
    assert -g @ s + 0.5 * s @ (B @ s) == pytest.approx(decrease)


def test_negative_curvature_is_damped_by_the_rule_of_powell():
    B, old, s, _, _ = one_step(lambda x: (-x @ x, -2 * x), np.array([1.0, 0.5, -0.7]))
    y, Bs = -2 * s, old @ s
    theta = 0.8 * (s @ Bs) / (s @ Bs - s @ y)
    assert_close(B @ s, theta * y + (1 - theta) * Bs)
