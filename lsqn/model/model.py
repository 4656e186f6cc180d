"""A problem as the user gave it. It is in the user's units, and no run changes its data."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from lsqn.linalg.arrays import Array, Indices
from lsqn.model.bounds import UNBOUNDED, Box
from lsqn.model.rows import LinearRows, NonlinearRows, Rows
from lsqn.model.space import Space

# The schemes of finite differences that may stand in the place of a `jac`.
SCHEMES = ("2-point", "3-point", "cs")


@dataclass(frozen=True)
class Factors:
    """IPOPT's scaling factors: on f, on each variable and on each row. One may stand for all."""

    objective: float = 1.0
    variables: Any = 1.0
    rows: Any = 1.0

    @property
    def transforms(self) -> bool:
        """Whether the factors change more than the tolerance for f."""
        if self is UNSCALED:
            return False
        return bool(self.objective < 0 or np.any(self.variables != 1) or np.any(self.rows != 1))


UNSCALED = Factors()


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize `fun`(x, *args) within the `bounds`, subject to the blocks of `constraints`.

    Second derivatives come in one of two ways. As in SciPy, f has `hess` or `hessp`, and each block
    its own `hess`. Or, as in a modelling tool, ``lagrangian_hess(x, v, weight, *args)`` gives the
    Hessian of weight · f + vᵀc in one call, where v has an entry for every row of every block.
    """

    space: Space
    fun: Any  # a function, or the `Objective` that the elimination of a state has made
    jac: Any  # a function, a scheme of differences, or True if `fun` returns the gradient too
    args: tuple[Any, ...] = ()  # the parameters
    bounds: Box = UNBOUNDED
    constraints: tuple[Rows, ...] = ()
    hess: Any = None
    hessp: Any = None
    lagrangian_hess: Any = None
    kept_bounds: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # `keep_feasible`
    factors: Factors = UNSCALED
    # What runs have found out about the patterns. Copies with other data share it.
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        """The number of variables that this process holds."""
        return self.space.n

    @property
    def linear(self) -> list[LinearRows]:
        """The linear blocks that have a row with a limit, here or on another rank."""
        blocks = (r for r in self.constraints if isinstance(r, LinearRows))
        return [r for r in blocks if len(r.active) or self.space.rows_of(r).size > 1]

    @property
    def nonlinear(self) -> list[NonlinearRows]:
        """The nonlinear blocks."""
        return [rows for rows in self.constraints if isinstance(rows, NonlinearRows)]

    @property
    def has_bounds(self) -> bool:
        """Whether bounds were given, even infinite ones. A result then has their multipliers."""
        return self.bounds is not UNBOUNDED

    @cached_property
    def has_inequalities(self) -> bool:
        """Whether any row or variable has room between its limits, on any rank."""
        boxes = (self.bounds, *(rows.limits for rows in self.constraints))
        return self.space.comm.any(any(len(box.limited) for box in boxes))

    @cached_property
    def has_fixed(self) -> bool:
        """Whether any variable has equal bounds."""
        return self.space.comm.any(len(self.bounds.fixed))

    @cached_property
    def has_hessian(self) -> bool:
        """Whether there are second derivatives."""
        return any(f is not None for f in (self.hess, self.hessp, self.lagrangian_hess))

    def known(self, *key: Any) -> dict[Any, Any]:
        """The part of the `cache` that has this key."""
        part: dict[Any, Any] = self.cache.setdefault(key, {})
        return part

    def args_of(self, rows: NonlinearRows) -> tuple[Any, ...]:
        """The further arguments of a block's `fun` and `jac`."""
        return self.args if rows.args is None else rows.args


class Transformation(Protocol):
    """A map from a given model to an equivalent `model`, with the way back.

    Multipliers are lists as in a result: an array for each block, and those of any bounds last.
    """

    model: Model

    def start(self, x: Array) -> Array:
        """A point of the given model, as one of the new model."""

    def multipliers(self, v: list[Array]) -> list[Array]:
        """Multipliers of the given model, as those of the new model."""

    def restore_point(self, x: Array) -> Array:
        """An accepted point of the new model, as one of the given model."""

    def restore(self, result: OptimizeResult) -> None:
        """Turn a result for the new model into one for the given model, in place."""
