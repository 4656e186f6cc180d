"""What all file readers share: limits, decompression, text encodings, and one form of error."""

import codecs
import gzip
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from lsqn.linalg.arrays import Array, as_real

# What a header may declare: ten times the largest problem that lsqn is meant for.
MAX_DIMENSION = 100_000_000
MAX_ENTRIES = 1_000_000_000

# What a file may unpack to.
MAX_BYTES = 8 * 2**30

# Longer marks come first, since that of UTF-32 begins with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that there is a file, and put its name on whatever goes wrong in reading it."""
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"cannot read {path}: it is a directory, not a file")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"cannot read {path}: the file is empty")
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: it is truncated or corrupt ({error})") from error
    except (ValueError, OverflowError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def require(module: str, purpose: str) -> Any:
    """Import a package of the `netlib` extra."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {module}: install lsqn's `netlib` extra, or `pip install {module}`"
        ) from None


def check_declared(shape: tuple[int, ...], entries: int) -> None:
    """Refuse an absurd header before memory is allocated for it."""
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise ValueError(
            f"its header declares a size that is too large: shape {shape}, {entries:,} entries. "
            f"The limit is {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        )


def read_text(path: Path) -> bytes:
    """The text of a file, unpacked, without a byte-order mark, and with lines that end in LF."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _unpack(path)
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            data = data.decode(encoding).encode()
            break
    if b"\0" in data:
        raise ValueError("it is not a text file, or is UTF-16 without a byte-order mark")
    data = data.rstrip(b"\x1a")  # the end-of-file mark of DOS
    if not data or data.isspace():
        raise ValueError("the file is empty")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def read_npy(stream: IO[bytes], size: int) -> Any:
    """One NumPy array from a stream of `size` bytes, after a look at its header."""
    if stream.read(6) != b"\x93NUMPY":
        raise ValueError("it is not in NumPy's .npy format")
    stream.seek(0)
    version = np.lib.format.read_magic(stream)
    read_header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
    shape, _, dtype = read_header(stream)
    entries = int(np.prod(shape, dtype=object))
    check_declared(shape if len(shape) > 1 else (), entries)
    if dtype.hasobject:
        raise ValueError("it holds Python objects, not numbers")
    if entries * dtype.itemsize > min(size - stream.tell(), MAX_BYTES):
        raise ValueError(f"it is truncated, or too large: its header declares shape {shape}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npy_file(path: Path) -> Array:
    """The real array in a .npy file."""
    with path.open("rb") as stream:
        return as_real(read_npy(stream, path.stat().st_size), "the array")


def _unpack(path: Path) -> bytes:
    parts, size = [], 0
    with gzip.open(path) as stream:
        while part := stream.read(2**24):
            parts.append(part)
            if (size := size + len(part)) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES // 2**30} GiB")
    return b"".join(parts)
