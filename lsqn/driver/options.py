"""The options that all methods share. A method with more of them extends the record."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any, ClassVar

from lsqn.kkt.sparse_inverse import Structure
from lsqn.linalg.arrays import Array
from lsqn.operators._curvature import Curvature

CTOL = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """What a run has found out about its problem: the scales, and the analysis of its matrix."""

    n: int  # the variables that the method saw
    scales: Array | None
    structure: Structure | None
    penalties: Sequence[Mapping[str, Any]] = ()  # of an augmented Lagrangian
    size: float = 1.0  # of a scaled variable

    @property
    def typical(self) -> Array | float:
        """The typical size of each variable."""
        return self.size if self.scales is None else self.size * self.scales

    def __repr__(self) -> str:
        return "<scales and analysis for warm_start>"


def multipliers_alone(v: Sequence[Array], setup: Setup | None = None) -> dict[str, Any]:
    """A `warm_start` from the multipliers that a user gives, and perhaps an earlier set-up."""
    return {"curvature": None, "success": True, "v": v, "setup": setup}


@dataclass(frozen=True)
class Options:
    """The options that `minimize` describes. None leaves a choice to the method."""

    MOST_MEMORY: ClassVar[int] = 1000  # an active trust region costs its cube

    gtol: float | None = None
    ctol: float | None = None
    maxiter: float = 100_000
    maxfun: float = inf
    maxtime: float = inf
    memory: int | None = None
    initial_radius: float | None = None
    disp: bool | str = False
    preconditioner: Any = None
    checkpoint: Any = None
    warm_start: Any = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    return_all: bool = False
    kkt: str = "auto"
    compiled: bool | None = None

    @property
    def most_violation(self) -> float:
        """`ctol`, or its default."""
        return CTOL if self.ctol is None else self.ctol

    @property
    def projection_solver(self) -> str | None:
        """The back end that the method's steps need, in place of the constraints' own."""
        return None

    @property
    def earlier_pairs(self) -> Curvature | tuple[()]:
        """The secant pairs of `warm_start`."""
        return () if self.warm_start is None else self.warm_start.get("curvature") or ()

    def earlier_setup(self, n: int) -> Setup | None:
        """The set-up of `warm_start`, if it had n variables too."""
        setup = None if self.warm_start is None else self.warm_start.get("setup")
        return setup if isinstance(setup, Setup) and setup.n == n else None

    def __post_init__(self) -> None:
        for name in (
            "maxtime",
            *(key for key in ("ctol", "gtol") if getattr(self, key) is not None),
        ):
            self.require_number(name, "a number that is not negative", lambda x: x >= 0)
        self.require_number("maxiter", "a whole number, at least 0", lambda x: _whole(x, 0))
        self.require_number("maxfun", "a whole number, at least 1", lambda x: _whole(x, 1))
        self.require_choice("kkt", ("auto", "ldl", "cg"))
        self.require_choice("compiled", (None, True, False))
        if self.memory is not None:
            expected = f"a whole number from 1 to {(most := self.MOST_MEMORY)}"
            self.require_number("memory", expected, lambda x: _whole(x, 1) and x <= most)
        if self.initial_radius is not None:
            expected = "a positive, finite number"
            self.require_number("initial_radius", expected, lambda x: 0 < x < inf)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path, but is {type(self.checkpoint).__name__}")
        if self.warm_start is not None and not (
            isinstance(self.warm_start, Mapping) and {"curvature", "history"} & {*self.warm_start}
        ):
            raise TypeError("warm_start must be an earlier result of lsqn.minimize")
        if isinstance(self.disp, str) and self.disp != "bar":
            raise ValueError(f"disp must be True, False or 'bar', but is {self.disp!r}")

    def require_choice(self, name: str, choices: tuple[Any, ...]) -> None:
        """Refuse an option that is not one of the `choices`."""
        if not isinstance(value := getattr(self, name), Hashable) or value not in choices:
            raise ValueError(f"{name} must be one of {choices}, but is {value!r}")

    def require_number(self, name: str, expected: str, holds: Callable[[Any], Any]) -> None:
        """Refuse an option that is not a real number which `holds`. `expected` says so in words."""
        if not isinstance(value := getattr(self, name), Real) or not holds(value):
            raise ValueError(f"{name} must be {expected}, but is {value!r}")


def _whole(value: float, least: int) -> bool:
    return value >= least and (value == inf or value == int(value))
