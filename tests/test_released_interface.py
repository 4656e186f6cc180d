"""Every name, parameter and flag of the release at commit e89f57f. Nothing here may be removed."""

import inspect
import json
import pickle
import pkgutil
import tomllib
from pathlib import Path

import pytest
from scipy.sparse.linalg import LinearOperator

import lsqn
from lsqn import operators
from lsqn.cli import main
from tests.reference import squares

SIGNATURES = [
    "lsqn.LinearEquality(A, b, *, solver='auto', state=None)",
    "lsqn.LinearEquality.A",
    "lsqn.LinearEquality.b",
    "lsqn.LinearEquality.basis",
    "lsqn.LinearEquality.projector",
    "lsqn.LinearEquality.solver",
    "lsqn.LinearEquality.state",
    "lsqn.check_derivatives(fun, x0, args=(), jac=None, hess=None, hessp=None, "
    "constraints=(), *, seed=0)",
    "lsqn.minimize(fun, x0, args=(), method=None, jac=None, hess=None, hessp=None, "
    "bounds=None, constraints=(), tol=None, callback=None, options=None)",
    "lsqn.plot_history(result, path=None)",
    "lsqn.scipy_method(fun, x0, args=(), jac=None, hess=None, hessp=None, bounds=None, "
    "constraints=(), callback=None, tol=None, method=None, **options)",
    "lsqn.operators.LBFGS(n, memory=5, gamma=1.0)",
    "lsqn.operators.LBFGS.count",
    "lsqn.operators.LBFGS.gamma",
    "lsqn.operators.LBFGS.inverse(shift=0.0)",
    "lsqn.operators.LBFGS.reset(gamma=1.0)",
    "lsqn.operators.LBFGS.shifted(shift)",
    "lsqn.operators.LBFGS.update(s, y)",
    "lsqn.operators.KKTInverse(B, projector=None, shift=0.0, *, projected=False)",
    "lsqn.operators.KKTInverse.eigen()",
    "lsqn.operators.KKTInverse.shifted(shift)",
    "lsqn.operators.NullSpaceBasis(A, basic=None, solver='splu')",
    "lsqn.operators.NullSpaceBasis.condition",
    "lsqn.operators.NullSpaceProjector(A, solver='auto')",
    "lsqn.operators.NullSpaceProjector.minimum_norm(b)",
    "lsqn.operators.NullSpaceProjector.multipliers(g)",
    "lsqn.operators.NullSpaceProjector.solver",
    "lsqn.operators.SubspaceMatrix(n, memory=40, sigma=1.0, update='bfgs', theta=0.5)",
    "lsqn.operators.SubspaceMatrix.basis",
    "lsqn.operators.SubspaceMatrix.dimension",
    "lsqn.operators.SubspaceMatrix.extend(vectors)",
    "lsqn.operators.SubspaceMatrix.reduced",
    "lsqn.operators.SubspaceMatrix.reset(sigma=1.0)",
    "lsqn.operators.SubspaceMatrix.sigma",
    "lsqn.operators.SubspaceMatrix.update(s, y)",
    "lsqn.subproblems.CDTStep(step, predicted, norm, shift=0.0, iterations=0, weight=0.0, "
    "residual=0.0, factorizations=0)",
    "lsqn.subproblems.CDTStep.multipliers",
    "lsqn.subproblems.Step(step, predicted, norm, shift=0.0, iterations=0)",
    "lsqn.subproblems.cdt(B, g, J, c, radius, bound, method='zhang', *, tol=1e-10)",
    "lsqn.subproblems.dogleg(B, g, radius, *, newton=None)",
    "lsqn.subproblems.euclidean(V, g, radius)",
    "lsqn.subproblems.more_sorensen(B, g, radius, *, tol=1e-10)",
    "lsqn.subproblems.projected_cg(B, g, A, radius, *, preconditioner=None, tol=1e-08, "
    "maxiter=None)",
    "lsqn.subproblems.shape_changing(V, g, radius)",
    "lsqn.subproblems.steihaug(B, g, radius, *, scale=None, preconditioner=None, tol=1e-08, "
    "maxiter=None)",
    "lsqn.gallery.NonlinearProblem(name, fun, x0, constraints, hess=None, bounds=None)",
    "lsqn.gallery.NonlinearProblem.solve(*, exact=False, **arguments)",
    "lsqn.gallery.Problem(name, fun, x0, A, b, solution=None, state=None, metric=None)",
    "lsqn.gallery.Problem.solve(*, solver='auto', **arguments)",
    "lsqn.gallery.allocation(n=100000)",
    "lsqn.gallery.banded(n=1000000)",
    "lsqn.gallery.bratu(side=30, dimensions=3, strength=6.80812)",
    "lsqn.gallery.constrained_rosenbrock(A, b=None, name='constrained-rosenbrock')",
    "lsqn.gallery.dtoc3(periods=5000)",
    "lsqn.gallery.dtoc4(periods=5000)",
    "lsqn.gallery.dtoc5(periods=5000)",
    "lsqn.gallery.dtoc6(periods=1001)",
    "lsqn.gallery.experiment_1(n=1000, m=10, seed=0)",
    "lsqn.gallery.experiment_2(n=10000, m=10, rank=5, seed=0)",
    "lsqn.gallery.genhs28(n=300)",
    "lsqn.gallery.hager2(steps=5000)",
    "lsqn.gallery.linear_program(source)",
    "lsqn.gallery.netlib(name)",
    "lsqn.gallery.netlib_names()",
    "lsqn.gallery.network_flow(n=1000000)",
    "lsqn.gallery.orthregc(points=500)",
    "lsqn.gallery.orthregd(points=100)",
    "lsqn.gallery.poisson_control(cells=64, dimensions=2, alpha=0.0001)",
    "lsqn.gallery.read_matrix(path)",
    "lsqn.gallery.rosenbrock(n=10000)",
    "lsqn.cli.main(argv=None)",
]

