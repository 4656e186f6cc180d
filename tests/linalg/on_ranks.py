"""The checks that test_communicator.py runs on every rank: on_ranks.py CHECK FOLDER."""

import io
import sys
import time
from contextlib import redirect_stdout, suppress
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lsqn
from lsqn import Status

WORLD = MPI.COMM_WORLD
N, M, LAST = 300, 20, WORLD.rank == WORLD.size - 1
CUTS = {1: [0, N], 2: [0, 70, N], 3: [0, 110, 110, N]}[WORLD.size]  # uneven, and one is empty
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
    # Three ranks may have to share two cores, which makes each collective call slow.
    for (lower, upper), given, metric in trials[:: 1 if WORLD.size < 3 else 5]:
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
        assert (result.nhev > 0) == (bool(given) and result.success)
        assert result.x == pytest.approx(expected.x[OWN], abs=1e-4)
        if result.success:
            assert_agreed(result)
            assert result.v[0] == pytest.approx(expected.v[0], abs=1e-4)
    result = lsqn.minimize(fun, np.zeros(N)[OWN], jac=True, options={"comm": WORLD}, **newton)
    assert result.x == pytest.approx(CENTRE[OWN], abs=1e-6)
    assert result.nhev > 0


def answers(folder):
    inverse, part = aslinearoperator(np.linalg.pinv(A @ A.T, 1e-12)), A[:, OWN]
    forms = [(part, "auto"), (sparse.csr_array(part), "auto"), (sparse.csr_array(part), "splu")]
    forms += [(part if LAST else sparse.csr_array(part), "auto"), (part[:0], "auto")]
    forms += [(aslinearoperator(part), "auto"), (aslinearoperator(part), inverse)]
    for method, metric in [("ltr-sc", None), ("ltr-l2", None), ("ltr-sc", WEIGHTS[OWN])]:
        for matrix, solver in forms:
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
    return Bounds(lower, upper) if len(lower) else []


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


def collectives(folder):
    for rows, allowed in [((), 4), (lsqn.LinearEquality(A[:-1, OWN], 1), 5)]:
        counts, comm = [], Counting(WORLD)

        def counted(x, counts=counts):
            counts.append(Counting.calls)
            return fun(x)

        assert solve(counted, constraints=rows, comm=comm).success
        assert np.median(np.diff(counts)) <= allowed, np.diff(counts)
        assert np.mean(np.diff(counts)) < allowed + 1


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

    zeros = np.zeros(N)[OWN]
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
    shape = (len(CENTRE[OWN]),) * 2
    metric = LinearOperator(
        shape, lambda x: mass[OWN] @ np.concatenate(WORLD.allgather(x)), dtype=float
    )
    expected = lsqn.minimize(serial, np.zeros(N), jac=True, options={"metric": mass, "maxiter": 5})
    np.testing.assert_allclose(solve(metric=metric, maxiter=5).x, expected.x[OWN], atol=1e-9)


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
    globals()[sys.argv[1]](Path(sys.argv[2]))
