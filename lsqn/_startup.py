"""Ctrl-C while the command loads NumPy and SciPy, which is before any code in `cli/` runs.

Nothing here has an effect in a program that imports lsqn as a library.
"""

import os
import signal
import sys
from contextlib import suppress
from typing import Any

# The exit code after Ctrl-C, and what is said if the run has no result.
INTERRUPTED = 130
NO_REPORT = "interrupted before there was a point to report"


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module
        return sys.orig_argv[-len(sys.argv)] in ("lsqn", "-mlsqn")
    return os.path.basename(program) in ("lsqn", "lsqn.exe")


def _leave(*_: Any) -> None:
    """An exception would not do: an extension module turns it into an `ImportError`."""
    os.write(2, f"lsqn: {NO_REPORT}\n".encode())
    os._exit(INTERRUPTED)


def end() -> None:
    """Have Ctrl-C raise `KeyboardInterrupt` again."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with suppress(ValueError):  # outside the main thread
        signal.signal(signal.SIGINT, _leave)
