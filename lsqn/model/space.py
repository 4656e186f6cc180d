"""The space of the variables: how many this process holds, their metric, and the other ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lsqn.linalg.arrays import Indices
from lsqn.linalg.communicator import SERIAL, Communicator, MPICommunicator
from lsqn.linalg.inner_product import InnerProduct, Metric
from lsqn.linalg.metric import as_metric, embedded
from lsqn.linalg.solvers import petsc

# The options of `minimize` that describe the space.
OPTIONS = ("metric", "comm")


@dataclass(frozen=True, eq=False)
class Space:
    """`metric` is None, the user's matrix or operator, or a `Metric` that has been prepared.

    A method learns of the metric and the ranks only through the `inner_product`. The factors of the
    metric are kept for the next solve.
    """

    n: int
    metric: Any = None
    comm: Communicator = SERIAL
    _prepared: dict[Any, list[Metric]] = field(default_factory=dict, init=False)

    @classmethod
    def from_options(cls, n: int, options: Any, x0: Any = None) -> "Space":
        """The space of n variables that the user's options describe. A `Vec` has its own ranks."""
        given = options if isinstance(options, Mapping) else {}
        comm = petsc.communicator(x0) if given.get("comm") is None else given["comm"]
        return cls(n, given.get("metric"), SERIAL if comm is None else MPICommunicator(comm))

    @property
    def uses_mpi(self) -> bool:
        """Whether the user has given a communicator, even one of a single rank."""
        return self.comm is not SERIAL

    @cached_property
    def total(self) -> int:
        """The number of variables on all ranks."""
        return int(self.comm.sum(self.n))

    def rows_of(self, block: Any) -> Communicator:
        """The ranks that divide the rows of a block. Only those of a state equation are divided."""
        return SERIAL if block.state is None else self.comm

    def columns_of(self, block: Any) -> Communicator:
        """The ranks over which the products with a block are summed."""
        return self.comm if block.state is None else SERIAL

    def inner_product(self, fixed: Indices, lump: bool = False) -> InnerProduct:
        """The inner product in which the `fixed` variables are not coupled to the others.

        `lump` lets a diagonal stand in for a mass matrix.
        """
        if self.metric is None or isinstance(self.metric, Metric):
            return InnerProduct(self.metric, self.comm)
        moving = [np.delete(np.arange(self.n), fixed)] if len(fixed) else []
        (metric,) = self._blocks(moving, [lump])
        return InnerProduct(embedded(metric, moving[0], self.n) if moving else metric, self.comm)

    def split(
        self, state: Indices, free: Indices, fixed: Indices, lump: bool
    ) -> tuple[Metric | None, "Space"]:
        """The metric on a state, and the space of the `free` variables. `fixed` indexes those."""
        if self.metric is None:
            return None, Space(len(free), None, self.comm)
        moving = np.delete(np.arange(len(free)), fixed)
        on_state, on_free = self._blocks([state, free[moving]], [True, lump])
        on_free = embedded(on_free, moving, len(free)) if len(fixed) else on_free
        # The few solves on the state need no factors, so they take the user's own matrix.
        return on_state.consistent or on_state, Space(len(free), on_free, self.comm)

    def _blocks(self, groups: list[Indices], lump: list[bool]) -> list[Metric]:
        key = (*(group.tobytes() for group in groups), *lump)
        if self.comm.any(key not in self._prepared):
            self._prepared.clear()
            self._prepared[key] = as_metric(self.metric, self.n, *groups, comm=self.comm, lump=lump)
        return self._prepared[key]
