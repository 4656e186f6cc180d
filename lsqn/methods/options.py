"""The options of the methods, and their checks."""

from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

from lsqn.subproblems._horizontal import HORIZONTAL
from lsqn.subproblems._vertical import VERTICAL


@dataclass(frozen=True)
class Options:
    """See docs/interface.md. None leaves a choice to the method."""

    gtol: float = 1e-6
    ctol: float = 1e-8
    maxiter: float = 100_000
    maxfun: float = inf
    maxtime: float = inf
    memory: int | None = None
    initial_radius: float | None = None
    disp: bool | str = False

    def __post_init__(self) -> None:
        for name in ("gtol", "ctol", "maxtime"):
            _check(name, getattr(self, name), "a number that is not negative", lambda x: x >= 0)
        _check("maxiter", self.maxiter, "a whole number, at least 0", lambda x: _whole(x, 0))
        _check("maxfun", self.maxfun, "a whole number, at least 1", lambda x: _whole(x, 1))
        if self.memory is not None:
            expected = f"a whole number from 1 to {MAX_MEMORY}"
            _check("memory", self.memory, expected, lambda x: _whole(x, 1) and x <= MAX_MEMORY)
        if self.initial_radius is not None:
            expected = "a positive, finite number"
            _check("initial_radius", self.initial_radius, expected, lambda x: 0 < x < inf)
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


# An active trust region costs the cube of the memory.
MAX_MEMORY = 1000


def _whole(value: float, least: int) -> bool:
    return value >= least and (value == inf or value == int(value))


def _choose(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, but is {value!r}")


def _check(name: str, value: Any, expected: str, holds: Any) -> None:
    if not isinstance(value, Real) or not holds(value):
        raise ValueError(f"{name} must be {expected}, but is {value!r}")
