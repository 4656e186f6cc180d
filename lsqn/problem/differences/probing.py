"""Differences of a large constraint on a pattern that is found by probing, and checked."""

from itertools import count

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array, Indices, Sparse
from lsqn.model.bounds import Box
from lsqn.problem.differences import sparsity
from lsqn.problem.differences.jacobian import Differences, Entries, Task, first_sizes
from lsqn.problem.differences.schemes import EXTRAPOLATED, Differentiable

# Up to this many variables, a call for each costs no more than the search for a pattern.
FEW = 150

# A probe moves a variable by up to this part of its size.
STEP = 1e-2

# A row responds to it if it changes by more than this many rounding errors.
ROUNDING_ERRORS = 16.0

# Along a random step, the Jacobian has to predict each row to within this many known errors,
KNOWN_ERRORS = 10.0
# and this power of the precision, of its terms. Plain quotients do not know their errors.
AGREEMENT = {"2-point": 0.25, "3-point": 0.4, "cs": 0.7, EXTRAPOLATED: 0.7}


class ProbingDifferences:
    """`Differences`, on a pattern that grows whenever it fails to explain the function.

    A dense row takes a call for each of its entries. If it is linear, it takes them only once.
    """

    def __init__(self, owner: Differentiable, shape: tuple[int, int], box: Box) -> None:
        self._owner, self._box, self._shape = owner, box, shape
        self._free = np.delete(np.arange(shape[1]), box.fixed)
        self._pattern: Sparse | None = sparse.csr_array(shape, dtype=bool)  # None once it is dense
        self._linear = Entries(*np.zeros((2, 0), np.intp), *np.zeros((3, 0)))
        self._differences: Differences | None = None
        self._seeds = count(3)  # the search has those below

    def __call__(self, task: Task) -> Entries:
        """The derivative."""
        if self._differences is None:
            self._search(self._moved(task), np.arange(self._shape[0]), may_be_linear=True)
        found = self._entries(task)
        if self._pattern is not None and len(rows := self._unexplained(task, found)):
            before = self._differences
            self._search(task, rows, may_be_linear=False)
            if self._differences is not before:
                found = self._entries(task)
        return found

    def _entries(self, task: Task) -> Entries:
        assert self._differences is not None
        found = self._differences(task)
        return found if self._pattern is None else found.joined(self._linear)

    def _unexplained(self, task: Task, found: Entries) -> Indices:
        """The rows whose slope along a random step is not what their entries predict."""
        assert self._differences is not None
        # Two columns of one group whose shares agree by chance hide each other, so they vary.
        step, slopes, errors = self._differences.along_all(task, self._shares(next(self._seeds)))
        changes, m = found.values * step[found.columns], self._shape[0]
        predicted, terms = (np.bincount(found.rows, w, m) for w in (changes, np.abs(changes)))
        errors += np.bincount(found.rows, found.errors * np.abs(step[found.columns]), m)
        if self._owner.is_differenced:  # each entry has brought its own rounding error
            errors += task.noise * np.sqrt(1 + np.bincount(found.rows, minlength=m))
        agreement = self._owner.precision ** AGREEMENT[self._owner.scheme]
        return np.flatnonzero(
            np.abs(slopes - predicted) > KNOWN_ERRORS * errors + agreement * terms
        )

    def _moved(self, task: Task) -> Task:
        """The task at a random point nearby. At zero, products would hide their factors."""
        x = task.x + self._steps(task, 1)
        values = task.fun(x.copy())
        return task._replace(x=x, values=values) if np.isfinite(values).all() else task

    def _search(self, task: Task, rows: Indices, may_be_linear: bool) -> None:
        """Add the entries that these rows have at the point of the task."""
        assert self._pattern is not None
        step = self._steps(task, 2)

        def change(columns: Indices, part: float = 1.0) -> Array:
            x = task.x.copy()
            x[columns] += part * step[columns]
            return np.asarray(task.fun(x) - task.values)

        whole = change(self._free)
        terms = np.abs(task.values) + np.nan_to_num(np.abs(whole), posinf=0.0) / STEP
        noise = ROUNDING_ERRORS * np.maximum(self._owner.precision * terms, task.noise)
        new, dense, columns = sparsity.probe(
            lambda some: ~(np.abs(change(some)) <= noise), self._shape, rows, self._free
        )
        if len(dense):
            is_linear = may_be_linear & (np.abs(whole - 2 * change(self._free, 0.5)) <= noise)
            if not is_linear[dense].all() and 2 * len(columns) > len(self._free):
                self._pattern, self._differences = None, self._colour(None)
                return
            each = [
                sparse.coo_array(_above(change(j), noise)[None, dense]) for j in columns[:, None]
            ]
            places, within = (entries := sparse.vstack(each).tocoo()).coords
            own, j = dense[within], columns[places]
            swept = Entries(own, j, entries.data / step[j], noise[own] / abs(step[j]), step[j])
            self._linear = self._linear.joined(swept.select(is_linear[own]))
            curved = swept.select(~is_linear[own])
            new += sparse.csr_array((curved.values != 0, curved[:2]), self._shape)
        if not may_be_linear:
            self._linear = self._linear.select(~np.isin(self._linear.rows, rows))
        if (grown := self._pattern + new).nnz > self._pattern.nnz or self._differences is None:
            self._pattern, self._differences = grown, self._colour(grown)

    def _colour(self, pattern: Sparse | None) -> Differences:
        return Differences(self._owner, self._shape[1], self._box, pattern)

    def _steps(self, task: Task, seed: int) -> Array:
        """Random ones that stay inside the bounds."""
        sizes = self._owner.sizes if len(self._owner.sizes) else first_sizes(task.x, task.box)
        longest = task.box.inward(task.x, STEP * np.maximum(sizes, np.abs(task.x)), 1.0)
        return np.asarray((task.x + longest * self._shares(seed)) - task.x)

    def _shares(self, seed: int) -> Array:
        """Random numbers between ½ and 1, and zero for the fixed variables."""
        shares = np.random.default_rng(seed).uniform(0.5, 1.0, self._shape[1])
        shares[self._box.fixed] = 0.0
        return shares


def _above(change: Array, noise: Array) -> Array:
    return np.where(np.abs(change) <= noise, 0.0, change)
