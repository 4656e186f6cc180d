"""The options of the methods, and their checks."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any, ClassVar

from lsqn.operators._curvature import Curvature
from lsqn.operators._updates import UPDATES
from lsqn.subproblems._cdt.solve import SOLVERS
from lsqn.subproblems._horizontal import HORIZONTAL
from lsqn.subproblems._vertical import VERTICAL


@dataclass(frozen=True)
class Options:
    """See docs/interface.md. None leaves a choice to the method."""

    MOST: ClassVar[int] = 1000  # of `memory`: an active trust region costs its cube

    gtol: float = 1e-6
    ctol: float = 1e-8
    maxiter: float = 100_000
    maxfun: float = inf
    maxtime: float = inf
    memory: int | None = None
    initial_radius: float | None = None
    disp: bool | str = False
    metric: Any = None
    checkpoint: Any = None
    warm_start: Any = None
    comm: Any = None

    @property
    def earlier_pairs(self) -> Curvature | tuple[()]:
        """Those of `warm_start`."""
        return () if self.warm_start is None else self.warm_start["curvature"] or ()

    def __post_init__(self) -> None:
        for name in ("gtol", "ctol", "maxtime"):
            _check(name, getattr(self, name), "a number that is not negative", lambda x: x >= 0)
        _check("maxiter", self.maxiter, "a whole number, at least 0", lambda x: _whole(x, 0))
        _check("maxfun", self.maxfun, "a whole number, at least 1", lambda x: _whole(x, 1))
        if self.memory is not None:
            expected = f"a whole number from 1 to {self.MOST}"
            _check("memory", self.memory, expected, lambda x: _whole(x, 1) and x <= self.MOST)
        if self.initial_radius is not None:
            expected = "a positive, finite number"
            _check("initial_radius", self.initial_radius, expected, lambda x: 0 < x < inf)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path, but is {type(self.checkpoint).__name__}")
        if self.warm_start is not None and not (
            isinstance(self.warm_start, Mapping) and "curvature" in self.warm_start
        ):
            raise TypeError("warm_start must be an earlier result of lsqn.minimize")
        if isinstance(self.disp, str) and self.disp != "bar":
            raise ValueError(f"disp must be True, False or 'bar', but is {self.disp!r}")


@dataclass(frozen=True)
class ByrdOmojokunOptions(Options):
    """How the two parts of a step are computed."""

    vertical: str = "auto"
    horizontal: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        _choose("vertical", self.vertical, VERTICAL)
        _choose("horizontal", self.horizontal, HORIZONTAL)


@dataclass(frozen=True)
class SubspaceOptions(Options):
    """The quasi-Newton matrix of the subspace methods. `memory` caps its basis."""

    MOST: ClassVar[int] = 20_000

    subspace: bool = True
    update: str = "bfgs"
    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        _choose("subspace", self.subspace, (True, False))
        _choose("update", self.update, UPDATES)
        _check("theta", self.theta, "a finite number", lambda x: abs(x) < inf)


@dataclass(frozen=True)
class WangYuanOptions(SubspaceOptions):
    """What turns Algorithm 2 into Algorithm 3."""

    lingering: bool = True
    reinitialization: str = "r6"

    def __post_init__(self) -> None:
        super().__post_init__()
        _choose("lingering", self.lingering, (True, False))
        _choose("reinitialization", self.reinitialization, tuple(f"r{k}" for k in range(7)))


@dataclass(frozen=True)
class PowellYuanOptions(SubspaceOptions):
    """With the solver of the subproblem."""

    cdt: str = "zhang"

    def __post_init__(self) -> None:
        super().__post_init__()
        _choose("update", self.update, ("bfgs", "psb", "broyden"))
        _choose("cdt", self.cdt, tuple(SOLVERS))


def _whole(value: float, least: int) -> bool:
    return value >= least and (value == inf or value == int(value))


def _choose(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but is {value!r}")


def _check(name: str, value: Any, expected: str, holds: Any) -> None:
    if not isinstance(value, Real) or not holds(value):
        raise ValueError(f"{name} must be {expected}, but is {value!r}")
