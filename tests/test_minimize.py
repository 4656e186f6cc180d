"""The interface: what goes in, what comes out, and what is refused."""

import pickle

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import lsqn
from lsqn import LinearEquality, Status, gallery
from lsqn.linalg.projection import Projector
from tests.reference import assert_close, squares

SUM = LinearConstraint([[1, 1, 1]], 3, 3)


def run(fun=squares, x0=(3.0, 0.0, 1.0), **given):
    return lsqn.minimize(fun, x0, **{"jac": True, **given})


def test_scipy_runs_the_same_iterates(method):
    problem = gallery.banded(100)
    direct = problem.solve(method=method, tol=1e-8)
    through = optimize.minimize(
        problem.fun,
        problem.x0,
        jac=True,
        constraints=LinearConstraint(problem.A, problem.b, problem.b),
        method=lsqn.scipy_method,
        tol=1e-8,
        options={"method": method},
    )
    np.testing.assert_array_equal(through.x, direct.x)
    assert (through.method, through.nfev, through.success) == (method, direct.nfev, True)


def test_multipliers_come_per_object_and_agree_with_trust_constr():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((3, 6)) * [[1], [100], [0.01]], rng.standard_normal(3)
    constraints = [LinearConstraint(A[:2], b[:2], b[:2]), LinearConstraint(A[2], b[2], b[2])]
    theirs = optimize.minimize(
        squares,
        np.zeros(6),
        jac=True,
        hess=lambda x: 2 * np.eye(6),
        constraints=constraints,
        method="trust-constr",
        options={"maxiter": 5000},
    )
    constraints[1] = LinearEquality(sparse.csr_array(A[2:]), b[2])
    ours = run(x0=np.zeros(6), constraints=constraints, bounds=[(None, None)] * 6)
    assert [len(v) for v in ours.v] == [2, 1, 6]
    assert_close(np.concatenate(ours.v), np.r_[*theirs.v, np.zeros(6)], 1e-6)


def test_rows_without_limits_are_no_constraints():
    loose = LinearConstraint([[1, 0, 0], [1, 1, 1]], [-np.inf, 3], [np.inf, 3])
    assert_close(run(constraints=loose, bounds=Bounds()).v[0], [0, -2], 1e-6)


def test_contradictory_rows_are_named_within_their_objects():
    other = LinearConstraint([[1, 0, 0], [2, 2, 2]], [0, 7], [0, 7])
    assert "row 0 of constraint 0; row 1 of constraint 1" in run(constraints=[SUM, other]).message


def test_a_linear_equality_is_factored_once_for_any_b(monkeypatch):
    made, make = [], Projector.__init__
    monkeypatch.setattr(Projector, "__init__", lambda *given: made.append(make(*given)))
    total = LinearEquality([[1, 1, 1]], 3)
    assert_close(run(constraints=total).x, 1, 1e-6)
    total.b = [6]
    assert_close(run(constraints=[total]).x, 2, 1e-6)
    assert len(made) == 1


def test_constraints_and_results_can_be_pickled():
    total = LinearEquality(sparse.csr_array([[1, 1, 1]]), 3, solver="splu")
    result = pickle.loads(pickle.dumps(run(constraints=total)))
    np.testing.assert_array_equal(run(constraints=pickle.loads(pickle.dumps(total))).x, result.x)
    assert "success: True" in repr(result)


@pytest.mark.parametrize("x0", [[3, 0, 1], np.array([3, 0, 1]), np.array([3.0, 0, 1]), 3])
def test_a_start_of_any_real_type_works_and_is_unchanged(x0):
    before = np.copy(x0)
    result = run(x0=x0)
    assert result.success
    assert result.x.dtype == np.float64
    np.testing.assert_array_equal(x0, before)


@pytest.mark.parametrize("args", [(2.0,), 2.0])
def test_args_reach_fun_and_jac(args):
    result = run(lambda x, c: [(x - c) @ (x - c)], jac=lambda x, c: list(2 * (x - c)), args=args)
    assert_close(result.x, 2, 1e-6)


def test_all_forms_of_callback_see_each_iteration():
    problem, points, results, states = gallery.banded(50), [], [], []
    result = problem.solve(callback=lambda xk: points.append(xk))
    problem.solve(callback=lambda intermediate_result: results.append(intermediate_result))
    problem.solve(callback=lambda xk, state: states.append(state))
    assert [r.nit for r in results] == [s.nit for s in states] == list(range(1, result.nit + 1))
    np.testing.assert_array_equal(points, [r.x for r in results])
    assert [r.fun for r in results] == [problem.fun(x)[0] for x in points]


def stop(intermediate_result):
    if intermediate_result.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda xk, state: state.nit == 3])
def test_a_callback_can_stop_the_run(callback):
    result = gallery.banded(50).solve(callback=callback)
    assert (result.nit, result.status, result.success) == (3, Status.CALLBACK, False)


