"""Which solvers meet which problems, under which limits."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path

from benchmarks import objectives, peer_settings, s2mpj
from benchmarks.nonlinear_solvers import SOLVERS, Settings
from lsqn import gallery

PEERS = ("IPOPT", "POUNCE")
EXACT = ("lsqn with Hessians", "IPOPT with Hessians")
CONSTRAINED = ("ltr-sc", "ltr-l2", *PEERS, "trust-constr")

# The periods that make about 10⁵ variables.
DTOC = {"dtoc5": 50_000, "dtoc4": 33_334, "dtoc3": 33_334}


@dataclass(frozen=True)
class Suite:
    """`names` lists the problems, and `load` makes one. Quick mode takes every `stride`-th."""

    title: str
    names: Callable[[], list[str]]
    load: Callable[[str], gallery.Problem | gallery.NonlinearProblem]
    stride: int
    solvers: tuple[str, ...] = CONSTRAINED
    seconds: float = 6.0
    evaluations: float = inf
    note: Callable[[], str] = str
    settings: Settings = field(default_factory=Settings)  # for nonlinear problems


def _netlib_names() -> list[str]:
    """Those in LSQN_NETLIB_DIR, or the whole collection by download."""
    folder, names = os.environ.get("LSQN_NETLIB_DIR"), gallery.netlib_names()
    return [name for name in names if not folder or Path(folder, f"{name}.mps.gz").exists()]


def _missing_from_table_2() -> str:
    missing = sorted({*objectives.TABLE_2} - {*objectives.table_2_names()})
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
    "netlib": Suite(
        "Experiment III: netlib",
        _netlib_names,
        gallery.netlib,
        stride=12,
        solvers=(*CONSTRAINED, "IPOPT with Hessians"),
    ),
    "experiment-4": Suite(
        "Experiment IV: CUTEst objectives under ten rows",
        objectives.table_2_names,
        objectives.experiment_4,
        stride=15,
        seconds=2.0,
        note=_missing_from_table_2,
    ),
    "unconstrained": Suite(
        "Small unconstrained CUTEst problems",
        objectives.small_names,
        objectives.small,
        stride=20,
        solvers=("ltr-sc", "ltr-l2", "subspace", "L-BFGS-B"),
        seconds=1.0,
        evaluations=3000,
    ),
    "equalities": Suite(
        "CUTEst problems with equality constraints",
        s2mpj.equality_names,
        s2mpj.load,
        stride=9,
        solvers=("byrd-omojokun", "powell-yuan", *PEERS, "SLSQP", "trust-constr", *EXACT),
        seconds=10.0,
    ),
    "perturbed": Suite(
        "The same from distant starts",
        s2mpj.perturbed_names,
        s2mpj.load_perturbed,
        stride=25,
        solvers=("byrd-omojokun", *PEERS),
        seconds=3.0,
    ),
    "steps": Suite(
        "The options of the Byrd–Omojokun step",
        s2mpj.equality_names,
        s2mpj.load,
        stride=25,
        solvers=(
            "byrd-omojokun",
            *(s for s in SOLVERS if s.startswith(("vertical", "horizontal"))),
        ),
        seconds=2.0,
    ),
    "dtoc": Suite(
        "Discrete-time optimal control with 100,000 variables",
        lambda: list(DTOC),
        lambda name: getattr(gallery, name)(DTOC[name]),
        stride=4,
        solvers=("byrd-omojokun", *PEERS, *EXACT),
        seconds=60.0,
        settings=Settings(gtol=1e-9),
    ),
    "small-bounds": Suite(
        "CUTEst problems with bounds alone",
        s2mpj.bounded_names,
        s2mpj.load_bounded,
        stride=20,
        solvers=("active-set", "interior", "L-BFGS-B"),
        seconds=90.0,  # one evaluation of some data fits takes a second
    ),
    "hock-schittkowski": Suite(
        "Hock–Schittkowski problems with bounds or inequalities",
        s2mpj.hock_schittkowski_names,
        s2mpj.load,
        stride=12,
        solvers=("interior", *PEERS, "SLSQP", "trust-constr", *EXACT),
        seconds=10.0,
        settings=Settings(ipopt=peer_settings.ADAPTIVE_MU),
    ),
    "allocation": Suite(
        "Allocation with x ≥ 0 and Ax = b",
        lambda: ["10000", "100000"],
        lambda n: gallery.allocation(int(n)),
        stride=2,
        solvers=("interior", *PEERS, *EXACT),
        seconds=120.0,
    ),
}
