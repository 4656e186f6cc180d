"""Reading A and b from files."""

import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from lsqn.io import access
from lsqn.io.matrix_market import BANNER, parse_matrix_market
from lsqn.io.mps import parse_mps
from lsqn.linalg.arrays import Array, Matrix, as_matrix, as_vector

FORMATS = ".mps, .mps.gz, Matrix Market (.mtx, .mtx.gz, .mm) or SciPy's sparse .npz"


def read_matrix(path: str | os.PathLike[str]) -> Matrix:
    """Read A from an MPS, Matrix Market or SciPy ``.npz`` file. Text files may be gzipped.

    For an MPS file, A is the cost row followed by every constraint row. A file that cannot be
    read raises `OSError` or `ValueError`, with the path and the cause.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     sparse.save_npz(Path(folder, "A.npz"), sparse.eye_array(2, 3))
    ...     read_matrix(Path(folder, "A.npz")).shape
    (2, 3)
    """
    path = Path(path)
    with access.reading(path):
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix == ".mps":
            A = parse_mps(access.read_text(path))
        elif suffix in (".mtx", ".mm"):
            A = parse_matrix_market(access.read_text(path))
        elif suffix == ".npz":
            A = _read_npz(path)
        else:
            raise ValueError(f"its extension is not that of a known format: {FORMATS}")
        if A.shape[-1] == 0:
            raise ValueError("the matrix has no columns")
        return as_matrix(A, "the matrix")


def read_vector(path: str | os.PathLike[str]) -> Array:
    """Read one row or column of numbers from a .npy, Matrix Market or plain text file."""
    path = Path(path)
    with access.reading(path):
        values: Any
        if path.suffix.lower() == ".npy":
            values = access.read_npy_file(path)
        elif BANNER in (text := access.read_text(path))[:4096].lower():
            values = parse_matrix_market(text)
        else:
            values = _parse_numbers(text.decode(errors="replace"))
        if values.ndim > 2 or (values.ndim == 2 and 1 not in values.shape):
            raise ValueError(f"it holds shape {values.shape}, but must be one row or one column")
        values = values.toarray() if sparse.issparse(values) else values
        return as_vector(values.ravel(), "the vector")


def _read_npz(path: Path) -> Any:
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise ValueError("it is not an .npz archive")
    with zipfile.ZipFile(path) as archive:
        # Look at every header first: SciPy allocates what they declare.
        shape = None
        for member in archive.infolist():
            with archive.open(member) as stream:
                array = access.read_npy(stream, member.file_size)
            shape = array if member.filename == "shape.npy" else shape
        if shape is None or "format.npy" not in archive.namelist():
            raise ValueError("it holds no sparse matrix; write one with scipy.sparse.save_npz")
    try:
        access.check_declared(tuple(int(size) for size in shape), 0)
        A = sparse.load_npz(path)
    except (KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"its sparse matrix is malformed: {error}") from error
    if hasattr(A, "check_format"):
        A.check_format(full_check=True)
    return A


def _parse_numbers(text: str) -> Array:
    rows = []
    for number, line in enumerate(text.split("\n"), start=1):
        line = re.split("[#%]", line)[0].replace("\N{MINUS SIGN}", "-").strip()
        words = [word.strip("\"'") for word in re.split(r"\s*[,;]\s*|\s+", line.rstrip(",;"))]
        if not any(words):
            continue
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            raise ValueError(f"line {number} is not a list of numbers: {line[:60]!r}") from None
        if len(rows) > 1 and (len(rows[0]) > 1 or len(words) > 1):
            raise ValueError(
                f"at line {number} it is neither one row nor one column of numbers; "
                "the decimal mark must be a point"
            )
    if not rows:
        raise ValueError("the file is empty, apart from comments")
    return np.array(rows)
