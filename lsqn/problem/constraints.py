"""All constraints as one function c(x) with limits, and the way back to the user's objects."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from math import inf
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from lsqn.linalg.arrays import (
    DENSE_MAX_ORDER,
    Array,
    Indices,
    NotFiniteError,
    first_not_finite,
    not_finite,
)
from lsqn.linalg.backends.backend import Symbolic
from lsqn.linalg.communicator import Communicator
from lsqn.linalg.inner_product import InnerProduct
from lsqn.linalg.jacobian import Jacobian, over_ranks
from lsqn.linalg.projection import Projector
from lsqn.model.bounds import Box, Kept
from lsqn.model.linear_equality import LinearEquality
from lsqn.model.model import Model
from lsqn.model.rows import LinearRows
from lsqn.problem.iterate import Iterate
from lsqn.problem.nonlinear_constraint import Differenced, Nonlinear
from lsqn.problem.patterns import Copies, Stacks
from lsqn.problem.scaling import Scaling
from lsqn.problem.user_code import UserCode

# A message names this many violated constraints.
MOST_NAMED = 8

COUNTS = ("nfev", "njev", "nhev")

Block = LinearRows | Nonlinear


class Constraints:
    """The blocks of a model in one run, stacked in their order as `objects`, and its bounds.

    `solver` replaces the back end that the linear blocks ask for.
    """

    def __init__(self, model: Model, user: UserCode, solver: str | None = None) -> None:
        self.objects: list[Block] = [
            rows if isinstance(rows, LinearRows) else Nonlinear(rows, model, user)
            for rows in model.constraints
        ]
        self.box, self.has_bounds, self.n = model.bounds, model.has_bounds, model.n
        self.linear = [rows.equality for rows in model.linear]
        self.nonlinear = [o for o in self.objects if isinstance(o, Nonlinear)]
        self._solver, self._stack, self._model = solver, Stacks(model.n), model
        self._symbolic = model.cache.setdefault("symbolic", Symbolic())
        self.space, self.comm = model.space, model.space.comm
        self.has_inequalities = model.has_inequalities
        self.scaling = Scaling()

    @cached_property
    def bounds(self) -> Box:
        """`box`, with infinite bounds if there are none."""
        return self.box if len(self.box.lower) else Box(np.full(self.n, -inf), np.full(self.n, inf))

    @cached_property
    def solver(self) -> Any:
        """The back end that the linear objects ask for, unless the method needs another."""
        if self._solver is not None:
            return self._solver
        solvers = {equality.projection_solver for equality in self.linear} - {"auto"}
        several = len(self.linear) + len(self.nonlinear) > 1
        if several and not all(isinstance(solver, str) for solver in solvers):
            raise ValueError("an operator as solver needs all constraints in one LinearEquality")
        if len(solvers) > 1:
            raise ValueError(
                f"the constraints are factored together, but ask for {sorted(solvers)}"
            )
        return solvers.pop() if solvers else "auto"

    @property
    def can_be_refactored(self) -> bool:
        """Whether the back end works just as well when the columns are scaled."""
        direct = isinstance(self.solver, str) and self.solver not in ("lsqr", "amg")
        are_matrices = not any(isinstance(part.A, LinearOperator) for part in self.linear)
        return self.comm.all(direct and are_matrices)

    @cached_property
    def equality(self) -> LinearEquality | None:
        """All constraints as one A and b, if there are some and all are linear."""
        if self.nonlinear or not self.linear:
            return None
        if len(self.linear) == 1:
            return self.linear[0]
        return self.linear[0].stacked_on(self.linear[1:], self.solver)

    @cached_property
    def kept(self) -> Kept | None:
        """The linear inequalities that have `keep_feasible`, if there are any."""
        parts = [o for o in self.objects if isinstance(o, LinearRows) and np.count_nonzero(o.keep)]
        if not parts:
            return None
        A = sparse.vstack([sparse.csr_array(o.equality.A)[o.keep] for o in parts], format="csr")
        sides = ([o.limits.lower[o.keep] for o in parts], [o.limits.upper[o.keep] for o in parts])
        return Kept(over_ranks(Jacobian(A), self.comm), Box(*map(_join, sides)))

    @cached_property
    def kept_rows(self) -> Indices:
        """The places of the `kept` rows in c."""
        places = (
            span.start + np.flatnonzero(part.keep)
            for part, span in self.spans
            if isinstance(part, LinearRows) and self.kept is not None
        )
        return np.concatenate([np.zeros(0, np.intp), *places])

    def release_kept(self) -> None:
        """Treat the `kept` rows like any others."""
        vars(self).update(kept=None, kept_rows=np.zeros(0, np.intp))

    def room(self, x: Array) -> Box:
        """Where a step of finite differences from x may go."""
        return self.box if self.kept is None else self.kept.room(x, self.box, self.scaling.size)

    @cached_property
    def parts(self) -> list[Block]:
        """What is evaluated: the objects that constrain x, or `equality` in place of them all."""
        if len(self.linear) > 1 and self.equality is not None:
            return [LinearRows.of(self.equality)]
        return [o for o in self.objects if isinstance(o, Nonlinear) or o.active.size]

    @cached_property
    def targets(self) -> Array:
        """What c is measured from. This and `limits` need a first call of `values`."""
        return _join([part.targets for part in self.parts])

    @cached_property
    def target_sizes(self) -> Array:
        """The absolute values of the `targets`."""
        return np.abs(self.targets)

    @cached_property
    def limits(self) -> Box:
        """The limits of c."""
        boxes = [o.limits for o in self.objects]
        return Box(_join([box.lower for box in boxes]), _join([box.upper for box in boxes]))

    @cached_property
    def slack_rows(self) -> Indices:
        """The inequalities whose slacks this rank holds. The first rank holds them all."""
        return self.limits.limited[: 0 if self.comm.rank else None]

    @cached_property
    def box_with_slacks(self) -> Box:
        """The bounds of x, followed by the limits of the slacks."""
        x, c, rows = self.bounds, self.limits, self.slack_rows
        return Box(_join([x.lower, c.lower[rows]]), _join([x.upper, c.upper[rows]]))

    @cached_property
    def spans(self) -> list[tuple[Block, slice]]:
        """Each of the `parts`, with its place in c."""
        ends = pairwise(accumulate((len(part.active) for part in self.parts), initial=0))
        return list(zip(self.parts, (slice(*span) for span in ends), strict=True))

    def values(self, x: Array) -> Array:
        """c(x)."""
        if len(parts := self.parts) == self.comm.size == 1:
            return parts[0].values(x)
        return _join([values_of(part, x, self.comm) for part in parts])

    def jacobian(self, x: Array, c: Array) -> Any:
        """J(x), where c = c(x). Raises `NotFiniteError`."""
        blocks = []
        for evaluate in self._jacobians:
            with self.comm.sharing_errors():
                blocks.append(evaluate(x, c))
        return self._stack(blocks)

    @cached_property
    def is_small(self) -> bool:
        """Whether the matrices of this run are held as dense ones, however they are given."""
        size = self.n + sum(len(part.active) for part in self.parts)
        return size <= DENSE_MAX_ORDER and self.comm.size == 1 and self.solver == "auto"

    @cached_property
    def _jacobians(self) -> list[Callable[[Array, Array], Any]]:
        """For each of the `_blocks`, the function of x and c that gives its rows of J."""

        def of(block: Block | Differenced, span: slice) -> Callable[[Array, Array], Any]:
            if isinstance(block, Differenced):
                return lambda x, c: block.jacobian(x, c[span], self.room(x))
            if isinstance(block, Nonlinear):
                copy = Copies(block.checked_jacobian, self.is_small, self._known("jac", [block]))
                return lambda x, c: copy(block.call_jac(x))
            A = block.equality.A
            A = A.toarray() if self.is_small and sparse.issparse(A) else A
            return lambda x, c: A

        return [of(block, span) for block, span in self._blocks]

    @cached_property
    def _blocks(self) -> list[tuple[Block | Differenced, slice]]:
        """`spans`, with each run of constraints that lack a `jac` as one."""
        runs: list[tuple[list[Any], slice]] = []
        for part, span in self.spans:
            last = runs[-1][0][-1] if runs else None
            if (
                isinstance(last, Nonlinear)
                and isinstance(part, Nonlinear)
                and Differenced.can_join(last, part)
            ):
                runs[-1][0].append(part)
                runs[-1] = runs[-1][0], slice(runs[-1][1].start, span.stop)
            else:
                runs.append(([part], span))
        return [
            (
                run[0]
                if isinstance(run[0], LinearRows) or callable(run[0].jac)
                else Differenced(run, self.n, self.kept is None, self._known("pattern", run)),
                span,
            )
            for run, span in runs
        ]

    def _known(self, what: str, blocks: list[Nonlinear]) -> dict[Any, Any]:
        """What earlier runs have found of these blocks, with the same rows and fixed variables."""
        known = self._model.known(what, *(block.label for block in blocks))
        key = [self.box.fixed.tobytes(), *(block.active.tobytes() for block in blocks)]
        if known.get("key") != key:
            known.clear()
        known["key"] = key
        return known

    def factor(self, J: Any, inner: InnerProduct, rough: bool = False) -> Projector:
        """The projector of a matrix with the pattern of J. Raises `NotFiniteError`."""
        solver = "lsqr" if isinstance(J, LinearOperator) and self.nonlinear else self.solver
        projector = Projector(J, solver, inner, self._symbolic, rough)
        if not (projector.jacobian.scale > 0).all():
            raise NotFiniteError("the products of a constraint's jac must be finite")
        return projector

    def shortened(self, x: Array, step: Array) -> Array:
        """The step, cut to half of the way to any bound or kept limit."""
        if len(self.box.lower):
            step = np.clip(step, (self.box.lower - x) / 2, (self.box.upper - x) / 2)
        return step if self.kept is None else self.kept.part_allowed(x, step) * step

    def require_finite(self, c: Array, where: str) -> None:
        """Refuse a start at which c is not finite."""
        if (index := first_not_finite(c)) is not None:
            raise not_finite("the constraints", c[index], f"{where}, {self.name(np.array(index))}")

    def gradient_errors(self, v: Array) -> Iterator[tuple[str, Array]]:
        """The uncertainty of Jᵀv from each block of differences, by its worst function."""
        for block, span in self._blocks:
            if isinstance(block, Differenced) and block.errors is not None and len(v[span]):
                row = span.start + np.argmax(np.abs(v[span]) * block.errors.sum(axis=1))
                yield self.owner(int(row)).label, block.errors.T @ np.abs(v[span])

    def owner(self, row: int) -> Any:
        """The part that an entry of c belongs to."""
        return next(part for part, span in self.spans if row < span.stop)

    def split(self, multipliers: Array) -> list[Array]:
        """The multipliers of each object, and of the bounds last. Missing ones are zero."""
        places = [(o.size, o.active) for o in self.objects]
        if self.has_bounds:
            places.append((len(self.box.lower), np.concatenate([self.box.fixed, self.box.limited])))
        result, start = [], 0
        for size, active in places:
            own = multipliers[start : start + len(active)]
            result.append(np.zeros(size))
            result[-1][active[: len(own)]] = own
            start += len(active)
        return result

    def join(self, each: Sequence[Any]) -> tuple[Array, Array] | None:
        """The multipliers of c and of the bounds, from a `split`. None if it does not fit."""
        shapes = [(o.size,) for o in self.objects] + [(self.n,)] * self.has_bounds
        if [np.shape(part) for part in each] != shapes:
            return None
        parts = [np.nan_to_num(np.asarray(part, float)) for part in each]
        v = _join([part[o.active] for part, o in zip(parts, self.objects, strict=False)])
        return v, parts[-1] if self.has_bounds else np.zeros(self.n)

    def each_value(self, x: Array, c: Array) -> list[Array]:
        """The values of each object, with NaN where it has no limit, and x for the bounds."""
        spans, values = dict(self.spans) if self.nonlinear else {}, []
        for part in self.objects:
            values.append(np.full(part.size, np.nan))
            if isinstance(part, Nonlinear):
                values[-1][part.active] = c[spans[part]] + part.targets
            elif part.active.size or part.state is not None:
                values[-1][part.active] = self.space.columns_of(part).sum(part.matrix.times(x))
        return [*values, x] if self.has_bounds else values

    def counts(self) -> dict[str, list[int]]:
        """The calls of each object's functions. Linear rows and bounds take none."""
        parts = [*self.objects, *[None] * self.has_bounds]
        return {f"constr_{name}": [getattr(part, name, 0) for part in parts] for name in COUNTS}

    def name(self, which: Indices) -> str:
        """Entries of c, as the user numbers them."""
        own = np.concatenate([o.active for o in self.objects])[which]
        ends = np.cumsum([o.active.size for o in self.objects])
        owners, groups = np.searchsorted(ends, which, side="right"), []
        for k in np.unique(owners):
            numbers = np.sort(own[owners == k])
            group = f"row{'s' * (numbers.size > 1)} {', '.join(map(str, numbers))}"
            groups.append(group if len(self.objects) == 1 else f"{group} of constraint {k}")
        return "; ".join(groups)

    def name_function(self, row: int) -> str:
        """The function of an entry of c, with its row if it has several."""
        part = self.owner(row)
        if part.size == 1:
            return str(part.label)
        return self.name(np.array([row])) + " of the constraint" * (len(self.objects) == 1)

    def describe(self, point: Iterate) -> str:
        """A sentence that names the worst of the violated constraints."""
        which = point.violated()
        more = f" and {len(which) - MOST_NAMED} more" if len(which) > MOST_NAMED else ""
        names = self.name(which[:MOST_NAMED])
        return f"The violation is up to {point.violation:.3g}, in {names}{more}."


def values_of(part: Block, x: Array, comm: Communicator) -> Array:
    """The values of one block, less its targets. `comm` has the other columns of a linear one."""
    if comm.size == 1 or isinstance(part, Nonlinear):
        return part.values(x)
    return np.asarray(comm.sum(part.matrix.residual(x, 0.0 * part.targets)) - part.targets)


def _join(vectors: list[Array]) -> Array:
    return vectors[0] if len(vectors) == 1 else np.concatenate(vectors or [np.zeros(0)])
