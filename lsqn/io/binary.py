"""The files of NumPy, SciPy and MATLAB. Each header is checked before its array is made."""

import zipfile
from math import prod
from typing import IO, Any

import numpy as np
import scipy
from scipy import sparse

from lsqn.io.access import check_declared, peek, pieces

# MATLAB's classes that hold no numbers.
NOT_NUMERIC = ("char", "cell", "struct", "object", "function", "opaque")


def read_npy(stream: IO[bytes]) -> Any:
    """The array of a .npy file. Memory is taken as the data arrive, whatever the header says."""
    if peek(stream, 6) != b"\x93NUMPY":
        raise ValueError("it is not in NumPy's .npy format")
    version = np.lib.format.read_magic(stream)
    read_header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, by_columns, dtype = read_header(stream)
    check_declared(shape if len(shape) > 1 else (), prod(shape))
    if dtype.hasobject:
        raise ValueError("it holds Python objects, not numbers")
    data, size = bytearray(), prod(shape) * dtype.itemsize
    for piece in pieces(stream):
        data += piece
        if len(data) > size:
            raise ValueError(f"it holds more than its array of shape {shape}")
    if len(data) < size:
        raise ValueError(f"it is truncated: its header declares shape {shape}")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_columns else "C")


def read_npz(stream: IO[bytes], may_be_dense: bool) -> Any:
    """What `scipy.sparse.save_npz` writes, or if it `may_be_dense`, an archive of one array."""
    if peek(stream, 2) != b"PK":
        raise ValueError("it is not an .npz archive")
    with zipfile.ZipFile(stream) as archive:
        arrays = {}
        for name in archive.namelist():  # SciPy would allocate what their headers declare
            with archive.open(name) as member:
                arrays[name] = read_npy(member)
    if may_be_dense and len(arrays) == 1:
        return arrays.popitem()[1]
    if not {"shape.npy", "format.npy"} <= arrays.keys():
        raise ValueError("it holds no sparse matrix; write one with scipy.sparse.save_npz")
    try:
        check_declared(tuple(map(int, arrays["shape.npy"])), arrays["data.npy"].size)
        arrays.clear()
        stream.seek(0)
        return _checked(sparse.load_npz(stream))
    except (KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"its sparse matrix is malformed: {error}") from error


def read_mat(stream: IO[bytes], name: str) -> Any:
    """The variable of this name, or the only one. It may be in the struct `Problem`.

    That is where the SuiteSparse Matrix Collection has it.
    """
    found = {own: (shape, kind) for own, shape, kind in _by_scipy(scipy.io.whosmat, stream)}
    numeric = [own for own, (_, kind) in found.items() if kind not in NOT_NUMERIC]
    chosen = next((own for own in (name, "Problem") if own in found), None)
    if chosen is None and len(numeric) != 1:
        held = ", ".join(found) or "no variable"
        raise ValueError(f"it holds {held}, so it is not clear which to read; call that one {name}")
    shape, kind = found[chosen := chosen or numeric[0]]
    check_declared(shape, max(shape) if kind in ("sparse", "logical") else prod(shape))
    value = _by_scipy(scipy.io.loadmat, stream, variable_names=[chosen])[chosen]
    if kind == "struct" and value.size == 1 and name in (value.dtype.names or ()):
        value = value[name].item()
    if not (sparse.issparse(value) or getattr(value, "dtype", np.dtype("O")).kind in "biufc"):
        raise ValueError(f"its variable {chosen} is a {kind}, and has no matrix {name}")
    check_declared(value.shape, value.size)
    return _checked(value)


def mat_variables(stream: IO[bytes]) -> set[str]:
    """The names of a MAT file's variables, and of the fields of its `Problem`."""
    names = {name for name, *_ in _by_scipy(scipy.io.whosmat, stream)}
    if "Problem" in names:
        problem = _by_scipy(scipy.io.loadmat, stream, variable_names=["Problem"])["Problem"]
        names.update(problem.dtype.names or ())
    return names


def _by_scipy(read: Any, stream: IO[bytes], **given: Any) -> Any:
    stream.seek(0)
    if read is scipy.io.loadmat and np.lib.NumpyVersion(scipy.__version__) >= "1.15.0":
        given["spmatrix"] = False
    try:
        return read(stream, **given)
    except NotImplementedError:
        raise ValueError("it is a MAT file of version 7.3; save it with the option -v7") from None
    except (scipy.io.matlab.MatReadError, ValueError, TypeError, IndexError, OSError) as error:
        raise ValueError(f"it is not a MAT file, or is truncated ({error})") from error


def _checked(A: Any) -> Any:
    if hasattr(A, "check_format"):
        A.check_format(full_check=True)
    return A
