import numpy as np
import pytest

import lsqn
from lsqn import gallery


def test_the_curves_are_the_history(tmp_path):
    result = gallery.dtoc6(20).solve()
    figure = lsqn.plot_history(result, tmp_path / "run.svg")
    curves = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    np.testing.assert_array_equal(curves["f"], result.history["fun"])
    np.testing.assert_array_equal(curves["optimality"], result.history["optimality"])
    assert "<svg" in (tmp_path / "run.svg").read_text(encoding="utf-8")


def test_a_run_without_iterations_is_drawn_and_another_object_is_refused(tmp_path):
    empty = lsqn.minimize(np.sum, [0.0], constraints=lsqn.LinearEquality([[0.0]], 1))
    assert "infeasible" in lsqn.plot_history(empty, tmp_path / "run.png").get_suptitle()
    with pytest.raises(TypeError, match="history"):
        lsqn.plot_history({"x": 1})
