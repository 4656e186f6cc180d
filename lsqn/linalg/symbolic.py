"""What one factorization leaves to the next, while the sparsity pattern holds."""

from typing import Any

import numpy as np
from scipy import sparse


class Symbolic:
    """The latest ordering or symbolic analysis of each back end, with the pattern it was for."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[Any, Any, Any]] = {}

    def recall(self, name: str, matrix: sparse.csc_array) -> Any:
        """What was kept under `name` for this pattern, or None."""
        indptr, indices, analysis = self._kept.get(name, ((), (), None))
        same = np.array_equal(indptr, matrix.indptr) and np.array_equal(indices, matrix.indices)
        return analysis if same else None

    def keep(self, name: str, matrix: sparse.csc_array, analysis: Any) -> None:
        """Replace what is kept under `name`."""
        self._kept[name] = (matrix.indptr, matrix.indices, analysis)
