"""The checks that test_communicator.py runs on every rank: on_ranks.py FOLDER CHECK ...."""

import io
import os
import sys
import time
from contextlib import redirect_stdout, suppress
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import lsqn
from lsqn import Status, gallery

WORLD = MPI.COMM_WORLD
N, M, LAST = 300, 20, WORLD.rank == WORLD.size - 1
CUTS = [0, *map(int, os.environ.get("CUTS", "").split()), N]  # where the slices meet
STRIDE = 1 if all(np.diff(CUTS)) and WORLD.size == 2 else 3  # other layouts get some of the cases
OWN = slice(*CUTS[WORLD.rank : WORLD.rank + 2])
WEIGHTS, CENTRE = np.geomspace(1, 30, N), np.cos(np.arange(N))
A = np.random.default_rng(0).standard_normal((M, N)) * (np.arange(M * N).reshape(M, N) % 7 == 0)
A[-1] = A[0]


class Counting(MPI.Intracomm):
    calls = 0

    def Allreduce(self, *arguments):
        Counting.calls += 1
        return super().Allreduce(*arguments)

    def Iallreduce(self, *arguments):
        Counting.calls += 1
        return super().Iallreduce(*arguments)

    def allgather(self, *arguments):
        Counting.calls += 1
        return super().allgather(*arguments)

    def Dup(self):
        return Counting(super().Dup())


def serial(x, part=slice(None)):
    return WEIGHTS[part] @ np.cosh(x - CENTRE[part]), WEIGHTS[part] * np.sinh(x - CENTRE[part])


def fun(x):
    f, g = serial(x, OWN)
    return WORLD.allreduce(f), g


def solve(
    fun=fun, method=None, x0=None, constraints=(), callback=None, jac=True, bounds=None, **options
):
    x0, options = np.zeros(N)[OWN] if x0 is None else x0, {"comm": WORLD, **options}
    given = {"bounds": bounds, "constraints": constraints, "callback": callback}
    return lsqn.minimize(fun, x0, (), method, jac, options=options, **given)


def assert_agreed(result):
    assert len(set(WORLD.allgather((result.status, result.nit, result.nfev, result.fun)))) == 1


def volume(folder):
    """Bounds with a few rows give the point and the multipliers of one rank."""
    rows = np.array([np.ones(N), np.sin(np.arange(N)), np.arange(N) < 50])
    cases = [(40, 40), ([30, -np.inf, 9], [30, -5, 20]), (-np.inf, 20), (400, 400)]
    newton = {"hessp": lambda x, p: WEIGHTS[OWN] * np.cosh(x - CENTRE[OWN]) * p}
    trials = list(product(cases, [{}, newton], [None, WEIGHTS[OWN]]))
    for (lower, upper), given, metric in trials[::STRIDE]:
        whole = rows[: np.size(lower)]
        expected = lsqn.minimize(
            serial,
            np.zeros(N),
            (),
            None,
            True,
            None,
            None,
            (0, 1),
            LinearConstraint(whole, lower, upper),
        )
        result = lsqn.minimize(
            fun,
            np.zeros(N)[OWN],
            jac=True,
            bounds=[(0, 1)] * len(CENTRE[OWN]),
            constraints=LinearConstraint(whole[:, OWN], lower, upper),
            options={"comm": WORLD, "metric": metric},
            **given,
        )
        assert result.status is expected.status, result.message
        assert (result.nhev > 0) == bool(given) or not result.success
        assert result.x == pytest.approx(expected.x[OWN], abs=1e-4)
        if result.success:
            assert_agreed(result)
            assert result.v[0] == pytest.approx(expected.v[0], abs=1e-4)
    result = lsqn.minimize(fun, np.zeros(N)[OWN], jac=True, options={"comm": WORLD}, **newton)
    assert result.x == pytest.approx(CENTRE[OWN], abs=1e-6)
    assert result.nhev > 0


def gathered(v):
    return np.concatenate(WORLD.allgather(v))


def in_slices(matrix, rows=OWN, columns=OWN):
    """This rank's rows of a matrix, as an operator that communicates."""
    own, transpose = matrix[rows], matrix.T[columns]
    products = lambda x: own @ gathered(x), lambda w: transpose @ gathered(w)
    return LinearOperator((own.shape[0], transpose.shape[0]), *products, dtype=float)


def assert_as_on_one_rank(result, expected, tolerance=1e-4):
    assert result.status is expected.status, result.message
    assert_agreed(result)
    assert result.x == pytest.approx(expected.x[OWN], abs=tolerance)


