"""What all file readers share: limits, decompression, and one form of error."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import IO, Any

# What a header may declare: ten times the largest problem that lsqn is meant for.
MAX_DIMENSION = 100_000_000
MAX_ENTRIES = 1_000_000_000

# Beyond this many rows or columns, a matrix must have an entry for every so many of them.
LARGE_DIMENSION = 20_000_000
EMPTY_PER_ENTRY = 100

# What a file may unpack to.
MAX_BYTES = 8 * 2**30

# A file is read in pieces of this many bytes.
PIECE_BYTES = 2**20

# How each kind of compressed file begins, and what opens it.
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")

CORRUPT = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile)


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
    except CORRUPT as error:
        raise ValueError(f"cannot read {path}: it is truncated or corrupt ({error})") from error
    except (ValueError, OverflowError, OSError) as error:
        if getattr(error, "errno", None):  # of the system, and not of a decompressor
            raise
        raise ValueError(f"cannot read {path}: {error}") from error


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module that one of lsqn's extras brings, or say how to get it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        message = f"{purpose} needs {module.partition('.')[0]}: install lsqn's `{extra}` extra"
        raise ModuleNotFoundError(message, name=error.name) from error


def check_declared(shape: tuple[int, ...], entries: int) -> None:
    """Refuse an absurd header before memory is allocated for it."""
    if max(shape, default=0) > MAX_DIMENSION or entries > MAX_ENTRIES:
        raise ValueError(
            f"its header declares a size that is too large: shape {shape}, {entries:,} entries. "
            f"The limit is {MAX_DIMENSION:,} rows or columns and {MAX_ENTRIES:,} entries"
        )
    if max(shape, default=0) > max(LARGE_DIMENSION, EMPTY_PER_ENTRY * entries):
        raise ValueError(
            f"its header declares shape {shape}, which would take gigabytes, but only {entries:,} "
            "entries; leave out the empty rows and columns"
        )


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The content as a stream, and its extension in lower case, apart from any compression."""
    with reading(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        if not stream.seekable():  # a pipe
            stream = BytesIO(b"".join(pieces(stream)))
        name, start = PurePosixPath(path.name.lower()), peek(stream, 6)
        name = name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name
        if name.suffix in (".xlsx", ".xls", ".ods"):
            raise ValueError("it is a spreadsheet; save it as CSV")
        if start.startswith(b"PK\x03\x04") and (archive := zipfile.ZipFile(stream)):
            stack.enter_context(archive)
            if name.suffix != ".npz" or path.suffix.lower() == ".zip":
                stream, inner = _only_member(archive)
                name, start = inner if inner.suffix else name, peek(stack.enter_context(stream), 6)
                name = name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name
        stream.seek(0)
        for mark, open_compressed in COMPRESSIONS.items():
            if start.startswith(mark):
                stream = stack.enter_context(open_compressed(stream))
        yield stream, name.suffix


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream, which is left at its beginning."""
    start = stream.read(size)
    stream.seek(0)
    return start


def pieces(stream: IO[Any]) -> Iterator[Any]:
    """All that is left of a stream of bytes or of text, up to the limit."""
    size = 0
    while piece := stream.read(PIECE_BYTES):
        if (size := size + len(piece)) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES // 2**30} GiB")
        yield piece


def _only_member(archive: zipfile.ZipFile) -> tuple[IO[bytes], PurePosixPath]:
    """Open an archive's one file. Folders, and the hidden files that macOS adds, do not count."""
    names = [
        n for n in archive.namelist() if not n.endswith("/") and PurePosixPath(n).name[0] != "."
    ]
    if len(names) != 1:
        shown = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        raise ValueError(f"the archive must hold one file, but holds {len(names)}: {shown}")
    try:
        return archive.open(names[0]), PurePosixPath(names[0].lower())
    except RuntimeError as error:  # it is encrypted, or has an unknown compression
        raise ValueError(f"{names[0]} cannot be unpacked: {error}") from None
