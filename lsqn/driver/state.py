"""The whole state of a method, as one plain record."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from math import inf, nan
from typing import ClassVar

from lsqn.linalg.arrays import Array, empty
from lsqn.operators import LBFGS, SubspaceMatrix


@dataclass
class Drift:
    """How far rounding has led away from Ax = b, and when to measure it next."""

    errors: Array  # for each row in the store of B, its stand-in in `leakage`
    path: float = 0.0  # the summed length of the steps since the last correction
    due_at_path: float = 0.0
    due_at_iteration: int = 0

    SAVED: ClassVar[Mapping[str, str]] = {
        "drift.errors": "errors",
        "drift.path": "path",
        "drift.due_at_path": "due_at_path",
        "drift.due_at_iteration": "due_at_iteration",
    }


@dataclass
class Progress:
    """The evidence that a method is stuck, or running away."""

    first: float = nan  # f at the start
    lowest: float = inf  # f
    mark: float = inf  # f when it last fell by more than its noise
    best_optimality: float = inf
    gained_at: int = 0  # the last iteration that improved either
    closer_at: int = 0  # the last that improved the optimality
    restarted_at: int = -1
    scale: float = 1.0  # the size of the first x
    reach: float = 0.0  # a bound on the size of x


@dataclass
class State:
    """The last accepted point. Each kind of method adds what its next iteration needs."""

    x: Array
    jac: Array
    v: Array
    _: KW_ONLY
    fun: float = nan
    optimality: float = nan
    violation: float = 0.0  # as last measured
    complementarity: float = 0.0
    radius: float = nan
    step_norm: float = 0.0
    nit: int = 0
    progress: Progress = field(default_factory=Progress)
    c: Array = field(default_factory=empty)
    least_infeasibility: float = inf  # when it last fell markedly
    unblocked_at: int = 0
    restored: float = inf  # the infeasibility after the last restoration
    excused: Array | float = inf  # the most violation in each row that rounding can excuse

    SAVED: ClassVar[Mapping[str, str]] = {
        "state.x": "x",
        "state.jac": "jac",
        "state.v": "v",
        "state.c": "c",
        "state.fun": "fun",
        "state.optimality": "optimality",
        "state.violation": "violation",
        "state.complementarity": "complementarity",
        "state.radius": "radius",
        "state.step_norm": "step_norm",
        "state.nit": "nit",
        "progress.first_fun": "progress.first",
        "progress.lowest_fun": "progress.lowest",
        "progress.reference_fun": "progress.mark",
        "progress.best_optimality": "progress.best_optimality",
        "progress.gained_at": "progress.gained_at",
        "progress.closer_at": "progress.closer_at",
        "progress.restarted_at": "progress.restarted_at",
        "progress.first_size": "progress.scale",
        "progress.size_bound": "progress.reach",
        "progress.least_infeasibility": "least_infeasibility",
        "progress.unblocked_at": "unblocked_at",
        "progress.restored": "restored",
        "progress.allowance": "excused",
    }


@dataclass
class FeasibleState(State):
    """Of a method that stays on Ax = b. Without constraints, `jac` is a row in the store of B."""

    B: LBFGS
    drift: Drift


@dataclass
class LoopState(State):
    """Of a method that is free to leave the constraints."""


@dataclass
class ConstrainedState(LoopState):
    """Of such a method for equalities."""

    projected: Array = field(default_factory=empty)  # ∇f + Jᵀv
    blocked: bool = False  # whether the last step could not even halve the linearized ‖c‖
    ceiling: float = inf  # on ‖c‖ at a trial point
    level: Array | float = 0.0  # where c is held; see `degeneracy`
    longest: Array | float = 0.0  # the greatest length of each row of J so far

    SAVED: ClassVar[Mapping[str, str]] = {
        **State.SAVED,
        "equality.gradient": "projected",
        "equality.ceiling": "ceiling",
        "equality.level": "level",
        "equality.longest_rows": "longest",
    }


@dataclass
class SubspaceState(ConstrainedState):
    """Of the two methods that keep a `SubspaceMatrix`."""

    _: KW_ONLY
    B: SubspaceMatrix
    pairs: int = 0  # the steps that have set σ since the last restart
    gradient: Array = field(default_factory=empty)  # in the basis of B
    grown: bool = False  # whether the last gradient added a direction
    penalty: float = 0.0


class WangYuanState(SubspaceState):
    SAVED: ClassVar[Mapping[str, str]] = {
        **ConstrainedState.SAVED,
        "wang_yuan.gradient": "gradient",
        "wang_yuan.grown": "grown",
        "wang_yuan.pairs": "pairs",
    }


class PowellYuanState(SubspaceState):
    SAVED: ClassVar[Mapping[str, str]] = {
        **ConstrainedState.SAVED,
        "powell_yuan.penalty": "penalty",
        "powell_yuan.pairs": "pairs",
    }
