"""What a suite returns, and its tables."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # a trial imports every peer, and the tests install only some
    from benchmarks.trial import Outcome

# For each solver, the outcome of each problem. The first solver is the yardstick.
Results = dict[str, dict[str, "Outcome"]]

MEASURES = ("seconds", "evaluations")

# The run on each problem is shown if a suite has at most this many.
MOST_SHOWN = 20


class Measured(NamedTuple):
    """The `tables` of a suite. A race also has the verdict and the seconds of all its `runs`."""

    tables: str
    runs: dict[str, dict[str, tuple[str, float]]]

    @classmethod
    def of_race(cls, tables: Sequence[str], results: dict[str, dict[str, Any]]) -> Measured:
        runs = {
            solver: {name: (run.verdict, float(f"{run.seconds:.3g}")) for name, run in own.items()}
            for solver, own in results.items()
        }
        return cls("\n\n".join(filter(None, tables)), runs)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table with aligned columns."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def details(results: Results) -> str:
    """Seconds and evaluations of every run, or how it failed, unless there are many."""

    def cell(run: Outcome) -> str:
        return f"{run.seconds:.3g} s, {run.evaluations}" if run.verdict == "solved" else run.verdict

    first = next(iter(results.values()))
    rows = [
        [name, run.n, *(cell(r[name]) for r in results.values())] for name, run in first.items()
    ]
    return table(["Problem", "n", *results], rows) if len(rows) <= MOST_SHOWN else ""


def summary(results: Results, claims: bool) -> str:
    """Each solver beside the first, over the problems that both solve.

    `claims` says whether the judge has compared its verdicts with those of the solvers.
    """
    base, ours = next(iter(results.items()))
    rows, peers = [], [results[name] for name in ("IPOPT", "POUNCE") if name in results]
    if peers:
        faster = {key: min((runs[key] for runs in peers), key=_cost) for key in ours}
        results = results | {"The faster of IPOPT and POUNCE": faster}
    for solver, runs in results.items():
        both = [(r, ours[k]) for k, r in runs.items() if r.verdict == ours[k].verdict == "solved"]
        times, counts = ([getattr(a, m) / getattr(b, m) for a, b in both] for m in MEASURES)
        moved = [a.seconds / b.seconds for a, b in both if a.evaluations > 1]
        own = [run.evaluations for run in runs.values() if run.verdict == "solved"]
        verdicts = [run.verdict for run in runs.values()]
        rows.append(
            {
                "Solver": solver,
                "Solved": f"{len(own)} of {len(runs)}",
                "At the limit": verdicts.count("limit"),
                "False success": verdicts.count("false success") if claims else None,
                "Evaluations": _mean(own),
                f"Evaluations / {base}": _mean(counts),
                f"Time / {base}": _mean(times),
                "Least time ratio": _mean(sorted(times)[:1]),
                "Time ratio, start not optimal": None if claims else _mean(moved),
            }
        )
    header = [key for key, value in rows[0].items() if value is not None]
    return table(header, [[row[key] for key in header] for row in rows])


def _cost(run: Outcome) -> tuple[bool, float]:
    return run.verdict != "solved", run.seconds


def _mean(figures: Sequence[float]) -> str:
    return f"{geometric_mean(figures):.3g}" if figures else "-"