def test_it_is_silent_unless_asked_for_a_table(capsys):
    gallery.banded(50).solve()
    assert capsys.readouterr() == ("", "")
    result = gallery.banded(50).solve(options={"disp": True})
    out, err = capsys.readouterr()
    header, *rows, last = out.splitlines()
    assert "optimality" in header
    assert [int(row.split()[0]) for row in rows] == list(range(result.nit + 1))
    assert (last, err) == (result.message, "")


@pytest.mark.parametrize(("given", "known"), [("max_iter", "maxiter"), ("print_level", "disp")])
def test_an_unknown_option_warns_with_the_nearest_name(given, known):
    with pytest.warns(OptimizeWarning, match=f"'{given}'.*'{known}'"):
        assert run(options={given: 0}).success


def test_a_hessian_that_goes_unused_is_mentioned():
    assert run(hess=optimize.BFGS()).success
    with pytest.warns(RuntimeWarning, match="does not use hess"):
        run(hess=np.diag, method="LTR-L2")


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"bounds": [(0, None)] * 3, "method": "ltr-sc"}, "bounds"),
        ({"bounds": Bounds(ub=1), "method": "byrd-omojokun"}, "bounds"),
        ({"constraints": NonlinearConstraint(sum, 0, 0), "method": "ltr-sc"}, "nonlinear"),
        ({"constraints": {"type": "ineq", "fun": sum}, "method": "powell-yuan"}, "inequalities"),
        ({"options": {"metric": np.eye(3)}, "method": "powell-yuan"}, "metric"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(given, name):
    with pytest.raises(NotImplementedError, match=name + ".* not supported"):
        run(**given)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": np.ones((3, 1))}, r"x0 has shape \(3, 1\)"),
        ({"x0": []}, r"x0 has shape \(0,\)"),
        ({"x0": [1j, 0]}, "x0 must be real.*complex"),
        ({"x0": [[1], [1, 2]]}, "x0 must be an array of real numbers"),
        ({"x0": [0, np.nan]}, "x0 .* NaN at index 1"),
        ({"x0": [0, -np.inf]}, "x0 .* infinity at index 1"),
        ({"x0": [1, 2], "constraints": SUM}, r"\(1, 3\).*\(2,\)"),
        ({"constraints": LinearConstraint([[1, 1, 1]], np.nan, np.nan)}, "b .* NaN"),
        ({"constraints": LinearConstraint([[1, 1, 1]], np.inf, np.inf)}, "b .* infinity"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 2, 1)}, "lb = 2.0 above ub = 1.0"),
        ({"fun": lambda x: (np.nan, x)}, "fun .* NaN at x0"),
        ({"fun": lambda x: (0.0, x + np.inf), "constraints": SUM}, "jac .* infinity"),
        ({"fun": lambda x: (0.0, x * 1e200)}, "too large"),
        ({"fun": lambda x: (0.0, x[1:])}, r"jac returned shape \(2,\), but x has shape \(3,\)"),
        ({"fun": lambda x: (0.0, x * 1j)}, "jac must be real"),
        ({"fun": lambda x: (x, x)}, r"scalar, but returned shape \(3,\)"),
        ({"fun": lambda x: (None, x)}, "fun must be real.*None"),
        ({"fun": lambda x: 0.0}, "must return a pair"),
        ({"jac": None}, "pass jac=True"),
        ({"jac": "exact"}, "jac must be callable"),
        ({"method": "ipopt"}, "unknown method 'ipopt'"),
        ({"method": "Nelder-Mead"}, "'Nelder-Mead' is derivative-free"),
        ({"options": {"eps": 0}}, "eps must be"),
        ({"tol": np.nan}, "gtol must be"),
        ({"options": {"maxiter": -1}}, "maxiter must be"),
        ({"options": {"maxfun": 2.5}}, "maxfun must be"),
        ({"options": {"memory": 0}}, "memory must be"),
        ({"options": {"ctol": "small"}}, "ctol must be"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(given, message):
    with pytest.raises(ValueError, match=message):
        run(**given)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        ([[0, 1], [np.nan, 0]], 0, "A .* NaN at row 1, column 0"),
        ([[0, np.inf]], 0, "A .* infinity at row 0, column 1"),
        ([[1j, 0]], 0, "A must be real.*complex"),
        ([[1, 0], [0, 1]], [1], r"b has shape \(1,\), but A has shape \(2, 2\)"),
    ],
)
def test_a_bad_system_gets_an_error_that_names_the_cause(form, A, b, message):
    with pytest.raises(ValueError, match=message):
        LinearEquality(form(np.array(A)), b)


@pytest.mark.parametrize("scheme", ["cs", "3-point"])
def test_scipy_method_loses_the_scheme_of_differences_as_the_docs_say(scheme):
    from scipy.optimize import minimize, rosen

    lost = minimize(rosen, [-1.2, 1.0], jac=scheme, method=lsqn.scipy_method)
    default, kept = (lsqn.minimize(rosen, [-1.2, 1.0], jac=jac) for jac in (None, scheme))
    assert lost.nfev == default.nfev != kept.nfev
