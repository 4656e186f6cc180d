"""A checked problem as a method gets it, and the method as `minimize` gets it back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from lsqn.driver.monitor import Monitor
from lsqn.driver.options import Options
from lsqn.driver.state import State
from lsqn.linalg.arrays import Array
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.metric import as_metric, embedded
from lsqn.operators import LBFGS, SubspaceMatrix
from lsqn.problem.constraints import Constraints
from lsqn.problem.objective import DistributedObjective, Objective


class Given(NamedTuple):
    """The objective's functions, as the user gave them."""

    fun: Any
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any


@dataclass(frozen=True)
class Task:
    """The checked arguments of `minimize`."""

    x0: Array
    args: tuple[Any, ...]
    objective: Objective
    hess: Any
    hessp: Any
    constraints: Constraints
    options: Options
    monitor: Monitor

    def __post_init__(self) -> None:
        pairs, n = self.options.earlier_pairs, len(self.x0)
        if pairs and (size := pairs.rows.shape[1]) != n:
            raise ValueError(
                f"warm_start has {size} variables, but this run has {n}, apart from any state"
            )

    @property
    def inner(self) -> InnerProduct:
        """Where the variables live."""
        return self.objective.inner

    @property
    def has_hessian(self) -> bool:
        """SciPy's `BFGS()` and "2-point" are not callable: they only say that there is none."""
        return callable(self.hess) or callable(self.hessp)


class Run(NamedTuple):
    """A method that is ready to run.

    `measures` gives the optimality and the violation of `state`, from its x and v. `stored` names
    what else a checkpoint must hold. `raw` says that `state.jac` is ∇f, and not M⁻¹∇f.
    """

    state: State
    run: Callable[[], NoReturn]
    measures: Callable[[], tuple[float, float]]
    B: LBFGS | SubspaceMatrix | None
    stored: list[Any]
    raw: bool = False


def prepare(
    given: Given,
    x0: Array,
    system: Constraints,
    options: Options,
    comm: Communicator,
    started: float,
) -> Task:
    """The problem in all its variables."""
    n, fixed, metric = len(x0), system.box.fixed, None
    if options.metric is not None and len(fixed):
        free = np.delete(np.arange(n), fixed)
        metric = embedded(as_metric(options.metric, n, free)[0], free, n)
    elif options.metric is not None:
        metric = as_metric(options.metric, n, comm=comm)[0]
    kind = Objective if comm.size == 1 else DistributedObjective
    objective = kind(
        given.fun, given.jac, given.args, n, options, system.box, InnerProduct(metric, comm)
    )
    monitor = Monitor(objective, options, started)
    return Task(x0, given.args, objective, given.hess, given.hessp, system, options, monitor)
