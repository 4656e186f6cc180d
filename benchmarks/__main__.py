"""python -m benchmarks [--quick] [SUITE ...]"""

import argparse
from functools import partial
from pathlib import Path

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
from benchmarks.runner import Worker
from benchmarks.solvers import SOLVERS
from benchmarks.sparse import race
from benchmarks.suites import SUITES

SPARSE = {
    "power-flow": ("AC optimal power flow", race.power_flows),
    "cops": ("COPS 3.0", race.cops_models),
    "quadratic": ("Maros–Mészáros problems", race.quadratic_programs),
}

# The measurements that are not a race between solvers.
TABLES = {
    "scale": ("Own time and memory", scale.measure),
    "krylov": ("Own time of conjugate gradients", krylov.measure),
    "precision": ("Pairs in single precision", precision.measure),
    "threads": ("The default threads against one", threads.measure),
    "overhead": ("Small problems", overhead.measure),
    "largest": (
        "Time and memory at a million variables",
        partial(largest.measure, largest.PROBLEMS),
    ),
    "specialists": ("Large sparse problems beside a specialist's method", specialists.measure),
    "resolves": ("Solving again", resolves.measure),
    "fits": ("Nonlinear least squares", nist.measure),
    "bounds": ("Large problems with bounds alone", bounds.measure),
    "topology": ("Evaluations in topology optimization", topology.measure),
    **{
        key + suffix: (title + note, partial(race.measure, entries, not suffix))
        for key, (title, entries) in SPARSE.items()
        for suffix, note in (("", ""), ("-lbfgs", ", with first derivatives alone"))
    },
    "pde": ("Poisson control", pde.measure),
    "meshes": ("Evaluations of PDE control on finer meshes", meshes.growth),
    "states": ("Nonlinear state equations", meshes.race),
    "cubes": ("PDE constraints in three dimensions", partial(largest.measure, largest.CUBES)),
    "interfaces": ("One model through each interface", interfaces.measure),
    "planted": ("Verdicts on problems with a known answer", planted.measure),
    "units": ("Hock–Schittkowski problems in other units", units.measure),
    "control": ("The error of PDE controls at a success", control.measure),
    "ranks": ("Two ranks against one", ranks.measure),
    "lalee": ("Evaluations beside those of Lalee, Nocedal and Plantenga", lalee.measure),
    "subspace": ("Subspace against full space, at the size of PRIMAL4", subspace.measure),
}


def compare(key: str, quick: bool, folder: Path) -> str:
    suite = SUITES[key]
    names = suite.names()[:: suite.stride if quick else 1]
    results: report.Results = {solver: {} for solver in suite.solvers}
    with Worker() as worker:
        for name in names:
            for solver in suite.solvers:
                results[solver][name] = trial.run(worker, key, name, solver)
            print(".", end="", flush=True)
    report.draw_profiles(results, suite.title, folder / f"{key}.png")
    claims = suite.solvers[0] not in SOLVERS
    limits = f"Limit: {suite.seconds:g} s a run. {suite.note()}"
    return "\n\n".join(
        [f"## {suite.title}", report.details(results), report.summary(results, claims), limits]
    )


def main() -> None:
    known = [*TABLES, *SUITES, "cutest"]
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
        print(key, end=" ", flush=True)
        try:
            if key in TABLES:
                title, measure = TABLES[key]
                text = f"## {title}\n\n{measure(arguments.quick)}"
            elif key == "cutest":
                text = f"## {cutest.TITLE}\n\n{cutest.measure(arguments)}"
            else:
                text = compare(key, arguments.quick, arguments.output)
        except EOFError:  # the worker has printed why
            text = f"## {key}\n\nNot run: a problem could not be loaded."
        (arguments.output / f"{key}.md").write_text(text + "\n", encoding="utf-8")
        print(f"\n\n{text}\n", flush=True)
    print(f"Tables and profiles are in {arguments.output}")


if __name__ == "__main__":
    main()
