"""Sparse problems with Hessians, against published optima, with and without the extras."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import lsqn
from benchmarks import judge
from benchmarks.sparse import cops, power, quadratic
from lsqn import gallery
from lsqn.gallery import _rosenbrock
from lsqn.kkt.inverse import REFINED_TOLERANCE
from lsqn.kkt.sparse_inverse import SparseKKTInverse
from lsqn.linalg.solvers.protocol import Analysis
from tests.reference import assert_close


@pytest.fixture
def case(pglib_dir):
    return lambda name: Path(pglib_dir, f"pglib_opf_case{name}.m.gz")


def solved(problem, most_steps, **arguments):
    result = problem.solve(exact=True, **arguments)
    assert result.success, result.message
    assert judge.solved_nonlinear(problem, result.x, result.v[0], refit=False)
    assert result.nit <= most_steps
    return result


@pytest.mark.parametrize(("name", "cost"), [("14_ieee", 2.1781e3), ("300_ieee", 5.6522e5)])
def test_power_flow_has_the_published_cost_from_one_analysis(extras, case, count, name, cost):
    calls = count(Analysis, "__init__")
    result = solved(gallery.power_flow(case(name)), 35)
    assert result.fun == pytest.approx(cost, 5e-5)
    assert (result.cg_niter, calls["__init__"]) == (0, 1)
    assert result.nhev <= result.nit + 2


def test_a_flat_start_far_beyond_the_thermal_limits(case):
    result = solved(gallery.power_flow(case("1888_rte")), 60)
    assert result.fun == pytest.approx(1.4025e6, 5e-5)
    # Its multipliers are large but settle, so no search for a lower point follows.
    assert result.constr_njev[0] < 4 * result.nit


def test_the_derivatives_of_power_flow_are_those_of_casadi(case):
    ours, theirs = (
        gallery.power_flow(case("300_ieee")),
        power.power_flow(case("300_ieee")).problem(),
    )
    rng, a, b = np.random.default_rng(0), ours.constraints, theirs.constraints
    x, v = ours.x0 + 0.1 * rng.random(len(ours.x0)), rng.random(len(a.lb))
    assert_close(ours.fun(x)[1], theirs.fun(x)[1])
    for own, other in [(a.jac(x), b.jac(x)), (a.hess(x, v), b.hess(x, v))]:
        assert abs(own - other).max() <= 1e-12 * abs(other).max()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc.other", "mpc.gencost is missing"),
        ("mpc.bus = [", "mpc.bus = [1 2;", "mpc.bus in .* is not a rectangular table"),
        ("mpc.gen = [", "mpc.bus(:, 3) = loads();\nmpc.gen = [", "loads is not known"),
        ("mpc.gen = [", "mpc.bus = [1 2] * 2;\nmpc.gen = [", "mpc.bus in .* has 2 columns"),
        ("mpc.gen = [", "mpc.dcline = [1 2];\nmpc.gen = [", "mpc.dcline in .* has 2 columns"),
        ("mpc.gencost = [\n\t2", "mpc.gencost = [\n\t1", "row 1 of gencost needs 6 numbers"),
        ("mpc.gen = [\n\t1", "mpc.gen = [\n\t99", "bus 99"),
    ],
)
def test_a_case_that_cannot_be_used_whole_is_refused(case, tmp_path, old, new, message):
    text = gzip.decompress(case("14_ieee").read_bytes()).decode()
    (path := tmp_path / "case.m").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        gallery.power_flow(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r"),
        ("mpc.gen = [", "%{\n%{\n%}\nmpc.baseMVA = 50;\n%}\nmpc.gen = [ # Octave's comment"),
        ("mpc.baseMVA =", "mpc.baseMVA = 50;\nmpc.baseMVA = ... the last value counts\n"),
        ("mpc.bus = [", "mpc.bus = [99 4 50 10 0 0 1 1 0 1 1 1.06 0.94;"),
    ],
)
def test_a_case_is_read_as_matpower_would(case, tmp_path, old, new, encoding):
    text = gzip.decompress(case("14_ieee").read_bytes()).decode()
    assert old in text
    (path := tmp_path / "case.m").write_bytes(text.replace(old, new).encode(encoding))
    assert solved(gallery.power_flow(path), 35).fun == pytest.approx(2.1781e3, 5e-5)


@pytest.mark.parametrize(
    ("make", "size", "value"),
    [(cops.rocket, 400, -1.01284), (cops.steering, 200, 0.554577), (cops.glider, 200, -1248.81)],
)
def test_optimal_control_has_the_published_value(extras, make, size, value):
    assert solved(make(size).problem(), 120).fun == pytest.approx(value, 1e-4)


def test_variables_that_start_near_zero_by_chance_are_not_scaled():
    assert solved(cops.chain(800).problem(), 10).fun == pytest.approx(5.06852, 1e-5)


@pytest.mark.parametrize(("name", "most_steps"), [("QSCFXM1", 50), ("POWELL20", 50), ("YAO", 50)])
def test_hard_quadratic_programs(extras, maros_meszaros_dir, name, most_steps):
    solved(quadratic.load(maros_meszaros_dir / f"{name}.mat"), most_steps)


@pytest.mark.parametrize(
    ("problem", "is_diagonal"), [(gallery.dtoc5(200), False), (gallery.allocation(400), True)]
)
def test_both_kinds_of_step_reach_the_same_point(extras, problem, is_diagonal):
    by_factors, by_cg = (solved(problem, 60, options={"kkt": kind}) for kind in ("ldl", "cg"))
    assert_close(by_factors.x, by_cg.x, 1e-4)
    assert by_cg.cg_niter == 0 if is_diagonal else by_factors.cg_niter < by_cg.cg_niter


def test_byrd_omojokun_changes_to_factors_when_conjugate_gradients_are_slow():
    n = 2000
    K = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    load, middle = np.full(n, n**-2.0), LinearConstraint(np.eye(1, n, n // 2), 0, 0)
    problem = gallery.NonlinearProblem(
        "string", lambda x: (x @ (K @ x / 2 - load), K @ x - load), np.zeros(n), middle, lambda x: K
    )
    auto, by_cg = (solved(problem, 30, options={"kkt": kind}) for kind in ("auto", "cg"))
    assert_close(auto.x, by_cg.x, 1e-6)
    assert auto.cg_niter < by_cg.cg_niter


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_active_set_method_factors_each_face_if_asked(extras, count, seed, rows):
    rng, n = np.random.default_rng(seed), 300
    D = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    H, b = (1e2 * D.T @ D + 1e-2 * sparse.eye_array(n)).tocsr(), rng.normal(size=n)
    A, lower, upper = rng.normal(size=(rows, n)), [0, -1, -1e3][:rows], [0, 1, 1e3][:rows]
    calls = count(SparseKKTInverse, "factor")
    result = lsqn.minimize(
        lambda x: (0.5 * x @ H @ x - b @ x, H @ x - b),
        np.zeros(n),
        method="active-set",
        jac=True,
        hess=lambda x: H,
        bounds=(-0.5, 0.5),
        constraints=[LinearConstraint(A, lower, upper)] if rows else [],
        options={"kkt": "ldl"},
    )
    assert result.success
    assert calls["factor"] > 0
    r = H @ result.x - b + (A.T @ result.v[0] if rows else 0)
    at_bound = abs(result.x) == 0.5
    assert (r * result.x)[at_bound].max() <= 0
    assert abs(r[~at_bound]).max() < REFINED_TOLERANCE


def test_negative_curvature_is_followed_to_a_corner(extras):
    H = np.array([[-2.0, 1.0], [1.0, -2.0]])
    given = {"jac": True, "hess": lambda x: H, "bounds": Bounds(-1, 1), "method": "interior"}
    result = lsqn.minimize(lambda x: (x @ H @ x / 2, H @ x), [0.1, 0.0], **given)
    assert result.success
    assert_close(result.x, [1, -1], 1e-6)


def test_a_run_on_factors_resumes_exactly(case, tmp_path):
    problem, options = gallery.power_flow(case("30_ieee")), {"checkpoint": tmp_path / "run"}
    problem.solve(exact=True, options=options | {"maxiter": 6})
    assert_close(problem.solve(exact=True, options=options).x, problem.solve(exact=True).x, 1e-12)


def test_an_unknown_kind_of_step_is_named():
    with pytest.raises(ValueError, match="kkt must be one of"):
        gallery.dtoc5(5).solve(exact=True, options={"kkt": "lu"})


@pytest.mark.parametrize(
    ("make", "size", "value", "most_steps"),
    [(cops.camshape, 1000, -4.27399, 80), (cops.catalyst_mixing, 200, -0.0480557, 35)],
)
def test_a_thin_feasible_set_and_a_singular_arc(make, size, value, most_steps):
    assert solved(make(size).problem(), most_steps).fun == pytest.approx(value, 1e-5)


def test_a_thin_feasible_set_with_first_derivatives():
    problem = cops.camshape(300).problem()
    assert problem.solve().fun == pytest.approx(problem.solve(exact=True).fun, 1e-6)


@pytest.mark.parametrize("intervals", [10, 45, 400])
def test_an_equality_that_holds_a_variable_on_its_bound_with_first_derivatives(intervals):
    problem = cops.rocket(intervals).problem()
    result = problem.solve()
    assert result.success, result.message
    assert judge.solved_nonlinear(problem, result.x, result.v[0], refit=False)


@pytest.mark.parametrize("name", ["scagr7", "standata"])
def test_a_success_has_multipliers_that_a_user_can_check(netlib_dir, name):
    problem = under_limits(name)
    result = problem.solve(exact=True, options={"maxiter": 350})
    left = result.jac + result.v[1] + problem.constraints.A.T @ result.v[0]
    assert result.success, result.message
    assert np.abs(left).max() <= 1e-6 * np.abs(result.jac).max()


def under_limits(name):
    program = gallery.linear_program(name)
    return replace(program, fun=_rosenbrock.objective, hess=_rosenbrock.hessian)


@pytest.mark.parametrize("name", ["ship04l", "bore3d"])
def test_limits_that_leave_no_interior(netlib_dir, name):
    solved(under_limits(name), 150)


@pytest.mark.parametrize("name", ["bandm", "tuff"])
def test_newton_stops_at_the_rounding_error_of_large_multipliers(netlib_dir, name):
    solved(under_limits(name), 100)