STATUSES = (
    "SOLVED MAX_ITERATIONS MAX_EVALUATIONS MAX_TIME CALLBACK STALLED INFEASIBLE UNBOUNDED "
    "ILL_CONDITIONED INTERRUPTED"
)
MEASURES = "fun optimality constr_violation complementarity nit nfev njev"
RESULT = f"{MEASURES} x jac v success status message method history curvature"
HISTORY = "nit nfev fun optimality constr_violation step_norm radius time"

COMMON_OPTIONS = {
    **{"gtol": 1e-7, "ctol": 1e-9, "maxiter": 99, "maxfun": 999, "maxtime": 99.0, "memory": 6},
    **{"initial_radius": 0.5, "disp": "bar", "metric": None, "comm": None, "warm_start": None},
}
OWN_OPTIONS = {
    "ltr-sc": {},
    "ltr-l2": {},
    "interior": {},
    "byrd-omojokun": {
        "vertical": ["auto", "dogleg", "dogleg-cg", "steihaug"],
        "horizontal": ["auto", "projected-cg", "exact", "reduced", "reduced-unscaled"],
    },
    "subspace": {
        "subspace": [True, False],
        "update": ["bfgs", "sr1", "psb", "broyden"],
        "theta": [0.2],
        "lingering": [True, False],
        "reinitialization": ["r0", "r1", "r2", "r3", "r4", "r5", "r6"],
    },
    "powell-yuan": {
        "subspace": [True, False],
        "update": ["bfgs", "psb", "broyden"],
        "theta": [0.2],
        "cdt": ["zhang", "yuan"],
    },
}

FLAGS = (
    "--size --rhs --x0 --objective --limits --method --solver --gtol --tol --ctol --maxiter "
    "--maxfun --maxtime --memory --output -o --checkpoint --plot --json --verbose -v"
)
SOLVERS = "auto dense cholmod splu augmented amg lsqr"
PROBLEMS = "network-flow banded rosenbrock experiment-1 experiment-2"


