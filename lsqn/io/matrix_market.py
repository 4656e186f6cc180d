"""Matrix Market files, read by SciPy."""

import io
import re
from typing import Any

import scipy

from lsqn.io.access import check_declared

BANNER = b"%%matrixmarket"

# SciPy reads a number as far as it can, so it would take 1,5 or 1.5D+03 for another value.
REAL = rb"[-+]?+(?:(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+|(?i:nan|inf(?:inity)?+))"
VALUES = {b"integer": rb"[-+]?+\d++", b"pattern": b""}


def parse_matrix_market(text: bytes) -> Any:
    """The dense or sparse matrix in the text."""
    found = re.search(rb"(?im)^[ \t]*" + BANNER + rb"(.*)", text)
    if found is None:
        raise ValueError("it is not a Matrix Market file: there is no %%MatrixMarket line")
    banner = found[1].lower().split()
    if len(banner) != 4 or banner[0] != b"matrix":
        raise ValueError("its first line must be %%MatrixMarket matrix FORMAT FIELD SYMMETRY")
    if banner[2] == b"complex":
        raise ValueError("the matrix must be real, but is complex")
    lines = re.sub(rb"(?m)^[ \t]*(?:[%#].*)?\n", b"", text[found.end() :] + b"\n")
    sizes, _, body = lines.partition(b"\n")
    coordinate = banner[1] == b"coordinate"
    _check_sizes(sizes.split(), coordinate, banner[3] == b"general", body.count(b"\n"))
    entry = (rb"\d++[ \t]++\d++(?:[ \t]++|$)" if coordinate else b"") + VALUES.get(banner[2], REAL)
    if bad := re.search(rb"(?m)^(?![ \t]*+" + entry + rb"[ \t]*+$).+", body):
        line = bad[0][:60].decode(errors="replace")
        raise ValueError(f"the line {line!r} is not an entry of a {banner[2].decode()} matrix")
    header = b" ".join([b"%%MatrixMarket", *banner])
    return scipy.io.mmread(io.BytesIO(b"\n".join([header, sizes, body.replace(b"+", b"")])))


def _check_sizes(words: list[bytes], coordinate: bool, general: bool, lines: int) -> None:
    if len(words) != 2 + coordinate or not all(word.isdigit() for word in words):
        raise ValueError("the line with the size of the matrix is missing, truncated or malformed")
    m, n = int(words[0]), int(words[1])
    entries = int(words[2]) if coordinate else m * n
    check_declared((m, n), entries)
    if not general and m != n:
        raise ValueError(f"it declares a symmetry, but has shape ({m}, {n})")
    least = entries if coordinate or general else m * (m - 1) // 2
    if lines < least:
        raise ValueError(f"it is truncated: it declares {least} entries, but holds {lines}")
    if lines > entries:
        raise ValueError(f"it declares {entries} entries, but holds {lines}")
    if min(m, n) == 0 and not coordinate:
        raise ValueError("the matrix is empty")