def ball(total, lower, upper, is_curved=False):
    """Limits on ‖x‖² and on a sum of sines."""

    def hess(x, v):
        return sparse.diags_array(2 * v[0] - v[1] * np.sin(x))

    def values(x):
        return total(np.array([x @ x, np.sin(x).sum()]))

    return NonlinearConstraint(
        values, lower, upper, lambda x: np.array([2 * x, np.cos(x)]), hess if is_curved else None
    )


def nonlinear(folder):
    """Nonlinear constraints give the point, the multipliers and the verdict of one rank."""
    cases = [
        ([-np.inf, 20], [30, np.inf], (-0.3, 1), False),
        ([-np.inf, 20], [30, 20], (-0.3, 1), True),
        ([30, 20], [30, 20], (None, None), False),
        ([30, 20], [30, 20], (None, None), True),
        ([-np.inf, 200], [np.inf, np.inf], (0, 0.5), False),  # which is infeasible
    ]
    for lower, upper, box, is_curved in cases[::STRIDE]:
        results = []
        for function, part, total, options in [
            (serial, slice(None), np.array, {}),
            (fun, OWN, WORLD.allreduce, {"comm": WORLD}),
        ]:

            def hessp(x, p, part=part):
                return WEIGHTS[part] * np.cosh(x - CENTRE[part]) * p

            given = {"jac": True, "hessp": hessp if is_curved else None, "options": options}
            given |= {"bounds": box, "constraints": ball(total, lower, upper, is_curved)}
            results.append(lsqn.minimize(function, CENTRE[part] / 2, **given))
        assert_as_on_one_rank(*results[::-1], 1e-4 if results[0].success else 1e-2)
        if results[0].success:
            assert results[1].v[0] == pytest.approx(results[0].v[0], abs=1e-4)
    with pytest.raises(ValueError, match="same global values"):
        solve(constraints=ball(lambda v: v + LAST, 0, 9))

    def undefined_on_one_rank(local):
        return WORLD.allreduce(local) * (np.nan if LAST and local[0] > 1 else 1)

    result = solve(constraints=ball(undefined_on_one_rank, -np.inf, 1e4), maxiter=20)
    assert not result.success
    assert result.x @ result.x <= 1 or not LAST


