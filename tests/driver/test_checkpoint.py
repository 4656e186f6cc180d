"""Checkpoints and warm starts."""

import json
import pickle
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from string import digits

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import lsqn
from lsqn import Status, gallery
from lsqn.driver.checkpoint import schema
from lsqn.driver.checkpoint.file import Checkpoint
from lsqn.driver.monitor import Monitor
from lsqn.linalg.communicator import SERIAL
from tests import checkpoints
from tests.checkpoints import LINE, METHODS, SPHERE, STOPPED_AT, X0, N
from tests.reference import assert_close

SETUPS = {**METHODS, "active-set": {"constraints": LINE, "bounds": Bounds(-2, 1.05)}}
FIXTURES = Path(checkpoints.__file__).parent

each_method = pytest.mark.parametrize("name", SETUPS)


def solve(name, path, fun=rosen, stop=None, x0=X0, setup=None, **options):
    points = []

    def callback(x):
        points.append(x)
        if len(points) == stop:
            raise StopIteration

    given = {"callback": callback, **(SETUPS[name] if setup is None else setup)}
    options = {"checkpoint": path, "memory": 8, **options}
    return lsqn.minimize(fun, x0, (), name, rosen_der, options=options, **given), points


def failing_after(count):
    calls = iter(range(count))
    return lambda x: rosen(x) + 0 / (next(calls, None) is not None)


@each_method
@pytest.mark.parametrize("how", ["maxiter", "maxfun", "stop", "fun"])
def test_a_resumed_run_has_the_iterates_of_an_unbroken_one(name, how, tmp_path):
    whole, points = solve(name, None)
    assert whole.nit > 20
    with suppress(ZeroDivisionError):
        solve(name, tmp_path / "run", **{how: failing_after(20) if how == "fun" else 20})
    resumed, rest = solve(name, tmp_path / "run")
    assert 0 < len(rest) <= len(points) - 8
    np.testing.assert_array_equal(rest, points[-len(rest) :])
    assert (resumed.success, resumed.nit, resumed.nfev) == (True, whole.nit, whole.nfev)
    np.testing.assert_array_equal(resumed.history["fun"], whole.history["fun"])
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@pytest.mark.parametrize(
    ("problem", "given"),
    [
        (gallery.network_flow(30_000), {}),
        (gallery.poisson_control(24), {"solver": "amg"}),
        (gallery.obstacle(30_000), {}),
        (gallery.obstacle(2500), {"exact": True}),
        (gallery.heat_sink(10), {}),
        (gallery.allocation(500), {"exact": True}),
        (gallery.dtoc6(200), {"exact": True}),
    ],
)
def test_large_arrays_inner_iterations_and_hessians_resume_too(problem, given, tmp_path):
    whole = problem.solve(**given, options={"maxiter": 12})
    problem.solve(**given, options={"checkpoint": tmp_path / "run", "maxfun": 5})
    resumed = problem.solve(**given, options={"checkpoint": tmp_path / "run", "maxiter": 12})
    assert_close(resumed.x, whole.x, 1e-12)


@each_method
def test_a_finished_run_is_certified_anew(name, tmp_path):
    first, _ = solve(name, tmp_path / "run")
    again, points = solve(name, tmp_path / "run")
    assert (again.success, again.nit, points) == (True, first.nit, [])
    assert again.nfev == first.nfev + 1


def released(name, folder, version=1):
    """A copy of a file that a released lsqn wrote, and its entries."""
    path = Path(shutil.copy(FIXTURES / f"{name}.v{version}", folder))
    with np.load(path) as archive:
        return path, dict(archive)


@pytest.mark.parametrize("name", checkpoints.CASES)
def test_format_version_1_opens(name, tmp_path):
    (path, entries), points = released(name, tmp_path), []
    stored = checkpoints.solve(name, path, maxiter=STOPPED_AT)
    np.testing.assert_array_equal(stored.x[-len(entries["state.x"]) :], entries["state.x"])
    np.testing.assert_array_equal(np.array([*stored.history.values()]).T, entries["monitor.table"])
    assert stored.nfev == entries["objective.nfev"]
    result = checkpoints.solve(name, released(name, tmp_path)[0], points.append)
    assert result.success
    assert result.nit == STOPPED_AT + len(points)


# The iterations of the unbroken runs, by the release that wrote the files.
RELEASED_ITERATIONS = {
    "byrd-omojokun": 48,
    "interior": 48,
    "ltr-sc": 82,
    "powell-yuan": 83,
    "subspace": 49,
}


