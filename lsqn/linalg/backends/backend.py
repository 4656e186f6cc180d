"""The contract of a projector's back end."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.linalg.arrays import Array
from lsqn.linalg.solvers.protocol import Analysis

# A solve with a square matrix. It maps a right-hand side and a relative tolerance to a solution.
Solve = Callable[[Array, float], Array]


@dataclass
class Backend:
    """One factorization of ÂÂᵀ + δI, where Â is A with rows of unit length."""

    name: str  # the value of `solver` that selects it
    solve: Callable[[Array], Array]  # maps r to (ÂÂᵀ + δI)⁻¹r
    # δ keeps the matrix nonsingular if rows are dependent, and hides singular values below √δ.
    regularization: float
    # Maps r to Âᵀ solve(r), if the factors give that directly. On an ill-conditioned Â the product
    # would cancel, and leave a residual far above rounding.
    minimum_norm: Callable[[Array], Array] | None = None
    # Maps g and a tolerance to the w that minimizes ‖Âᵀw − g‖, for a back end that finds w without
    # `solve`. Its results are neither tested nor refined.
    least_squares: Callable[[Array, float], Array] | None = None
    complaint: str = ""  # what to tell the user, once an inner iteration has failed

    def rescaled(self, rows: Array, columns: Array) -> "Backend":
        """The back end for Â with its rows and columns divided by these factors.

        The metric is then diagonal, with one over the square of `columns`.
        """
        solve, shortest = self.solve, self.minimum_norm
        return Backend(
            self.name,
            lambda r: rows * solve(rows * r),
            self.regularization / float(rows.min()) ** 2,
            None if shortest is None else lambda r: columns * shortest(rows * r),
        )


class SingularBlockError(ValueError):
    """The columns that were asked for are dependent, or do not suit the chosen factorization."""


class Symbolic:
    """The `Analysis` of the latest pattern, for each use that has a name."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Any, Any, Analysis]] = {}

    def analysis(self, name: str, matrix: sparse.csc_array) -> Analysis:
        """The analysis kept under `name` if the pattern is the same, and otherwise a new one."""
        indptr, indices, analysis = self._kept.get(name, ((), (), None))
        same = np.array_equal(indptr, matrix.indptr) and np.array_equal(indices, matrix.indices)
        if analysis is None or not same:
            self._kept[name] = (matrix.indptr, matrix.indices, analysis := Analysis())
        return analysis
