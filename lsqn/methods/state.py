"""The whole state of a method, as one plain record."""

from dataclasses import dataclass, field
from math import inf, nan

from lsqn.linalg.arrays import Array
from lsqn.operators import LBFGS


@dataclass
class Drift:
    """How far rounding has led away from Ax = b, and when to measure it next."""

    errors: Array  # for each row in the store of B, its stand-in in `leakage`
    violation: float = 0.0  # as last measured
    path: float = 0.0  # the summed length of the steps since the last correction
    due_at_path: float = 0.0
    due_at_iteration: int = 0


@dataclass
class Progress:
    """The evidence that a method is stuck, or running away."""

    first: float = nan  # f at the start
    lowest: float = inf  # f
    mark: float = inf  # f when it last fell by more than its noise
    best_optimality: float = inf
    gained_at: int = 0  # the last iteration that improved either
    restarted_at: int = -1
    scale: float = 1.0  # the size of the first x
    reach: float = 0.0  # a bound on the size of x


@dataclass
class State:
    """The last accepted point, and all that the next iteration needs."""

    x: Array
    jac: Array  # without constraints, this is the gradient row in the store of B
    v: Array
    B: LBFGS
    drift: Drift
    fun: float = nan
    optimality: float = nan
    radius: float = nan
    step_norm: float = 0.0
    nit: int = 0
    progress: Progress = field(default_factory=Progress)