@pytest.mark.parametrize("name", RELEASED_ITERATIONS)
def test_a_late_file_of_version_1_goes_on_as_an_unbroken_run(name, tmp_path):
    result, whole = (
        checkpoints.solve(name, released(f"{name}-late", tmp_path)[0], gtol=1e-6),
        checkpoints.solve(name, None, gtol=1e-6),
    )
    assert result.success
    assert result.nit <= RELEASED_ITERATIONS[name] + 3
    np.testing.assert_allclose(result.x, whole.x, atol=1e-5)


def test_a_released_run_that_left_its_hessian_unused_goes_on_without_it(tmp_path):
    with pytest.warns(RuntimeWarning, match="checkpoint is from a run without it"):
        result = checkpoints.with_unused_hessian(released("unused-hessian", tmp_path)[0])
    assert (result.success, result.nhev) == (True, 0)
    assert result.nit > STOPPED_AT


def newer(path):
    with np.load(path) as archive:
        table = dict(archive)
    table["header"] = json.dumps(json.loads(table["header"].item()) | {"version": 99})
    with path.open("wb") as stream:
        np.savez(stream, **table)


@pytest.mark.parametrize("name", checkpoints.CASES)
def test_every_entry_of_version_1_survives_being_opened_and_saved(name, tmp_path):
    path, entries = released(name, tmp_path)
    expected = schema.upgrade(entries | {"header": json.loads(entries["header"].item())})
    assert len(expected) >= len(entries)  # so no two keys were given one name
    checkpoints.solve(name, path, maxiter=STOPPED_AT, kkt="cg")  # which fits v as version 1 did
    with np.load(path) as archive:
        assert json.loads(archive["header"].item())["version"] == schema.VERSION
        new, measured_again = {"header", "constraint0.sizes"}, {"state.complementarity"}
        for key in {*archive.files} - new - measured_again:
            np.testing.assert_allclose(archive[key], expected[key], 1e-6, 1e-12, err_msg=key)


each_file_of_version_2 = pytest.mark.parametrize("name", checkpoints.CASES_OF_2)

SECTIONS_OF_2 = (
    "state progress scaling objective monitor constraint reduced_space augmented_lagrangian "
    "penalized lbfgs single subspace hessian kkt drift equality byrd_omojokun penalty horizontal "
    "wang_yuan powell_yuan active_set face interior barrier filter"
)
HISTORY_OF_2 = "nit nfev fun optimality constr_violation step_norm radius time"


def test_the_files_of_version_2_hold_every_method_and_every_section(tmp_path):
    files = [released(name, tmp_path, 2)[1] for name in checkpoints.CASES_OF_2]
    headers = [json.loads(entries.pop("header").item()) for entries in files]
    sections = {key.partition(".")[0].rstrip(digits) for entries in files for key in entries}
    assert {header["version"] for header in headers} == {2}
    assert {header["problem"]["method"] for header in headers} == {*SETUPS}
    assert sections == {*SECTIONS_OF_2.split()}
    assert any(len(entries["scaling.variables"]) for entries in files)


@each_file_of_version_2
def test_format_version_2_opens_with_its_point_counts_history_and_pairs(name, tmp_path):
    path, entries = released(name, tmp_path, 2)
    stored = checkpoints.solve(name, path, maxiter=STOPPED_AT)
    np.testing.assert_array_equal(stored.x[-len(entries["state.x"]) :], entries["state.x"])
    history = np.array([stored.history[column] for column in HISTORY_OF_2.split()])
    np.testing.assert_array_equal(history.T, entries["monitor.table"])
    counts = STOPPED_AT, entries["objective.nfev"], entries["objective.njev"]
    assert (stored.nit, stored.nfev, stored.njev) == counts
    if "lbfgs.count" in entries:
        assert len(stored.curvature) == entries["lbfgs.count"] > 0


@each_file_of_version_2
def test_the_multipliers_and_other_entries_of_version_2_survive_a_new_save(name, tmp_path):
    path, entries = released(name, tmp_path, 2)
    # The entries of a rule may go with that rule.
    kept = {key for key in entries if not key.startswith("progress.")}
    kept -= {"header", "barrier.first_theta"}
    expected = schema.upgrade(entries | {"header": json.loads(entries["header"].item())})
    assert kept <= {*expected}
    checkpoints.solve(name, path, maxiter=STOPPED_AT)
    with np.load(path) as archive:
        header = json.loads(archive["header"].item())
        assert header["version"] == schema.VERSION
        assert header["writes"] > expected["header"]["writes"]
        measured_again = {"state.optimality", "state.violation", "state.complementarity"}
        for key in kept - measured_again:
            np.testing.assert_allclose(archive[key], entries[key], 1e-6, 1e-9, err_msg=key)


