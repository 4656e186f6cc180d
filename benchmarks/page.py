"""python -m benchmarks.page: writes docs/benchmarks.md from page.md and the files in results/."""

import json
import re
from itertools import cycle
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from benchmarks.report import table

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs" / "benchmarks.md"
PROFILES = PAGE.parent / "figures" / "profiles.png"
PLACE = re.compile(r"\{\{([\w-]+)\}\}")

# The rows of the summary: a suite, its problems, what lsqn gets, and the peers to compare with.
RACES = [
    ("cutest", "Constrained CUTEst", "Hessians", ["IPOPT", "POUNCE"]),
    ("netlib", "Rosenbrock under netlib", "Gradients", ["IPOPT", "IPOPT with Hessians"]),
    ("equalities", "Nonlinear equalities", "Gradients", ["IPOPT", "SLSQP", "trust-constr"]),
    ("hock-schittkowski", "Hock–Schittkowski", "Gradients", ["IPOPT", "SLSQP", "trust-constr"]),
    ("power-flow", "AC power flow", "Hessians", ["IPOPT"]),
    ("cops", "COPS", "Hessians", ["IPOPT"]),
    ("quadratic", "Maros–Mészáros QPs", "Hessians", ["IPOPT", "PIQP"]),
]

Results = dict[str, dict[str, Any]]
# The verdict and the seconds of one solver on each problem.
Runs = dict[str, tuple[str, float]]


def load(folder: Path = HERE / "results") -> Results:
    """The results of each suite, which must all be those of one solver."""
    results = {path.stem: json.loads(path.read_bytes()) for path in sorted(folder.glob("*.json"))}
    if len(commits := {result["commit"] for result in results.values()}) != 1:
        raise ValueError(f"the results must be of one commit, but are of {sorted(commits)}")
    return results


def render(results: Results) -> str:
    """The template, with each {{name}} replaced by the tables of that suite or by a summary."""
    first, days = next(iter(results.values())), sorted({r["date"] for r in results.values()})
    parts = {key: _tables(result) for key, result in results.items()}
    parts |= {"summary": summary(results), "commit": first["commit"], "machine": first["machine"]}
    parts["date"] = " and ".join(days)
    template = (HERE / "page.md").read_text(encoding="utf-8")
    if unmatched := {*parts} ^ {*PLACE.findall(template)}:
        raise ValueError(f"{sorted(unmatched)} need both a results file and a place in page.md")
    return PLACE.sub(lambda found: parts[found[1]], template)


def summary(results: Results) -> str:
    """lsqn, which is the first solver of each race, beside each peer."""
    rows = []
    for key, title, given, peers in RACES:
        ours, name = next(iter(results[key]["runs"].values())), title
        name += " (a sample)" * results[key]["quick"]
        for peer in peers:
            theirs = results[key]["runs"][peer]
            both = _solved(ours) & _solved(theirs)
            ratio = geometric_mean(theirs[problem][1] / ours[problem][1] for problem in both)
            speed = f"{max(ratio, 1 / ratio):.1f} times {'faster' if ratio > 1 else 'slower'}"
            speed = "level" if speed.startswith("1.0 ") else speed
            # Under Ax = b, a trial does not record what the solver has claimed.
            wrong = "-" if key == "netlib" else f"{_wrong(ours)} : {_wrong(theirs)}"
            solved = f"{len(_solved(ours))} : {len(_solved(theirs))} of {len(ours)}"
            rows.append([name, given, peer, solved, wrong, speed])
    header = ["Problems", "lsqn gets", "Peer", "Solved, lsqn : peer", "Rejected claims", "lsqn is"]
    return table(header, rows)


def draw_profiles(results: Results) -> None:
    """For each race, the share of problems that a solver solves within τ times the least time."""
    figure = Figure(figsize=(10, 11), layout="constrained")
    for k, (key, title, _, peers) in enumerate(RACES, 1):
        runs, axes = results[key]["runs"], figure.add_subplot((len(RACES) + 1) // 2, 2, k)
        shown = {"lsqn": next(iter(runs.values()))} | {peer: runs[peer] for peer in peers}
        times = np.array(
            [[t if v == "solved" else np.inf for v, t in own.values()] for own in shown.values()]
        )
        ratios = times / np.where(np.isfinite(times).any(axis=0), times.min(axis=0), 1.0)
        taus = np.geomspace(1, 1.5 * ratios[np.isfinite(ratios)].max(initial=2), 500)
        for solver, own, style in zip(shown, ratios, cycle(("-", "--", "-.", ":"))):
            shares = (own <= taus[:, None]).mean(axis=1)
            axes.semilogx(taus, shares, style, label=solver, drawstyle="steps-post", base=2)
        axes.set(title=title, xlabel="τ", ylabel="Share solved", xlim=(1, taus[-1]), ylim=(0, 1.02))
        axes.xaxis.set_major_formatter(LogFormatter(base=2))
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(PROFILES, dpi=80)


def _tables(result: dict[str, Any]) -> str:
    if not result["quick"]:
        return result["tables"]
    tables = result["tables"].split("\n\n")[0] if result["runs"] else result["tables"]
    return f"This is only the quick sample of the suite.\n\n{tables}"


def _solved(runs: Runs) -> set[str]:
    return {problem for problem, (verdict, _) in runs.items() if verdict == "solved"}


def _wrong(runs: Runs) -> int:
    return sum(verdict.startswith(("false", "inaccurate")) for verdict, _ in runs.values())


if __name__ == "__main__":
    PAGE.write_text(render(found := load()), encoding="utf-8")
    draw_profiles(found)
