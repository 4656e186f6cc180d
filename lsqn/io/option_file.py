"""Options as text: IPOPT's file of them, and the strings of AMPL and Pyomo."""

import re
from pathlib import Path

from lsqn.io.access import MIB, reading, require_size

# A word in quotes, a comment, or a plain word.
WORD = re.compile(r'"([^"]*)"|#.*|(\S+)')

# The name of an option, and its value, which may be in quotes.
PAIR = re.compile(r"""([A-Za-z_]\w*)(?:\s*=\s*|\s+)("[^"]*"|'[^']*'|[^\s=]\S*)""")


def parse_options(text: str) -> dict[str, str]:
    """Read pairs such as "tol=1e-6 max_iter 50". A space may stand for the equals sign."""
    if rest := PAIR.sub("", text).strip():
        raise ValueError(f"an option has the form name=value, which {rest!r} has not")
    return {name: value.strip("\"'") for name, value in PAIR.findall(text)}


def read_option_file(path: Path) -> dict[str, str]:
    """Read names and values in turn, on any lines. Of two values for a name, the first counts."""
    with reading(path, may_be_empty=True):
        require_size(path.stat().st_size, MIB)
        content = path.read_text("utf-8-sig", "replace")
    words = [found[found.lastindex] for found in WORD.finditer(content) if found.lastindex]
    if len(words) % 2:
        raise ValueError(
            f"cannot read {path}: an option has no value, so that {words[-1]!r} is left over; "
            "write each as a name, a space and a value"
        )
    return dict(reversed([*zip(words[::2], words[1::2], strict=True)]))