@each_file_of_version_2
def test_a_file_of_version_2_goes_on_to_success(name, tmp_path):
    (path, entries), points = released(name, tmp_path, 2), []
    result = checkpoints.solve(name, path, points.append)
    assert result.success
    assert result.nit == STOPPED_AT + len(points)
    np.testing.assert_array_equal(
        result.history["fun"][: STOPPED_AT + 1], entries["monitor.table"][:, 2]
    )


@pytest.mark.parametrize("name", checkpoints.PICKLED)
def test_a_result_that_was_pickled_beside_version_2_loads_and_is_a_warm_start(name):
    first, inverse = pickle.loads((FIXTURES / f"{name}.v2.pickle").read_bytes())
    assert first.status is Status.SOLVED
    assert first.setup is not None
    if inverse is None:
        with pytest.raises(ValueError, match="pickle leaves out"):
            first.hess_inv.todense()
    else:
        assert_close(first.hess_inv.todense(), inverse, 1e-8)
    if first.curvature is not None:
        assert min(s @ y for s, y in first.curvature) > 0
    result = checkpoints.solve(name, None, x0=1.01 * first.x, warm_start=first)
    assert result.success
    np.testing.assert_allclose(result.x, first.x, rtol=1e-3)


def test_a_later_release_with_a_new_version_key_and_option_opens_old_files(tmp_path, monkeypatch):
    def rename(table):
        return {key.replace("monitor.table", "monitor.records"): table[key] for key in table}

    solve("ltr-sc", today := tmp_path / "run", maxiter=STOPPED_AT)
    monkeypatch.setitem(schema.MIGRATIONS, schema.VERSION, rename)
    monkeypatch.setattr(schema, "VERSION", schema.VERSION + 1)
    monkeypatch.setitem(schema.SECTIONS, "monitor", "records colour")
    monkeypatch.setitem(schema.DEFAULTS, "monitor.colour", 7)
    monkeypatch.setitem(schema.OPTION_DEFAULTS, "pivoting", "old")
    monkeypatch.setattr(Monitor, "SAVED", {"monitor.records": "_table", "monitor.colour": "colour"})
    for path in (today, released("ltr-sc", tmp_path)[0]):
        monitor = object.__new__(Monitor)
        assert Checkpoint(path, [monitor], {"pivoting": "old"}, SERIAL).load()
        assert (monitor.colour, len(monitor.history()["nit"])) == (7, STOPPED_AT + 1)
        with pytest.raises(ValueError, match=r"pivoting \(old there, new here\)"):
            Checkpoint(path, [monitor], {"pivoting": "new"}, SERIAL).load()


def without_x(path):
    with np.load(path) as archive:
        table = {key: archive[key] for key in archive.files if key != "state.x"}
    with path.open("wb") as stream:
        np.savez(stream, **table)


def flip(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"state.x.npy") + 180] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "given", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), {}, "corrupt"),
        (lambda path: path.write_bytes(b""), {}, "corrupt"),
        (lambda path: path.write_bytes(pickle.dumps([1])), {}, "not a checkpoint"),
        (flip, {}, "corrupt"),
        (newer, {}, "version 99, which needs a newer lsqn"),
        (without_x, {}, "corrupt: it lacks state.x"),
        (None, {"name": "ltr-sc"}, r"method \(ltr-l2 there, ltr-sc here\)"),
        (None, {"x0": X0[:-1], "setup": {}}, "number of variables"),
        (None, {"setup": {"constraints": LinearConstraint(LINE.A, 2, 2)}}, "differs in b"),
        (None, {"setup": {"constraints": LinearConstraint(-LINE.A, 1, 1)}}, "differs in A"),
        (None, {"memory": 5}, "memory"),
        (None, {"fun": lambda x: 2 * rosen(x)}, "value of fun"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_untouched(damage, given, message, tmp_path):
    solve("ltr-l2", path := tmp_path / "run", maxiter=5)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        solve(**{"name": "ltr-l2", "path": path, **given})
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["byrd-omojokun", "interior"])
def test_other_nonlinear_constraints_are_refused(name, tmp_path):
    solve(name, tmp_path / "run", setup=METHODS[name] | {"constraints": SPHERE}, maxiter=5)
    other = NonlinearConstraint(SPHERE.fun, 10, 10, SPHERE.jac)
    with pytest.raises(ValueError, match="value of the constraints"):
        solve(name, tmp_path / "run", setup=METHODS[name] | {"constraints": other})


