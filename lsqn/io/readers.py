"""Reading A and b from files."""

import os
import warnings
from pathlib import Path
from typing import IO, Any

from scipy import sparse

from lsqn.io import binary, program, text
from lsqn.io.access import unpacked
from lsqn.io.matrix_market import BANNER, read_matrix_market
from lsqn.io.table import octave
from lsqn.io.table.reader import read_table
from lsqn.linalg.arrays import Array, Matrix, as_matrix, as_vector

FORMATS = (
    ".mps, .qps, .lp, Matrix Market (.mtx, .mm), .npy, SciPy's sparse .npz, MATLAB's .mat, or a "
    "table (.csv, .tsv, .txt, .dat), each also under gzip, bz2, xz or zip"
)

TABLES = (".csv", ".tsv", ".txt", ".dat")
KNOWN_SUFFIXES = (*program.SUFFIXES, ".mtx", ".mm", ".npy", ".npz", ".mat", *TABLES)


def read_matrix(path: str | os.PathLike[str]) -> Matrix:
    """Read A from a file in one of the formats of docs/reference/files.md, which may be compressed.

    For an MPS or LP file, A is the cost row followed by every constraint row. A file that cannot
    be read raises `OSError` or `ValueError`, with the path and the cause. A table that could mean
    something else too gives a warning with both readings.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     sparse.save_npz(Path(folder, "A.npz"), sparse.eye_array(2, 3))
    ...     read_matrix(Path(folder, "A.npz")).shape
    (2, 3)
    """
    with unpacked(Path(path)) as (stream, suffix):
        if suffix not in KNOWN_SUFFIXES:
            raise ValueError(f"its extension is not that of a known format: {FORMATS}")
        is_program = suffix in program.SUFFIXES
        A = program.read_rows(stream, suffix) if is_program else _read(path, stream, suffix, "A")
        if A.shape[-1:] == (0,):
            raise ValueError("the matrix has no columns")
        return as_matrix(A, "the matrix")


def read_vector(path: str | os.PathLike[str], name: str = "b", size: int | None = None) -> Array:
    """Read one row or column. `name` is its variable in a MAT file, and `size` may be known."""
    with unpacked(Path(path)) as (stream, suffix):
        values = _read(path, stream, suffix, name, size)
        if values.ndim > 2 or (values.ndim == 2 and 1 not in values.shape):
            raise ValueError(f"it holds shape {values.shape}, but must be one row or one column")
        values = values.toarray() if sparse.issparse(values) else values
        return as_vector(values.ravel(), "the vector")


def vectors_beside(path: Path) -> set[str]:
    """Which of b and x0 the file of a matrix holds too. Only a MAT file can."""
    if ".mat" not in path.name.lower() and path.suffix.lower() != ".zip":
        return set()
    with unpacked(path) as (stream, suffix):
        return binary.mat_variables(stream) & {"b", "x0"} if suffix == ".mat" else set()


def _read(path: object, stream: IO[bytes], suffix: str, name: str, size: int | None = None) -> Any:
    is_vector = name != "A"
    if suffix == ".npy":
        return binary.read_npy(stream)
    if suffix == ".npz":
        return binary.read_npz(stream, is_vector)
    if suffix == ".mat":
        return binary.read_mat(stream, name)
    if (suffix in (".mtx", ".mm") and not is_vector) or BANNER.search(head := text.head(stream)):
        return read_matrix_market(stream)
    if octave.HEADER.search(head):
        return octave.read_octave(stream, name)
    table, doubts = read_table(stream, is_vector, size)
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=3)
    return table
