"""The tables of the CUTEst benchmark."""

from collections.abc import Iterable
from math import inf
from statistics import geometric_mean

from benchmarks.cutest.judge import is_lower
from benchmarks.cutest.trial import Row
from benchmarks.report import table

# For each solver, the run on each problem. The others are compared with the first solver.
Results = dict[str, dict[str, Row]]

SIZES = {"n < 100": (0, 100), "100 ≤ n < 2,000": (100, 2000), "n ≥ 2,000": (2000, inf)}
SIZES |= {"All": (0, inf)}

COLUMNS = {
    "False verdicts": ("false success", "false infeasible"),
    "Infeasible": ("infeasible",),
    "Unbounded": ("unbounded",),
    "Failed": ("failed",),
    "At a limit": ("limit", "memory"),
    "Errors": ("exception", "crashed"),
}

# Between two commits, a problem is listed if its time changes by this factor. Smaller changes
# are within the noise of a shared machine.
NOTABLE_RATIO = 2.0


def summary(results: Results) -> str:
    parts = [_counts(results), _by_name(results, "False verdicts"), _by_name(results, "Errors")]
    if len(results) > 1:
        parts += [_minima(results), _speed(results)]
    return "\n\n".join(parts)


def changes(new: dict[str, Row], old: dict[str, Row]) -> str:
    """Each problem on which two commits differ."""
    found = [(_change(new[name], old[name]), new[name], old[name]) for name in new]
    rows = [
        [change, now.problem, now.n, _cell(before), _cell(now), _ratio(_solved([(now, before)]))]
        for change, now, before in sorted(found, key=lambda entry: entry[0])
        if change
    ]
    if not rows:
        return "No problem has changed its verdict, its minimum, or its time by much."
    return table(["Change", "Problem", "n", "Before", "Now", "Time, now / before"], rows)


def _change(now: Row, before: Row) -> str:
    if now.verdict != before.verdict:
        if before.verdict == "solved":
            return "lost"
        return "gained" if now.verdict == "solved" else "other verdict"
    if now.verdict != "solved":
        return ""
    if is_lower(now.f, before.f):
        return "lower minimum"
    if is_lower(before.f, now.f):
        return "higher minimum"
    if now.seconds > NOTABLE_RATIO * before.seconds:
        return "slower"
    return "faster" if before.seconds > NOTABLE_RATIO * now.seconds else ""


def _cell(row: Row) -> str:
    found = "" if row.nit is None else f", f = {row.f:.7g}, {row.nit} iterations"
    return f"{row.verdict}, {row.seconds:.3g} s{found}"


def _counts(results: Results) -> str:
    rows = []
    for solver, runs in results.items():
        verdicts = [row.verdict for row in runs.values()]
        others = (sum(map(verdicts.count, kinds)) for kinds in COLUMNS.values())
        rows.append([solver, f"{verdicts.count('solved')} of {len(verdicts)}", *others])
    return table(["Solver", "Solved", *COLUMNS], rows)


def _by_name(results: Results, column: str) -> str:
    lines = []
    for solver, runs in results.items():
        rows = (row for row in runs.values() if row.verdict in COLUMNS[column])
        if names := ", ".join(f"{row.problem} ({row.flaw or row.verdict})" for row in rows):
            lines.append(f"- {solver}: {names}")
    return "\n".join([f"{column}:\n", *lines]) if lines else f"{column}: none."


def _minima(results: Results) -> str:
    (base, ours), *others = results.items()
    rows, lines = [], []
    for solver, runs in others:
        pairs = _solved((runs[name], ours[name]) for name in ours)
        won = [own.problem for other, own in pairs if is_lower(own.f, other.f)]
        lost = [own.problem for other, own in pairs if is_lower(other.f, own.f)]
        rows.append([solver, len(pairs), len(won), len(lost)])
        for winner, loser, names in ((base, solver, won), (solver, base, lost)):
            if names:
                lines.append(f"- {winner} is lower than {loser} on {', '.join(names)}")
    header = ["Beside", "Both solve", f"{base} has the lower minimum", "The other has"]
    return "\n".join([table(header, rows), "", *lines]).rstrip()


def _speed(results: Results) -> str:
    (base, ours), *others = results.items()
    rows = []
    for solver, runs in others:
        pairs = _solved((runs[name], ours[name]) for name in ours)
        groups = ([p for p in pairs if least <= p[0].n < end] for least, end in SIZES.values())
        rows.append([solver, *(f"{_ratio(group)} ({len(group)})" for group in groups)])
    note = "Each ratio is a geometric mean over the problems that both solve, counted in brackets."
    return f"{table([f'Time / {base}', *SIZES], rows)}\n\n{note}"


def _solved(pairs: Iterable[tuple[Row, Row]]) -> list[tuple[Row, Row]]:
    return [(a, b) for a, b in pairs if a.verdict == b.verdict == "solved"]


def _ratio(pairs: list[tuple[Row, Row]]) -> str:
    return f"{geometric_mean(a.seconds / b.seconds for a, b in pairs):.3g}" if pairs else "-"