def ball(lower, upper):
    return {"constraints": NonlinearConstraint(SPHERE.fun, lower, upper, SPHERE.jac)}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"bounds": Bounds(0, np.inf)}, {"bounds": Bounds(-np.inf, 0)}),
        (
            {"bounds": [(0, None)] + [(None, None)] * 11},
            {"bounds": [(None, None)] * 11 + [(0, None)]},
        ),
        (
            {"constraints": LinearConstraint(LINE.A, lb=0)},
            {"constraints": LinearConstraint(LINE.A, ub=0)},
        ),
        (ball(-np.inf, 20), ball(-np.inf, 5)),
        (ball(-np.inf, 5), ball(5, np.inf)),
        (ball(1, 20), ball(1, 19.9999)),
    ],
)
@pytest.mark.parametrize("recorded", [True, False])
def test_a_checkpoint_of_other_limits_is_refused(first, second, recorded, tmp_path):
    path = tmp_path / "run"
    assert solve("interior", path, setup=first)[0].success
    if not recorded:  # as in version 1
        with np.load(path) as archive:
            table = dict(archive)
        header = json.loads(table["header"].item())
        header["problem"] |= dict.fromkeys(schema._NOT_RECORDED_IN_1, schema.UNKNOWN)
        with path.open("wb") as stream:
            np.savez(stream, **table | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match=r"another problem.* limits"):
        solve("interior", path, setup=second)
    assert solve("interior", path, setup=first)[0].success


def test_limits_may_be_given_as_one_number_or_as_many(tmp_path):
    for upper in (2.0, np.full(N, 2.0)):
        setup = {"constraints": NonlinearConstraint(np.square, -np.inf, upper)}
        result, points = solve("interior", tmp_path / "run", setup=setup)
    assert (result.success, points) == (True, [])


def test_a_path_that_cannot_be_written_fails_before_the_work(tmp_path):
    with pytest.raises(OSError, match="cannot write"):
        solve("ltr-sc", tmp_path / "absent" / "run", fun=failing_after(0))


KILLED = """
import os, signal, sys, numpy
from tests.driver.test_checkpoint import solve
write, calls = numpy.lib.format.write_array, iter(range(10))
def dying(*arguments, **given):
    if next(calls, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    write(*arguments, **given)
numpy.lib.format.write_array = dying
solve("ltr-sc", sys.argv[1])
"""


def test_a_kill_in_the_middle_of_a_write_leaves_the_last_checkpoint(tmp_path):
    solve("ltr-sc", path := tmp_path / "run", maxiter=5)
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", KILLED, path], cwd=Path(__file__).parents[2])
    assert done.returncode == -signal.SIGKILL
    assert path.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 2
    np.testing.assert_array_equal(solve("ltr-sc", path)[0].x, solve("ltr-sc", None)[0].x)
    assert list(tmp_path.iterdir()) == [path]


@each_method
def test_a_warm_start_keeps_the_curvature(name):
    weights = np.geomspace(1, 1e3, N)

    def run(centre, x0, **options):
        def fun(x):
            return weights @ (x - centre) ** 2, 2 * weights * (x - centre)

        return lsqn.minimize(fun, x0, (), name, True, options=options, **SETUPS[name])

    first = pickle.loads(pickle.dumps(run(0.9, X0)))
    cold, warm = run(0.91, first.x), run(0.91, first.x, warm_start=first)
    assert warm.status == Status.SOLVED
    assert_close(warm.x, cold.x, 1e-5)
    assert warm.nfev <= 0.7 * cold.nfev
    with pytest.raises(ValueError, match="12 variables"):
        lsqn.minimize(rosen, X0[:4], options={"warm_start": first})


def test_a_write_that_fails_later_does_not_cost_the_result(tmp_path):
    (folder := tmp_path / "gone").mkdir()
    with pytest.warns(RuntimeWarning, match="not saved"):
        result, _ = solve(
            "ltr-sc", folder / "run", lambda x: shutil.rmtree(folder, True) or rosen(x)
        )
    assert result.success
