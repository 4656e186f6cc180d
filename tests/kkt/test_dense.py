"""The explicit matrices of a small interior step, against the operators of a large one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import lsqn
from lsqn import gallery
from lsqn.kkt import choice
from lsqn.kkt.dense import DenseSystem
from tests.reference import assert_close


@pytest.mark.parametrize("metric", [None, np.linspace(1, 4, 40)])
def test_the_iterates_are_those_of_the_general_solve(monkeypatch, metric, count):
    rows = LinearConstraint(np.random.default_rng(0).standard_normal((6, 40)), [1, -1] * 3, 1)
    problem, paths = replace(gallery.allocation(40), constraints=rows), ([], [])
    calls = count(DenseSystem, "__init__")
    for path in paths:
        result = problem.solve(method="interior", callback=path.append, options={"metric": metric})
        assert result.status is lsqn.Status.SOLVED
        monkeypatch.setattr(choice, "DENSE_MAX_SIZE", 0)
    assert len(paths[0]) <= calls["__init__"] < 2 * len(paths[0])
    assert_close(np.array(paths[0][:10]), np.array(paths[1][:10]), 1e-7)