def bounds_and_metric(folder):
    """A coupled metric changes the path, but not the solution: the centre, clipped."""
    H1 = sparse.diags_array([-1.0, 6.0, -1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    kept = LinearConstraint(np.ones((1, N))[:, OWN], 40, np.inf, keep_feasible=True)
    operator = in_slices(H1)
    operator.solve = in_slices(np.linalg.inv(H1.toarray())).matvec
    for metric in (operator, H1[OWN, OWN]):
        result = solve(bounds=(-0.5, 0.7), metric=metric, gtol=1e-6)
        assert result.success, result.message
        assert result.x == pytest.approx(CENTRE[OWN].clip(-0.5, 0.7), abs=1e-3)

    def inside(x):
        assert WORLD.allreduce(x.sum()) > 40
        return fun(x)

    solver = lsqn.Solver(
        inside, np.zeros(N)[OWN], jac=True, constraints=kept, options={"comm": WORLD}
    )
    assert solver.solve().constr[0] == pytest.approx(40)
    given = {"constraints": ball(WORLD.allreduce, -np.inf, 30), "bounds": (-0.3, 1)}
    solve(checkpoint=folder / "run", maxiter=5, **given)
    resumed = solve(checkpoint=folder / "run", **given)
    np.testing.assert_array_equal(resumed.x, solve(**given).x)
    assert solve(x0=resumed.x, warm_start=resumed, **given).nit < resumed.nit / 2


def state(folder):
    """The even variables solve a diffusion equation, whose sources are the odd ones."""
    m, rows = N // 2, slice(OWN.start // 2, OWN.stop // 2)
    K = sparse.diags_array([-1.0, 2.5, -0.8], offsets=[-1, 0, 1], shape=(m, m), format="csc")
    Y, U = (sparse.eye_array(N, format="csr")[k::2] for k in (0, 1))
    columns, whole = slice(0, None, 2), sparse.csr_array(K @ Y - U)
    inverse = in_slices(np.linalg.inv(K.toarray()), rows, rows)

    def residual(x):
        return whole @ x + x[columns] ** 3 / 10

    def jacobian(x):
        return sparse.csr_array(whole + sparse.diags_array(0.3 * x[columns] ** 2) @ Y)

    linear = (
        lsqn.LinearEquality(whole, 0, state=columns, solver=splu(K)),
        lsqn.LinearEquality(in_slices(whole, rows), 0, state=columns, solver=inverse),
    )
    cubic = (
        lsqn.NonlinearEquality(residual, jacobian, state=columns),
        lsqn.NonlinearEquality(
            lambda x: residual(gathered(x))[rows],
            lambda x: in_slices(jacobian(gathered(x)), rows),
            state=columns,
            solver=inverse,
        ),
    )
    cap, ones = np.tile([0.3, np.inf], m), np.ones((1, N))
    total = LinearConstraint(ones, 20), LinearConstraint(ones[:, OWN], 20)
    cases = [
        ([linear], np.full(N, np.inf), False),
        ([cubic], cap[::-1], True),
        ([cubic, total], cap[::-1], False),
        ([linear, total], cap, False),
    ]
    for pairs, upper, is_curved in cases[1:3] if STRIDE == 1 else cases[::3]:
        one, several = ([pair[k] for pair in pairs] for k in (0, 1))
        given = {"bounds": Bounds(-np.inf, upper), "constraints": one}
        expected = lsqn.minimize(serial, np.zeros(N), jac=True, **given)
        result = lsqn.minimize(
            fun,
            np.zeros(N)[OWN],
            jac=True,
            hessp=(lambda x, p: WEIGHTS[OWN] * np.cosh(x - CENTRE[OWN]) * p) if is_curved else None,
            bounds=[(None, most) for most in upper[OWN]],
            constraints=several,
            options={"comm": WORLD},
        )
        assert_as_on_one_rank(result, expected)
        assert result.v[0] == pytest.approx(expected.v[0][rows], abs=1e-2)
        if is_curved:
            assert WORLD.allreduce((result.reduced_hessian @ np.ones(len(cap[OWN]) // 2)).sum()) > 0
    with pytest.raises(ValueError, match="needs a solver"):
        solve(constraints=lsqn.LinearEquality(in_slices(whole, rows), 0, state=columns))


def topology(folder):
    """The stiffest beam is the same as on one rank."""
    beam = gallery.mbb_beam(10)
    volume, expected = beam.constraints, beam.solve()

    def compliance(x):
        f, g = beam.fun(gathered(x))
        return f, g[OWN]

    own = LinearConstraint(volume.A[:, OWN], volume.lb, volume.ub)
    result = solve(compliance, x0=beam.x0[OWN], bounds=(0, 1), constraints=own)
    assert_as_on_one_rank(result, expected)


def answers(folder):
    inverse, part = aslinearoperator(np.linalg.pinv(A @ A.T, 1e-12)), A[:, OWN]
    forms = [(part, "auto"), (sparse.csr_array(part), "auto"), (sparse.csr_array(part), "splu")]
    forms += [(part if LAST else sparse.csr_array(part), "auto"), (part[:0], "auto")]
    forms += [(aslinearoperator(part), "auto"), (aslinearoperator(part), inverse)]
    settings = [("ltr-sc", None), ("ltr-l2", None), ("ltr-sc", WEIGHTS[OWN])]
    for k, (method, metric) in enumerate(settings):
        for matrix, solver in forms[k % STRIDE :: STRIDE]:
            whole = lsqn.LinearEquality(A[: matrix.shape[0]], 1)
            expected = lsqn.minimize(serial, np.zeros(N), jac=True, constraints=whole, tol=1e-9)
            rows = lsqn.LinearEquality(matrix, 1, solver=solver)
            result = solve(method=method, constraints=rows, metric=metric, gtol=1e-8)
            assert_agreed(result)
            assert result.success, result.message
            np.testing.assert_allclose(result.x, expected.x[OWN], rtol=0, atol=1e-6)
    assert solve(constraints=lsqn.LinearEquality(part, np.arange(M))).status == Status.INFEASIBLE


def between(lower, upper):
    """SciPy 1.18 refuses an empty `Bounds`."""
    return Bounds(lower, upper) if len(lower) else np.zeros((0, 2))


def bounds(folder):
    """f is separable, so the solution is the centre, clipped. Some ranks may have no bound."""
    first = np.arange(N) < 50
    boxes = [
        (np.full(N, -0.5), np.full(N, 0.7)),
        (np.where(first, 0.2, -np.inf), np.full(N, np.inf)),
    ]
    boxes += [(np.where(first, 0.3, -0.5), np.where(first, 0.3, 0.5))]
    for (lower, upper), metric in product(boxes, (None, WEIGHTS[OWN])):
        given = {"bounds": between(lower[OWN], upper[OWN]), "metric": metric, "gtol": 1e-8}
        result, expected = solve(**given), CENTRE.clip(lower, upper)[OWN]
        assert_agreed(result)
        assert (result.success, result.method) == (True, "active-set"), result.message
        np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-7)
        np.testing.assert_allclose(result.v[-1], -serial(expected, OWN)[1], rtol=0, atol=1e-6)
    given = {"bounds": (-0.5, 0.7)}
    solve(checkpoint=folder / "run", maxiter=5, **given)
    np.testing.assert_array_equal(solve(checkpoint=folder / "run", **given).x, solve(**given).x)
    assert solve(bounds=(0.1, 1) if LAST else None, callback=lambda x, state: None).success
    assert solve(constraints=lsqn.LinearEquality(A[:, OWN], 1), **given).success


def units(folder):
    sizes = np.geomspace(1e-4, 1e4, N)[OWN]

    def scaled(x):
        f, g = fun(x / sizes)
        return f, g / sizes

    for box in (None, between(-0.5 * sizes, 2 * sizes)):
        result = solve(scaled, x0=sizes, bounds=box)
        assert_agreed(result)
        assert result.success, result.message
        assert result.nfev < 150
        expected = CENTRE[OWN].clip(-1 if box is None else -0.5)
        np.testing.assert_allclose(result.x / sizes, expected, rtol=0, atol=1e-4)


def single(folder):
    for rows in ((), lsqn.LinearEquality(A[:-1, OWN], 1)):
        result = solve(constraints=rows, pair_precision="single", gtol=1e-9)
        assert_agreed(result)
        assert result.success, result.message
        np.testing.assert_allclose(result.x, solve(constraints=rows).x, rtol=0, atol=1e-5)


def reductions(memory, **given):
    """The collective calls between two evaluations of f."""
    counts = []

    def counted(x):
        counts.append(Counting.calls)
        return fun(x)

    assert solve(counted, comm=Counting(WORLD), memory=memory, **given).success
    return np.diff(counts)


def collectives(folder):
    """docs/how-to/cluster.md has these counts, which do not grow with the memory."""
    volume = LinearConstraint(np.ones((1, N))[:, OWN], 40, 40)
    cases = [
        ({}, 4),
        ({"constraints": lsqn.LinearEquality(A[:-1, OWN], 1)}, 5),
        ({"bounds": (-0.5, 0.7)}, 10),
        ({"bounds": (0, 1), "constraints": volume}, 40),
        ({"constraints": ball(WORLD.allreduce, [30, 20], [30, 20])}, 100),
        ({"bounds": (-0.3, 1), "constraints": ball(WORLD.allreduce, -np.inf, 30)}, 100),
    ]
    for given, allowed in cases:
        short, long = (
            np.median(reductions(memory, x0=CENTRE[OWN] / 2, **given)) for memory in (3, 30)
        )
        assert max(short, long) <= allowed, (given, short, long)


def decisions(folder):
    def stop(x):
        raise StopIteration

    def slow(x):
        time.sleep(0.05 * LAST)
        return fun(x)

    def poisoned(x, calls=iter(range(999))):  # noqa: B008
        (f, g), k = fun(x), next(calls)
        return np.nan if LAST and k == 3 else f, g * np.nan if LAST and k == 6 else g

    cases = [
        (solve(callback=stop if LAST else None), Status.CALLBACK),
        (solve(callback=(lambda x, state: True) if LAST else len), Status.CALLBACK),
        (solve(slow, maxtime=0.1 if LAST else 99), Status.MAX_TIME),
        (solve(maxtime=0 if LAST else np.inf), Status.MAX_TIME),
        (solve(poisoned), Status.SOLVED),
        (solve(lambda x: fun(x)[0], jac=lambda x: -serial(x, OWN)[1]), Status.STALLED),
    ]
    for result, status in cases:
        assert_agreed(result)
        assert result.status == status
    with redirect_stdout(io.StringIO()) as printed:
        solve(disp=True)
    assert bool(printed.getvalue()) == (WORLD.rank == 0)


def errors(folder):
    def raising(x):
        f, g = fun(x)
        return f, g / (1 / int(not LAST or not x.any()))

    def altered(change):
        return lambda x: (lambda f, g: (f, change(g) if LAST else g))(*fun(x))

    def failing(r):
        return r * (1 / (not LAST))

    zeros = np.zeros(N)[OWN]
    rows = sparse.eye_array(len(zeros), format="csr")[:3]
    with_state = lsqn.LinearEquality(rows, 0, state=range(rows.shape[0]), solver=(failing, failing))
    cases = [
        ({"fun": raising}, "division by zero"),
        ({"fun": altered(lambda g: g[1:])}, "jac returned shape"),
        ({"fun": altered(lambda g: g * np.nan)}, "jac must be finite"),
        ({"fun": lambda x: serial(x, OWN)}, "global value"),
        ({"x0": zeros * (np.nan if LAST else 1)}, "x0 must be finite"),
        ({"constraints": lsqn.LinearEquality(A if LAST else A[:, OWN], 1)}, "has shape"),
        ({"constraints": lsqn.LinearEquality(A[:, OWN], LAST)}, "b must be the same"),
        ({"callback": lambda x: 1 / (not LAST)}, "division by zero"),
        ({"metric": zeros + (-1 if LAST else 1)}, "positive definite"),
        ({"method": "subspace"}, "'comm' is not supported by method 'subspace'"),
        ({"jac": None}, "finite differences"),
        ({"constraints": with_state}, "division by zero"),
        ({"metric": LinearOperator((len(zeros),) * 2, failing, dtype=float)}, "division by zero"),
    ]
    for given, message in cases:
        with pytest.raises(Exception, match=message):
            solve(**given)


def checkpoints(folder):
    path, rows = folder / "run", lsqn.LinearEquality(A[:, OWN], 1)
    whole = solve(constraints=rows)
    solve(constraints=rows, checkpoint=path, maxiter=10)
    if LAST:  # as if this rank had died before its last write
        max(
            folder.glob(f"run.{WORLD.rank}?"), key=lambda file: str(np.load(file)["header"])
        ).unlink()
    WORLD.Barrier()
    resumed = solve(constraints=rows, checkpoint=path)
    assert resumed.nit == whole.nit
    np.testing.assert_array_equal(resumed.x, whole.x)
    for file in folder.glob(f"run.{WORLD.rank}?") if LAST else ():
        file.unlink()
    WORLD.Barrier()
    with pytest.raises(ValueError, match="missing, or from different iterations"):
        solve(constraints=rows, checkpoint=path)


def earlier_choices(folder):
    """A run resumes as its checkpoint was set up, as it must after an upgrade."""
    solve(checkpoint=folder / "pairs", maxiter=3)
    options = {"comm": WORLD, "checkpoint": folder / "pairs"}
    with pytest.warns(RuntimeWarning, match="the checkpoint is from a run without it"):
        result = lsqn.minimize(fun, CENTRE[OWN], jac=True, hessp=lambda x, p: p, options=options)
    assert result.success


def repeated(folder):
    """Only the last rank gets a finite bound, and then a bad one."""
    solver = lsqn.Solver(fun, np.zeros(N)[OWN], jac=True, options={"comm": WORLD})
    np.testing.assert_allclose(solver.solve().x, CENTRE[OWN], atol=1e-6)
    upper = 0.5 if LAST else np.inf
    result = solver.solve(bounds=(None, upper))
    np.testing.assert_allclose(result.x, np.minimum(CENTRE[OWN], upper), atol=1e-6)
    with pytest.raises(ValueError, match="above ub"):
        solver.solve(bounds=(1, upper))
    assert solver.solve().success


def coupled_metric(folder):
    mass = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    expected = lsqn.minimize(serial, np.zeros(N), jac=True, options={"metric": mass, "maxiter": 5})
    np.testing.assert_allclose(
        solve(metric=in_slices(mass), maxiter=5).x, expected.x[OWN], atol=1e-9
    )


def stranded_by_an_operator(folder):
    lsqn.linalg.communicator.GRACE, calls = 0.5, iter(range(30 if LAST else 10**6))
    part = A[:, OWN]
    operator = LinearOperator(
        part.shape, lambda x: part @ x / (1 / (next(calls, -1) + 1)) ** 0, part.T.dot
    )
    with suppress(ZeroDivisionError):  # so that it is lsqn that ends the job
        solve(constraints=lsqn.LinearEquality(operator, 1))


def stranded(folder):
    """One rank fails before the function's own collective, in which the others then wait."""
    lsqn.linalg.communicator.GRACE = 0.5
    solve(lambda x: 1 / (not LAST) and fun(x))


if __name__ == "__main__":
    for check in sys.argv[2:]:
        (folder := Path(sys.argv[1], check)).mkdir(exist_ok=True)
        globals()[check](folder)
