"""L-BFGS steps from factors of the KKT matrix, against those from the projector."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from benchmarks import judge
from benchmarks.sparse import cops
from lsqn import gallery
from lsqn.kkt.augmented import PreconditionedSystem
from lsqn.kkt.sparse_inverse import SparseKKTInverse
from tests.reference import assert_close


@pytest.fixture
def flow(pglib_dir):
    return gallery.power_flow(pglib_dir / "pglib_opf_case30_ieee.m.gz")


@pytest.mark.parametrize("metric", [None, np.linspace(1, 4, 72)])
def test_the_iterates_are_those_of_the_projector(extras, flow, count, metric):
    paths, calls = {"auto": [], "cg": []}, count(PreconditionedSystem, "gram")
    for kind, path in paths.items():
        before = calls["gram"]
        result = flow.solve(callback=path.append, options={"kkt": kind, "metric": metric})
        assert (calls["gram"] > before) == (kind == "auto")
        assert result.success
        assert result.fun == pytest.approx(8.2085e3, 5e-5)
    assert_close(np.array(paths["auto"][:8]), np.array(paths["cg"][:8]), 1e-3)


def test_conjugate_gradients_mend_an_inaccurate_formula(flow, monkeypatch):
    assert flow.solve().cg_niter == 0
    gram = SparseKKTInverse.gram
    monkeypatch.setattr(SparseKKTInverse, "gram", lambda *given: 0.5 * gram(*given))
    result = flow.solve()
    assert result.cg_niter > 0
    assert judge.solved_nonlinear(flow, result.x, result.v[0], refit=False)


def test_a_fixed_variable_and_a_restoration(extras):
    problem = cops.camshape(100).problem()
    problem.bounds.lb[0] = problem.bounds.ub[0] = (exact := problem.solve(exact=True)).x[0]
    result = replace(problem, x0=np.linspace(2, 1, 100)).solve()
    assert result.success
    assert result.fun == pytest.approx(exact.fun, 1e-6)


def test_a_run_resumes_exactly(flow, tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    flow.solve(options=options | {"maxiter": 6})
    assert_close(flow.solve(options=options).x, flow.solve().x, 1e-12)


def test_the_projector_stays_where_its_matrix_is_as_sparse_as_the_jacobian(count):
    problem, calls = gallery.allocation(40_000), count(SparseKKTInverse, "__init__")
    assert sparse.issparse(problem.constraints.A)
    problem.solve(options={"maxiter": 2})
    assert not calls["__init__"]
