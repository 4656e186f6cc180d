"""The same objects through lsqn and through the real cyipopt."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
)

from lsqn.interfaces import cyipopt as ours
from tests.interfaces import hs71
from tests.reference import assert_close, peak_bytes


@pytest.fixture
def real():
    return pytest.importorskip("cyipopt", reason="needs cyipopt, which .ci/run builds")


class FirstOrder:
    objective = staticmethod(hs71.objective)

    def gradient(self, x):
        total = x[0] + x[1] + x[2]
        return np.array([x[3] * (x[0] + total), x[0] * x[3], x[0] * x[3] + 1, x[0] * total])

    def constraints(self, x):
        return np.array([hs71.product(x), hs71.squares(x)])

    def jacobian(self, x):
        return np.r_[hs71.product(x) / x, 2 * x]


class Dense(FirstOrder):
    def hessian(self, x, v, weight):
        H = np.zeros((4, 4))
        H[:, 0], H[3, 1:3] = [2 * x[3], x[3], x[3], 2 * x[0] + x[1] + x[2]], x[0]
        of_product = hs71.product(x) / np.outer(x, x) * (1 - np.eye(4))
        return (weight * H + v[0] * of_product + 2 * v[1] * np.eye(4))[np.tril_indices(4)]


class Repeated(Dense):
    """Each entry twice, in reverse order, with half of its value."""

    def jacobianstructure(self):
        return tuple(np.tile(a.ravel(), 2)[::-1] for a in np.indices((2, 4)))

    def jacobian(self, x):
        return np.tile(super().jacobian(x), 2)[::-1] / 2

    def hessianstructure(self):
        return tuple(np.tile(a, 2)[::-1] for a in np.tril_indices(4))

    def hessian(self, *arguments):
        return np.tile(super().hessian(*arguments), 2)[::-1] / 2


def make(module, callbacks, options=(), **limits):
    limits = {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]} | limits
    problem = module.Problem(n=4, m=2, problem_obj=callbacks, **limits)
    for name, value in {"print_level": 0, "sb": "yes", **dict(options)}.items():
        problem.add_option(name, value)
    return problem


def assert_same(info, expected, tolerance=1e-5):
    assert info.keys() == expected.keys()
    assert info["status"] == expected["status"]
    assert isinstance(info["status_msg"], bytes)
    for key in info.keys() - {"status", "status_msg"}:
        np.testing.assert_allclose(info[key], expected[key], atol=tolerance, err_msg=key)


@pytest.mark.parametrize("kind", [FirstOrder, Dense, Repeated])
def test_the_published_solution(kind):
    x, info = make(ours, kind()).solve(hs71.X0)
    hs71.assert_solved(x, info["obj_val"], info["mult_g"], info["mult_x_U"] - info["mult_x_L"])


@pytest.mark.parametrize("kind", [FirstOrder, Dense, Repeated])
@pytest.mark.parametrize(
    ("options", "limits"),
    [
        ({"tol": 1e-9, "mu_strategy": "adaptive", "linear_solver": "mumps"}, {}),
        ({b"hessian_approximation": b"limited-memory"}, {"ub": [4.5] * 4}),
        ({}, {"cl": [25, -1e19], "cu": [30, 40], "ub": [1e19] * 4}),
    ],
)
def test_info_is_that_of_cyipopt(real, kind, options, limits):
    infos = (make(module, kind(), options, **limits).solve(hs71.X0)[1] for module in (ours, real))
    assert_same(*infos)


def test_the_jacobian_can_be_left_to_differences():
    callbacks = type("Unknown", (Repeated,), {"jacobian": lambda self, x: 1 / 0})()
    options = {"jacobian_approximation": "finite-difference-values"}
    assert_close(make(ours, callbacks, options).solve(hs71.X0)[0], hs71.X, 1e-6)


def test_a_negative_scale_maximizes(real):
    class Negated(FirstOrder):
        objective = staticmethod(lambda x: -hs71.objective(x))

        def gradient(self, x):
            return -super().gradient(x)

    options = {"obj_scaling_factor": -1.0}
    assert_same(*(make(m, Negated(), options).solve(hs71.X0)[1] for m in (ours, real)))


class Stops(Dense):
    def __init__(self, at):
        self.at, self.seen = at, []

    def intermediate(self, mode, count, f, *others):
        self.seen.append((count, f))
        assert len(others) == 8
        return False if count == self.at else None


@pytest.mark.parametrize(
    ("callbacks", "options", "limits", "status"),
    [
        (Dense(), {"max_iter": 2}, {}, -1),
        (Dense(), {"max_cpu_time": 1e-9}, {}, -4),
        (Dense(), {}, {"cl": [1000, 40]}, 2),
        (Stops(0), {}, {}, 5),
        (Stops(3), {}, {}, 5),
        (type("Undefined", (Dense,), {"objective": lambda self, x: np.nan})(), {}, {}, -13),
    ],
)
def test_the_status_numbers(real, callbacks, options, limits, status):
    for module in (real, ours):
        assert make(module, callbacks, options, **limits).solve(hs71.X0)[1]["status"] == status


def test_intermediate_sees_every_iterate_from_the_start():
    class Watches(Stops):
        def intermediate(self, mode, count, f, violation, *others):
            now, left = problem.get_current_iterate(), problem.get_current_violations()
            J = self.jacobian(now["x"]).reshape(2, 4)
            residual = self.gradient(now["x"]) + now["mult_g"] @ J
            assert_close(left["grad_lag_x"], residual - now["mult_x_L"] + now["mult_x_U"])
            assert (f, violation) == (self.objective(now["x"]), left["g_violation"].max())
            return super().intermediate(mode, count, f, violation, *others)

    problem = make(ours, callbacks := Watches(None))
    info = problem.solve(hs71.X0)[1]
    counts, values = zip(*callbacks.seen, strict=True)
    assert (counts, values[-1]) == (tuple(range(len(counts))), info["obj_val"])
    with pytest.raises(RuntimeError, match="only inside intermediate"):
        problem.get_current_iterate()


def test_starting_multipliers_save_iterations():
    x, info = make(ours, cold := Stops(None)).solve(hs71.X0)
    problem = make(ours, warm := Stops(None), {"warm_start_init_point": "yes"}, cl=[25.1, 40])
    given = {"lagrange": info["mult_g"], "zl": info["mult_x_L"], "zu": info["mult_x_U"]}
    assert problem.solve(x, **given)[1]["status"] == 0
    assert len(warm.seen) <= 4 < len(cold.seen)


@pytest.mark.parametrize("source", ["ours", "real"])
def test_an_evaluation_error_shortens_the_step(source, real):
    class Logarithm(ours.Problem):
        def objective(self, x):
            if x.min() <= 0:
                raise {"ours": ours, "real": real}[source].CyIpoptEvaluationError
            return np.sum(x - np.log(x))

        def gradient(self, x):
            return 1 - 1 / x

    assert_close(Logarithm(2, 0).solve([20, 0.01])[0], np.ones(2), 1e-6)


class Chain:
    """Minimize ½‖x − cos‖² with limits on the differences of neighbours."""

    def __init__(self, n):
        self.target, self.rows = np.cos(np.arange(n)), np.arange(n - 1)
        self.objective = lambda x: (x - self.target) @ (x - self.target) / 2
        self.gradient, self.constraints = (lambda x: x - self.target), np.diff
        self.jacobianstructure = lambda: (np.tile(self.rows, 2), np.r_[self.rows, self.rows + 1])
        self.jacobian = lambda x: np.repeat([-1.0, 1.0], n - 1)
        self.hessianstructure = lambda: (np.arange(n),) * 2
        self.hessian = lambda x, v, weight: np.full(n, weight)

    def solve(self, module, **options):
        n = len(self.target)
        problem = module.Problem(n, n - 1, self, cl=np.full(n - 1, -0.5), cu=np.full(n - 1, 0.3))
        for name, value in {"print_level": 0, "sb": "yes", "tol": 1e-10, **options}.items():
            problem.add_option(name, value)
        return problem.solve(np.zeros(n))[1]


def test_constant_jacobians(real):
    assert_same(*(Chain(50).solve(module, jac_d_constant="yes") for module in (ours, real)))


def test_a_jacobian_that_is_wrongly_called_constant_does_no_harm():
    problem = make(ours, Dense(), {"jac_c_constant": "yes", "jac_d_constant": "yes"})
    assert_close(problem.solve(hs71.X0)[0], hs71.X, 1e-6)


def test_nothing_is_made_dense():
    assert peak_bytes(lambda: Chain(20_000).solve(ours))[1] < 60e6


def test_an_unknown_option_is_mentioned():
    with pytest.warns(OptimizeWarning, match="max_itr"):
        make(ours, Dense(), {"max_itr": 5}).solve(hs71.X0)


@pytest.mark.parametrize(
    ("callbacks", "message", "status"),
    [
        ({"jacobian": lambda self, x: x}, "jacobian returned 4 values, but its structure has", -13),
        ({"jacobianstructure": lambda self: ([2], [0])}, r"place \(2, 0\), outside", -100),
        ({"hessianstructure": lambda self: ([0, 1], [1, 0])}, "only the lower triangle", -12),
    ],
)
def test_a_wrong_callback_is_named(callbacks, message, status):
    with pytest.warns(OptimizeWarning, match=message):
        info = make(ours, type("Wrong", (Dense,), callbacks)()).solve(hs71.X0)[1]
    assert info["status"] == status


def test_a_missing_callback_is_named():
    with pytest.raises(ValueError, match="callback gradient is not defined"):
        make(ours, type("Wrong", (Dense,), {"gradient": None})())


def test_an_objective_that_is_undefined_near_the_start():
    class Walled(Dense):
        def objective(self, x):
            if x[0] > 1.1:
                raise ours.CyIpoptEvaluationError
            return hs71.objective(x)

    x, info = make(ours, Walled()).solve(np.reshape(hs71.X0, (4, 1)))
    assert info["status"] == 0
    assert x == pytest.approx(hs71.X, abs=1e-6)


def test_bound_push_sets_the_first_point():
    seen = []

    class Watched(Dense):
        def intermediate(self, *_):
            seen.append(problem.get_current_iterate()["x"])

    (problem := make(ours, Watched(), {"bound_push": 1e-9})).solve(hs71.X0)
    assert seen[0] == pytest.approx(hs71.X0, abs=1e-8)


@pytest.mark.parametrize("exact", [False, True])
def test_functions_in_a_wrapper(exact):
    row = {"type": "eq", "fun": lambda x: x @ x - 2}
    row |= {"jac": lambda x: 2 * x, "hess": lambda x, v: 2 * v[0] * np.eye(2)} if exact else {}
    given = {"jac": np.ones_like, "hess": lambda x: np.zeros((2, 2))} if exact else {}
    wrapper = ours.IpoptProblemWrapper(np.sum, constraints=row, **given)
    x, _ = ours.Problem(2, 1, wrapper, cl=[0], cu=[0]).solve([-2.0, -0.5])
    assert x == pytest.approx([-1, -1], abs=1e-5)
    assert hasattr(wrapper, "hessian") == exact
    assert ours.IPOPT_VERSION >= (3, 14)


@pytest.mark.parametrize("method", [None, "nelder-mead"])
def test_nan_is_no_bound_and_scipy_has_the_methods_without_derivatives(method):
    bounds = [(None, 1), (0, None)] if method else np.array([(None, 1), (0, None)], float)
    result = ours.minimize_ipopt(
        lambda x: sum((x - 3) ** 2), [0.5, 1], (), None, method, bounds=bounds
    )
    assert result.x == pytest.approx([1, 3], abs=1e-3)


def ball(x, radius, centre):
    return radius**2 - (x - centre) @ (x - centre), -2 * (x - centre)


BALL = {"type": "ineq", "fun": ball, "jac": True, "args": (1.2, 0.1)}
PLANE = {
    "type": "eq",
    "fun": lambda x: x[0] - x[2] - 0.4,
    "jac": lambda x: sparse.coo_array([[1.0, 0, -1]]),
}
CURVED = [
    BALL | {"hess": lambda x, v, radius, centre: -2 * v[0] * np.eye(3)},
    PLANE | {"hess": lambda x, v: np.zeros((3, 3))},
]
OBJECTS = [
    LinearConstraint([[1, 0, -1], [1, 1, 1], [0, 1, 0]], [0.4, -1, 0.1], [0.4, 1.5, np.inf]),
    NonlinearConstraint(lambda x: x @ x, -np.inf, 1.0, lambda x: 2 * x),
]


@pytest.mark.parametrize(
    "given",
    [
        {"bounds": [(None, 0.8), (-1e19, 1e20), (0.7, None)]},
        {"constraints": [BALL, PLANE], "options": {"maxiter": 500, "disp": 0}},
        {"constraints": CURVED, "hess": lambda x, scale: scale * rosen_hess(x), "tol": 1e-10},
        {"constraints": OBJECTS},
    ],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality")  # from SciPy, inside cyipopt
def test_minimize_ipopt_gives_what_cyipopt_does(real, given):
    given = {"jac": lambda x, scale: scale * rosen_der(x), "kwargs": {"scale": 0.1}, **given}
    result, expected = (
        module.minimize_ipopt(
            lambda x, scale: scale * rosen(x),
            [0.5, 0.5, 0.5],
            **given | {"options": {"sb": "yes", **given.get("options", {})}},
        )
        for module in (ours, real)
    )
    assert (result.success, result.status) == (True, 0)
    assert expected.keys() <= result.keys()
    assert_same(result.info, expected.info)


def test_minimize_ipopt_maximizes_and_reads_the_lower_triangle(real):
    given = {"jac": lambda x: -rosen_der(x), "hess": lambda x: -np.tril(rosen_hess(x))}
    given["bounds"] = [(0, 0.8), (0, 5)]
    result, expected = (
        module.minimize_ipopt(
            lambda x: -rosen(x), [0.5, 0.2], options={"obj_scaling_factor": -1.0}, **given
        )
        for module in (ours, real)
    )
    assert result.nit < 30
    assert result.fun == pytest.approx(expected.fun, abs=1e-7)
    assert_same(result.info, expected.info)


def by_problem(fun, jac, x0, lower, options):
    callbacks = SimpleNamespace(objective=fun, gradient=jac)
    problem = ours.Problem(len(x0), 0, callbacks, lb=np.full(len(x0), lower))
    for name, value in options.items():
        problem.add_option(name, value)
    return problem.solve(x0)[1]


def by_minimize_ipopt(fun, jac, x0, lower, options):
    bounds = [(lower, None)] * len(x0)
    return ours.minimize_ipopt(fun, x0, jac=jac, bounds=bounds, options=options).info


@pytest.mark.parametrize("lower", [0, 1e-12])
@pytest.mark.parametrize("solve", [by_problem, by_minimize_ipopt])
def test_a_huge_slope_on_a_bound_does_not_loosen_tol(solve, lower):
    info = solve(lambda x: np.sum(x - np.log(x)), lambda x: 1 - 1 / x, [0, 0], lower, {"tol": 1e-8})
    assert info["status"] == 0
    assert_close(info["x"], np.ones(2), 1e-6)


@pytest.mark.parametrize("solve", [by_problem, by_minimize_ipopt])
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (1e-8, {"obj_scaling_factor": 1e8}),
        (-1e-8, {"obj_scaling_factor": -1e8}),
        (1.0, {"nlp_scaling_method": "user-scaling"}),
        (1.0, {"nlp_scaling_max_gradient": 1e12}),
        (1.0, {"nlp_scaling_min_value": 1.0}),
    ],
)
def test_tol_is_for_f_as_the_options_scale_it(solve, size, options):
    functions = (lambda x: size * rosen(x)), (lambda x: size * rosen_der(x))
    x0 = [-1.2, 1] if abs(size) < 1 else [200, 200]
    info = solve(*functions, x0, -1e19, {"tol": 1e-8, **options})
    assert info["status"] == 0
    assert_close(info["x"], np.ones(2), 1e-6)


def test_the_gradient_can_be_left_to_differences():
    callbacks = type("Unknown", (FirstOrder,), {"gradient": lambda self, x: 0 * x})()
    options = {"gradient_approximation": "finite-difference-values", "tol": 1e-8}
    x, info = make(ours, callbacks, options).solve(hs71.X0)
    assert info["status"] == 0
    assert_close(x, hs71.X, 1e-6)


def test_none_among_the_limits_is_no_limit():
    limits = {"lb": [1, None, 1, 1], "ub": [None, 5, 5, 5], "cu": [None, 40]}
    x, info = make(ours, Dense(), **limits).solve(hs71.X0)
    hs71.assert_solved(x, info["obj_val"], info["mult_g"], info["mult_x_U"] - info["mult_x_L"])


@pytest.mark.parametrize("place", ["objective", "dict", "object"])
def test_an_evaluation_error_shortens_the_step_of_minimize_ipopt(place):
    refused = []

    def log(x):
        if x.min() <= 0:
            refused.append(x)
            raise ours.CyIpoptEvaluationError
        return np.log(x)

    def solve(x0):
        if place == "objective":
            return ours.minimize_ipopt(lambda x: (np.sum(x - log(x)), 1 - 1 / x), x0, jac=True)
        rows = {"type": "ineq", "fun": log, "jac": lambda x: np.diag(1 / x)}
        rows = rows if place == "dict" else NonlinearConstraint(log, 0, np.inf, rows["jac"])
        return ours.minimize_ipopt(np.sum, x0, jac=np.ones_like, constraints=rows, tol=1e-8)

    assert_close(solve([200, 0.01]).x, np.ones(2), 1e-6)
    assert refused
    assert solve([-1, 1]).status == -13


@pytest.mark.parametrize("others", [{}, {"constr_viol_tol": 1e-4}])
def test_tol_bounds_the_violation(others):
    x, info = make(ours, FirstOrder(), {"tol": 1e-12, **others}).solve(hs71.X0)
    assert info["status"] == 0
    assert abs(hs71.squares(x) - 40) <= 1e-12


def test_compl_inf_tol_bounds_the_products():
    x, info = make(ours, Dense(), {"tol": 1e-3, "compl_inf_tol": 1e-11}).solve(hs71.X0)
    assert info["status"] == 0
    assert max(info["mult_x_L"] * (x - 1)) <= 1e-11


class InUnits(Dense):
    """Problem 71, with f, x and g multiplied by these numbers."""

    def __init__(self, f, x, g):
        self.f, self.x, self.g, self.seen = f, np.array(x), np.array(g), []

    def objective(self, y):
        return self.f * hs71.objective(y / self.x)

    def gradient(self, y):
        return self.f * super().gradient(y / self.x) / self.x

    def constraints(self, y):
        return self.g * super().constraints(y / self.x)

    def jacobian(self, y):
        return super().jacobian(y / self.x) * np.outer(self.g, 1 / self.x).ravel()

    def hessian(self, y, v, weight):
        H = super().hessian(y / self.x, self.g * v, self.f * weight)
        return H / np.outer(self.x, self.x)[np.tril_indices(4)]

    def intermediate(self, mode, count, f, *others):
        self.seen.append(f)


@pytest.mark.parametrize("hessians", ["exact", "limited-memory"])
@pytest.mark.parametrize(
    ("f", "x", "g"),
    [
        (1e-12, [1] * 4, [1, 1]),
        (1, [1e12, 1e11, 1, 1e10], [1, 1]),
        (1, [1] * 4, [1e-12, 1e-13]),
        (-1e-3, [1e-3, 1e9, 7, 0.1], [1e6, 1e-12]),
    ],
)
def test_scaling_factors_undo_the_units(f, x, g, hessians):
    own = InUnits(f, x, g)
    limits = {"lb": own.x, "ub": 5 * own.x, "cl": own.g * [25, 40], "cu": own.g * [np.inf, 40]}
    options = {"nlp_scaling_method": "User-Scaling", "tol": 1e-8, "hessian_approximation": hessians}
    problem = make(ours, own, options, **limits)
    problem.set_problem_scaling(1 / f, 1 / own.x, 1 / own.g)
    y, info = problem.solve(own.x * hs71.X0)
    assert (info["status"], own.seen[-1]) == (0, info["obj_val"])
    z = (info["mult_x_U"] - info["mult_x_L"]) * own.x / f
    hs71.assert_solved(y / own.x, info["obj_val"] / f, info["mult_g"] * own.g / f, z)
    assert_close(info["g"] / own.g, np.array([25, 40]), 1e-8)


def test_a_small_factor_does_not_loosen_constr_viol_tol():
    options = {"nlp_scaling_method": "user-scaling", "tol": 1e-2, "constr_viol_tol": 1e-9}
    problem = make(ours, FirstOrder(), options)
    problem.set_problem_scaling(g_scaling=[1e-9, 1e-9])
    assert abs(hs71.squares(problem.solve(hs71.X0)[0]) - 40) <= 1e-9
