"""The explicit matrices of a small interior step, against the operators of a large one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import lsqn
from lsqn import gallery
from lsqn.kkt import choice
from lsqn.kkt.dense import ExplicitProjector, explicit_projector
from tests.reference import assert_close, null_basis


@pytest.mark.parametrize("m", [0, 1, 4])
def test_the_projection_and_its_multipliers(m):
    rng = np.random.default_rng(m)
    A, g = rng.standard_normal((m, 6)) * np.geomspace(1e-8, 1e8, m)[:, None], rng.standard_normal(6)
    found = explicit_projector(A).project(g)
    Z = null_basis(A / np.linalg.norm(A, axis=1, keepdims=True)) if m else np.eye(6)
    assert_close(found.vector, Z @ Z.T @ g, 1e-13)
    assert_close(g + A.T @ found.multipliers, found.vector, 1e-13)


def test_nearly_dependent_rows_are_left_to_the_back_ends():
    assert explicit_projector(np.array([[1.0, 1.0], [1.0, 1.0 + 1e-4]])) is None


@pytest.mark.parametrize("metric", [None, np.linspace(1, 4, 40)])
def test_the_iterates_are_those_of_the_general_solve(monkeypatch, metric, count):
    rows = LinearConstraint(np.random.default_rng(0).standard_normal((6, 40)), [1, -1] * 3, 1)
    problem, paths = replace(gallery.allocation(40), constraints=rows), ([], [])
    calls = count(ExplicitProjector, "__init__")
    for path in paths:
        result = problem.solve(method="interior", callback=path.append, options={"metric": metric})
        assert result.status is lsqn.Status.SOLVED
        monkeypatch.setattr(choice, "DENSE_MAX_SIZE", 0)
    assert len(paths[0]) <= calls["__init__"] < 2 * len(paths[0])
    assert_close(np.array(paths[0][:10]), np.array(paths[1][:10]), 1e-7)
