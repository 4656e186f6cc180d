"""Writing a file so that it is always either the old one or the whole new one."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Write beside the file, and then take its place."""
    target = path.resolve()
    temporary = _temporary(target)
    try:
        with temporary.open("wb") as stream:
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a directory or a device, not a file")
    try:
        _temporary(target).touch()
        _temporary(target).unlink()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error


def remove_leftovers(path: Path) -> None:
    """Delete what writers of this file left behind when they were killed."""
    target = path.resolve()
    for other in target.parent.iterdir():
        if re.fullmatch(rf"\.{re.escape(target.name)}\.\d+\.tmp", other.name):
            other.unlink(missing_ok=True)


def _temporary(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.getpid()}.tmp")
