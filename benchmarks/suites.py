"""Which solvers meet which problems, under which limits."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path

from benchmarks import cutest
from lsqn import gallery

CONSTRAINED = ("ltr-sc", "ltr-l2", "IPOPT", "trust-constr")


@dataclass(frozen=True)
class Suite:
    """`names` lists the problems, and `load` makes one. Quick mode takes every `stride`-th."""

    title: str
    names: Callable[[], list[str]]
    load: Callable[[str], gallery.Problem]
    stride: int
    solvers: tuple[str, ...] = CONSTRAINED
    seconds: float = 6.0
    evaluations: float = inf
    note: Callable[[], str] = str


def _netlib_names() -> list[str]:
    """Those in LSQN_NETLIB_DIR, or the whole collection by download."""
    folder, names = os.environ.get("LSQN_NETLIB_DIR"), gallery.netlib_names()
    return [name for name in names if not folder or Path(folder, f"{name}.mps.gz").exists()]


def _missing_from_table_2() -> str:
    missing = sorted({*cutest.TABLE_2} - {*cutest.table_2_names()})
    return f"Not available: {', '.join(missing) or 'none'}."


SUITES = {
    "experiment-1": Suite(
        "Experiment I: dense quadratics",
        lambda: [str(n) for n in range(1000, 2001, 100)],
        lambda n: gallery.experiment_1(int(n)),
        stride=11,
        seconds=10.0,
    ),
    "experiment-2": Suite(
        "Experiment II: large quadratics",
        lambda: [str(10**power) for power in (4, 5, 6, 7)],
        lambda n: gallery.experiment_2(int(n)),
        stride=4,
        seconds=15.0,
    ),
    "netlib": Suite("Experiment III: netlib", _netlib_names, gallery.netlib, stride=12),
    "experiment-4": Suite(
        "Experiment IV: CUTEst objectives under ten rows",
        cutest.table_2_names,
        cutest.experiment_4,
        stride=15,
        seconds=2.0,
        note=_missing_from_table_2,
    ),
    "unconstrained": Suite(
        "Small unconstrained CUTEst problems",
        cutest.small_names,
        cutest.small,
        stride=20,
        solvers=("ltr-sc", "ltr-l2", "L-BFGS-B"),
        seconds=1.0,
        evaluations=3000,
    ),
}