@pytest.mark.parametrize("line", SIGNATURES, ids=lambda line: line.partition("(")[0])
def test_a_released_call_still_binds_with_the_same_defaults(line):
    name, bracket, parameters = line.partition("(")
    found, (owner, _, last) = pkgutil.resolve_name(name), name.rpartition(".")
    assert last in getattr(pkgutil.resolve_name(owner), "__all__", [last])
    if not bracket:
        return
    old = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    new = {k: p for k, p in inspect.signature(found).parameters.items() if k != "self"}
    for place, parameter in enumerate(old.values()):
        today = new[parameter.name]
        assert (today.kind, today.default) == (parameter.kind, parameter.default)
        assert today.kind != today.POSITIONAL_OR_KEYWORD or list(new)[place] == today.name
    assert all(p.default is not p.empty for key, p in new.items() if key not in old)


def test_the_namespaces_and_the_kinds_of_object():
    assert {"Status", "operators", "subproblems"} <= {*lsqn.__all__}
    assert isinstance(lsqn.__version__, str)
    assert [lsqn.Status(k).name for k in range(10)] == STATUSES.split()
    for name in ("LBFGS", "KKTInverse", "NullSpaceBasis", "NullSpaceProjector", "SubspaceMatrix"):
        assert issubclass(getattr(operators, name), LinearOperator)
    Z = operators.NullSpaceBasis([[1.0, 2.0]])
    assert (list(Z.basic), list(Z.free), Z.solver) == ([1], [0], "splu")


def test_the_report_of_check_derivatives():
    report = lsqn.check_derivatives(squares, [1.0, 2.0], jac=True)
    assert (report.ok, report.wrong, bool(report)) == (True, [], True)
    assert report.checks[0]._fields[:4] == ("name", "verdict", "error", "detail")


@pytest.mark.parametrize("method", OWN_OPTIONS)
def test_every_option_is_taken_and_every_field_is_returned(method, tmp_path):
    choices = [{name: value} for name, values in OWN_OPTIONS[method].items() for value in values]
    for own in [{"checkpoint": tmp_path / "run"}, *choices]:
        seen = []
        result = lsqn.minimize(
            squares,
            [3.0, 0.0, 1.0],
            method=method,
            jac=True,
            constraints=lsqn.LinearEquality([[1, 1, 1]], 3),
            callback=lambda intermediate_result: seen.append(intermediate_result),  # noqa: B023
            options=COMMON_OPTIONS | own,
        )
        assert (result.success, result.method) == (True, method)
        assert {*RESULT.split()} <= {*result}
        assert {*HISTORY.split()} <= {*result.history}
        assert {*MEASURES.split(), "x", "jac", "v"} <= {*seen[0]}


def test_every_flag_of_the_command(capsys):
    with pytest.raises(SystemExit):
        main(["solve", "--help"])
    words = capsys.readouterr().out.translate(str.maketrans(",{}[]", 5 * " ")).split()
    assert {*FLAGS.split(), *SOLVERS.split(), *OWN_OPTIONS} <= {*words}
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])


@pytest.mark.parametrize("name", PROBLEMS.split())
def test_every_problem_and_json_field_of_the_command(name, capsys):
    assert main(["solve", name, "--size", "30", "--json"]) == 0
    fields = f"{MEASURES} success status message method problem n m solver seconds"
    assert {*fields.split()} <= {*json.loads(capsys.readouterr().out)}


def test_the_extras_and_the_entry_point():
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    assert {"cholmod", "amg", "mpi", "plot", "netlib"} <= {*project["optional-dependencies"]}
    assert pkgutil.resolve_name(project["scripts"]["lsqn"]) is main


def test_a_result_and_a_constraint_that_the_release_pickled_still_work():
    stored = Path(__file__).parent / "checkpoints" / "result-and-constraint.pickle"
    first, total = pickle.loads(stored.read_bytes())
    assert first.status is lsqn.Status.SOLVED
    total.b, options = 6, {"warm_start": first, "metric": [1.0, 2.0, 3.0]}
    result = lsqn.minimize(lambda x: x @ x**3, first.x, constraints=total, options=options)
    assert result.x == pytest.approx([2, 2, 2], abs=1e-5)
