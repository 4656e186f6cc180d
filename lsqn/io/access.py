"""What all file readers share: limits, decompression, and one form of error."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import IO, Any

from xopen import xopen

# What a header may declare: ten times the largest problem that lsqn is meant for.
MAX_DIMENSION = 100_000_000
MAX_ENTRIES = 1_000_000_000

# Beyond this many rows or columns, a matrix must have an entry for every so many of them.
LARGE_DIMENSION = 20_000_000
EMPTY_PER_ENTRY = 100

# The most bytes of each format, once unpacked. Those that are parsed in Python take several times
# their size in memory.
MIB, GIB = 2**20, 2**30
MAX_BYTES = dict.fromkeys((".npy", ".npz", ".mat", ".mtx", ".mm"), 8 * GIB)
MAX_BYTES |= dict.fromkeys((".mps", ".qps", ".lp", ".nl"), GIB) | {".m": 256 * MIB}
MAX_BYTES_OF_TABLE = GIB

# A file is read in pieces of this many bytes.
PIECE_BYTES = MIB

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")


@contextmanager
def reading(path: Path, may_be_empty: bool = False) -> Iterator[None]:
    """Check that there is a file, and put its name on whatever goes wrong in reading it."""
    if not path.exists():
        raise FileNotFoundError(f"cannot read {path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"cannot read {path}: it is a directory, not a file")
    if path.is_file() and path.stat().st_size == 0 and not may_be_empty:
        raise ValueError(f"cannot read {path}: the file is empty")
    try:
        yield
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:  # of an archive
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
    """The content as a stream, and its extension in lower case, apart from any compression.

    A compressed file is first unpacked to a temporary one, so that its size is known in advance.
    """
    with reading(path), ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(path.open("rb"))
        if (suffix := suffix_of(path.name)) in (".xlsx", ".xls", ".ods"):
            raise ValueError("it is a spreadsheet; save it as CSV")
        if not stream.seekable():  # a pipe
            stream = _copy(stream, suffix, stack)
        if (suffix != ".npz" or path.suffix.lower() == ".zip") and peek(stream, 4) == b"PK\x03\x04":
            member, name = _only_member(stack.enter_context(zipfile.ZipFile(stream)))
            suffix = suffix_of(name) or suffix
            stream = _copy(stack.enter_context(member), suffix, stack)
        # Without a name, xopen goes by the content.
        stream = stack.enter_context(open(stream.fileno(), "rb", closefd=False))
        stream.seek(0)
        if (plain := stack.enter_context(xopen(stream, "rb", threads=0))) is not stream:
            stream = _copy(plain, suffix, stack)
        require_size(os.fstat(stream.fileno()).st_size, MAX_BYTES.get(suffix, MAX_BYTES_OF_TABLE))
        yield stream, suffix


def require_size(size: int, limit: int) -> None:
    """Refuse a file of more bytes than the limit."""
    if size > limit:
        shown = f"{limit // GIB} GiB" if limit >= GIB else f"{limit / MIB:g} MiB"
        raise ValueError(f"it unpacks to more than the limit of {shown} for its format")


def suffix_of(name: str) -> str:
    """The extension in lower case, apart from any compression."""
    path = PurePosixPath(name.lower())
    return (path.with_suffix("") if path.suffix in COMPRESSED_SUFFIXES else path).suffix


def _copy(stream: IO[bytes], suffix: str, stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(TemporaryFile())  # noqa: SIM115
    while True:
        try:
            piece = stream.read(PIECE_BYTES)
        except Exception as error:  # each decompressor has kinds of its own
            raise ValueError(f"it is truncated or corrupt ({error})") from error
        if not piece:
            copy.seek(0)
            return copy
        require_size(copy.tell() + len(piece), MAX_BYTES.get(suffix, MAX_BYTES_OF_TABLE))
        copy.write(piece)


def peek(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream, which is left at its beginning."""
    start = stream.read(size)
    stream.seek(0)
    return start


def pieces(stream: IO[Any]) -> Iterator[Any]:
    """All that is left of a stream of bytes or of text."""
    while piece := stream.read(PIECE_BYTES):
        yield piece


def _only_member(archive: zipfile.ZipFile) -> tuple[IO[bytes], str]:
    """Open an archive's one file. Folders, and the hidden files that macOS adds, do not count."""
    names = [
        n for n in archive.namelist() if not n.endswith("/") and PurePosixPath(n).name[0] != "."
    ]
    if len(names) != 1:
        shown = ", ".join(names[:5]) + ", ..." * (len(names) > 5)
        raise ValueError(f"the archive must hold one file, but holds {len(names)}: {shown}")
    try:
        return archive.open(names[0]), names[0]
    except RuntimeError as error:  # it is encrypted, or has an unknown compression
        raise ValueError(f"{names[0]} cannot be unpacked: {error}") from None
