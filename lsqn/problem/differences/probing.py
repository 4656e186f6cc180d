"""Differences of a large constraint on a pattern that is found by probing, and checked."""

from itertools import count

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices
from lsqn.model.bounds import Box
from lsqn.problem.differences import schemes
from lsqn.problem.differences.jacobian import TARGET_ERROR, Differences, Entries, Task
from lsqn.problem.differences.schemes import EXTRAPOLATED, Differentiable

# Up to this many variables, a call for each costs no more than the search for a pattern.
DENSE_MAX_VARIABLES = 150

# A probe moves a variable by up to this part of its size.
PROBE_STEP = 1e-2

# A row responds to a probe if it changes by more than this many rounding errors.
ROUNDING_ERRORS = 16.0

# Along a random step, the Jacobian has to predict each row to within this many known errors,
KNOWN_ERRORS = 10.0
# and this power of the precision, of its terms. Plain quotients do not know their errors.
AGREEMENT = {"2-point": 0.25, "3-point": 0.4, "cs": 0.7, EXTRAPOLATED: 0.7}


class ProbingDifferences(Differences):
    """Differences on a pattern that grows whenever it fails to explain the function.

    A dense row takes a call for each of its entries. If it is linear, it takes them only once.
    """

    def __init__(self, owner: Differentiable, shape: tuple[int, int], box: Box) -> None:
        super().__init__(owner, shape[1], box, sparse.csc_array(shape, dtype=bool))
        self._fixed, self._has_searched = box.fixed, False
        self._linear = Entries(*np.zeros((2, 0), np.intp), *np.zeros((3, 0)))
        self._seeds = count(3)  # the search has those below

    def __call__(self, task: Task) -> Entries:
        """The derivative."""
        if not self._has_searched:
            self._grow(self._moved(task), np.arange(len(task.values)), may_be_linear=True)
            self._has_searched = True
        return self._pattern.checked(
            lambda: self._entries(task),
            lambda found: self._unexplained(task, found),
            lambda rows: self._grow(task, rows, may_be_linear=False),
        )

    def _entries(self, task: Task) -> Entries:
        found = super().__call__(task)
        return found if self._pattern.matrix is None else found.joined(self._linear)

    def _unexplained(self, task: Task, found: Entries) -> Indices:
        """The rows whose slope along a random step is not what their entries predict."""
        (fun, x, values, noise, box, _), owner = task, self._owner
        # Two columns of one group whose shares agree by chance hide each other, so they vary.
        step, levels = self._steps(task, owner.sizes, self._shares(len(x), next(self._seeds)))
        line = schemes.Lines(fun, len(values), x, step, [slice(None)], box)
        (slopes,), (errors,) = schemes.slopes(
            owner.scheme, line, values, noise, TARGET_ERROR * noise, levels, owner.precision
        )
        changes, m = found.values * step[found.columns], len(values)
        predicted, terms = (np.bincount(found.rows, w, m) for w in (changes, np.abs(changes)))
        errors = errors + np.bincount(found.rows, found.errors * np.abs(step[found.columns]), m)
        if owner.is_differenced:  # each entry has brought its own rounding error
            errors += noise * np.sqrt(1 + np.bincount(found.rows, minlength=m))
        allowed = KNOWN_ERRORS * errors + owner.precision ** AGREEMENT[owner.scheme] * terms
        return np.flatnonzero(np.abs(slopes - predicted) > allowed)

    def _moved(self, task: Task) -> Task:
        """The task at a random point nearby. At zero, products would hide their factors."""
        x = task.x + self._probe_steps(task, 1)
        values = task.fun(x.copy())
        return task._replace(x=x, values=values) if np.isfinite(values).all() else task

    def _grow(self, task: Task, rows: Indices, may_be_linear: bool) -> None:
        """Add the entries that these rows have at the point of the task."""
        step, free = self._probe_steps(task, 2), self._pattern.columns

        def change(columns: Indices, part: float = 1.0) -> Array:
            x = task.x.copy()
            x[columns] += part * step[columns]
            return np.asarray(task.fun(x) - task.values)

        whole = change(free)
        terms = np.abs(task.values) + np.nan_to_num(np.abs(whole), posinf=0.0) / PROBE_STEP
        noise = ROUNDING_ERRORS * np.maximum(self._owner.precision * terms, task.noise)
        dense, columns = self._pattern.search(rows, change, noise)
        if len(dense):
            is_linear = may_be_linear & (np.abs(whole - 2 * change(free, 0.5)) <= noise)
            if not is_linear[dense].all() and 2 * len(columns) > len(free):
                self._pattern.replace(None)
                return
            each = [
                sparse.coo_array(_above(change(j), noise)[None, dense]) for j in columns[:, None]
            ]
            places, within = (entries := sparse.vstack(each).tocoo()).coords
            own, j = dense[within], columns[places]
            swept = Entries(own, j, entries.data / step[j], noise[own] / abs(step[j]), step[j])
            self._linear = self._linear.joined(swept.select(is_linear[own]))
            self._pattern.add(*swept.select(~is_linear[own])[:2])
        if not may_be_linear:
            self._linear = self._linear.select(~np.isin(self._linear.rows, rows))

    def _probe_steps(self, task: Task, seed: int) -> Array:
        """Random steps that stay inside the bounds."""
        x = task.x
        longest = task.box.inward(x, PROBE_STEP * np.maximum(self._sizes(task), np.abs(x)), 1.0)
        return np.asarray((x + longest * self._shares(len(x), seed)) - x)

    def _shares(self, n: int, seed: int) -> Array:
        """Random numbers between ½ and 1, and zero for the fixed variables."""
        shares = np.random.default_rng(seed).uniform(0.5, 1.0, n)
        shares[self._fixed] = 0.0
        return shares


def _above(change: Array, noise: Array) -> Array:
    return np.where(np.abs(change) <= noise, 0.0, change)
