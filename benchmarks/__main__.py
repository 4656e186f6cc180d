"""python -m benchmarks [--quick] [SUITE ...]"""

import argparse
import json
import os
import platform
import subprocess
from collections.abc import Callable
from datetime import date
from functools import partial
from importlib.metadata import version
from pathlib import Path
from time import perf_counter
from typing import Any

from benchmarks import (
    bounds,
    control,
    interfaces,
    krylov,
    lalee,
    largest,
    meshes,
    nist,
    overhead,
    pde,
    planted,
    precision,
    ranks,
    report,
    resolves,
    scale,
    specialists,
    subspace,
    threads,
    topology,
    trial,
    units,
)
from benchmarks.cutest import race as cutest
from benchmarks.runner import ONE_THREAD, Worker
from benchmarks.solvers import SOLVERS
from benchmarks.sparse import race
from benchmarks.suites import SUITES

ROOT = Path(__file__).parent.parent
PETSC = ROOT / ".venv" / "petsc"


def beside_tao(quick: bool) -> str:
    """This suite runs in the environment that has PETSc."""
    if not PETSC.exists():
        return "Not run: `make test-petsc` installs what it needs."
    meshes = ["16"] if quick else ["24", "48", "96"]
    command = ["micromamba", "run", "--prefix", PETSC, "python", "-m", "benchmarks.tao", *meshes]
    printed = subprocess.check_output(command, env=os.environ | ONE_THREAD, cwd=ROOT, text=True)
    header = ["Problem", "Cells", "lsqn", "TAO's default", "TAO's best", "Its setting", "Ratio"]
    return report.table(header, json.loads(printed.splitlines()[0]))


def compare(key: str, quick: bool) -> report.Measured:
    suite = SUITES[key]
    names = suite.names()[:: suite.stride if quick else 1]
    results: report.Results = {solver: {} for solver in suite.solvers}
    with Worker() as worker:
        for name in names:
            for solver in suite.solvers:
                results[solver][name] = trial.run(worker, key, name, solver)
            print(".", end="", flush=True)
    summary = report.summary(results, claims=suite.solvers[0] not in SOLVERS)
    limits = f"Limit: {suite.seconds:g} s a run. {suite.note()}".strip()
    return report.Measured.of_race([summary, report.details(results), limits], results)


SPARSE = {
    "power-flow": race.power_flows,
    "cops": race.cops_models,
    "quadratic": race.quadratic_programs,
}

# Each takes whether to be quick. benchmarks/page.md describes them, and "cutest".
MEASURES: dict[str, Callable[[bool], str | report.Measured]] = {
    **{key: partial(compare, key) for key in SUITES},
    **{key: partial(race.measure, entries, True) for key, entries in SPARSE.items()},
    **{f"{key}-lbfgs": partial(race.measure, entries, False) for key, entries in SPARSE.items()},
    "scale": scale.measure,
    "krylov": krylov.measure,
    "precision": precision.measure,
    "threads": threads.measure,
    "overhead": overhead.measure,
    "largest": partial(largest.measure, largest.PROBLEMS),
    "specialists": specialists.measure,
    "resolves": resolves.measure,
    "fits": nist.measure,
    "bounds": bounds.measure,
    "topology": topology.measure,
    "pde": pde.measure,
    "meshes": meshes.growth,
    "states": meshes.race,
    "cubes": partial(largest.measure, largest.CUBES),
    "tao": beside_tao,
    "interfaces": interfaces.measure,
    "planted": planted.measure,
    "units": units.measure,
    "control": control.measure,
    "ranks": ranks.measure,
    "lalee": lalee.measure,
    "subspace": subspace.measure,
}


def circumstances() -> dict[str, Any]:
    """The commit that last changed the solver, and what it runs on."""

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments, "lsqn"], cwd=ROOT, capture_output=True, text=True)
        return done.stdout.strip()

    commit = git("log", "-1", "--format=%h") + " with changes" * bool(git("status", "--short"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "CasADi"))
    machine = f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}"
    return {"commit": commit, "date": str(date.today()), "machine": f"{machine}, {libraries}"}


def main() -> None:
    known = ["cutest", *MEASURES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="a sample, in a few minutes")
    parser.add_argument("--output", type=Path, default=Path("build/bench"), metavar="FOLDER")
    cutest.add_arguments(parser)
    arguments = parser.parse_args()
    cutest.check_arguments(parser, arguments)
    if unknown := {*arguments.suites} - {*known}:
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(known)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for key in arguments.suites or known:
        print(f"## {key}", end=" ", flush=True)
        record, started = circumstances() | {"quick": arguments.quick}, perf_counter()
        try:
            found = cutest.measure(arguments) if key == "cutest" else MEASURES[key](arguments.quick)
        except EOFError:  # the worker has printed why
            found = "Not run: a problem could not be loaded."
        found = report.Measured(found, {}) if isinstance(found, str) else found
        record |= {"seconds": round(perf_counter() - started), **found._asdict()}
        text = json.dumps(record, ensure_ascii=False)
        (arguments.output / f"{key}.json").write_text(text + "\n", encoding="utf-8")
        print(f"\n\n{found.tables}\n", flush=True)
    print(f"The results are in {arguments.output}")


if __name__ == "__main__":
    main()
