"""The command: which solvers and commits meet which problems, and where the rows are saved."""

import csv
import os
import subprocess
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cutest import model, report, trial
from benchmarks.cutest.solvers import SOLVERS
from benchmarks.cutest.trial import Row
from benchmarks.report import Measured
from benchmarks.runner import Worker

VARIABLE = "LSQN_CUTEST_DIR"
REPOSITORY = Path(__file__).parents[2]

# Quick mode takes one problem in this many.
STRIDE = 20

# SSINE is infeasible, but comes within any tolerance far away. So either verdict on it is right.
NEARLY_FEASIBLE = {"SSINE"}


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("cutest", f"It reads the .nl.gz files in ${VARIABLE}.")
    listed = {"type": lambda text: text.split(","), "metavar": "A,B"}
    group.add_argument("--solvers", help=f"some of {', '.join(SOLVERS)}", **listed)
    group.add_argument("--problems", help="only these problems", **listed)
    group.add_argument("--no-hessians", action="store_true", help="give first derivatives alone")
    group.add_argument(
        "--against", metavar="COMMIT", help="compare with this commit, in place of the peers"
    )


def check_arguments(parser: ArgumentParser, arguments: Namespace) -> None:
    if unknown := {*(arguments.solvers or ())} - {*SOLVERS}:
        parser.error(f"unknown solver {unknown.pop()!r}; choose from {', '.join(SOLVERS)}")
    if unknown := {*(arguments.problems or ())} - {*_names()}:
        parser.error(f"the folder that {VARIABLE} names has no {unknown.pop()}{model.SUFFIX}")
    if arguments.against and _git("cat-file", "-e", f"{arguments.against}:lsqn").returncode:
        parser.error(f"--against needs a commit of this repository, not {arguments.against!r}")


def measure(arguments: Namespace) -> Measured:
    """The tables. Each run is also written to cutest.csv as soon as its problem is done."""
    names = arguments.problems or _names()[:: STRIDE if arguments.quick else 1]
    if not names:
        return Measured(f"Not run: set {VARIABLE} to the folder of these problems.", {})
    folder, earlier = Path(os.environ[VARIABLE]), f"lsqn at {arguments.against}"
    chosen = ["lsqn", *(arguments.solvers or ())] if arguments.against else arguments.solvers
    feasible, path = _known_feasible(folder), arguments.output / "cutest.csv"
    exact = not arguments.no_hessians
    with ExitStack() as scope:
        worker = scope.enter_context(Worker(trial.MEMORY))
        entrants = {solver: (worker, solver) for solver in SOLVERS if solver in (chosen or SOLVERS)}
        if arguments.against:
            source = scope.enter_context(_exported(arguments.against))
            entrants[earlier] = scope.enter_context(Worker(trial.MEMORY, source)), "lsqn"
        stream = scope.enter_context(path.open("w", encoding="utf-8", newline=""))
        writer = csv.writer(stream)
        writer.writerow(field.name for field in fields(Row))
        results: report.Results = {label: {} for label in entrants}
        for name in names:
            rows = [
                replace(trial.run(worker, folder, name, solver, exact), solver=label)
                for label, (worker, solver) in entrants.items()
            ]
            for row in cross_check(rows, name in feasible):
                results[row.solver][name] = row
                writer.writerow(astuple(row))
            stream.flush()
            print(".", end="", flush=True)
    parts = [report.summary(results)]
    if arguments.against:
        parts.append(report.changes(results["lsqn"], results[earlier]))
    limits = f"Limits: {trial.SECONDS:g} s of CPU and {trial.MEMORY / 2**30:g} GiB a run."
    return Measured.of_race([*parts, limits], results)


def cross_check(rows: list[Row], known_feasible: bool) -> list[Row]:
    """Among the runs on one problem, "infeasible" is false if some solver has solved it."""
    solved = known_feasible or any(row.verdict == "solved" for row in rows)
    if not solved or rows[0].problem in NEARLY_FEASIBLE:
        return rows
    return [
        replace(r, verdict="false infeasible") if r.verdict == "infeasible" else r for r in rows
    ]


def _names() -> list[str]:
    return model.names(Path(os.environ[VARIABLE])) if os.environ.get(VARIABLE) else []


def _known_feasible(folder: Path) -> set[str]:
    """The problems that some solver has solved, by the folder's reference.csv if it has one."""
    if not (path := folder / "reference.csv").exists():
        return set()
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return {row["name"] for row in rows if "1" in (row[solver.lower()] for solver in SOLVERS)}


@contextmanager
def _exported(commit: str) -> Iterator[Path]:
    """A temporary folder with the package alone, so that the benchmark stays the present one."""
    archive = _git("archive", commit, "lsqn")
    archive.check_returncode()
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def _git(*arguments: str) -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(["git", *arguments], cwd=REPOSITORY, capture_output=True)
