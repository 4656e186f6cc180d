"""Matrix Market files. They are checked as they are read, since SciPy's reader takes 1,5 for 1."""

import re
from collections.abc import Iterator
from io import StringIO
from itertools import chain
from typing import IO, Any

import numpy as np
from scipy import sparse

from lsqn.io import text
from lsqn.io.access import check_declared
from lsqn.linalg.arrays import Array

BANNER = re.compile(r"(?im)^[ \t]*%%matrixmarket(.*)")
COMMENT = re.compile(r"(?m)^[ \t]*+(?:[%#].*+)?+\n")

VALUES = {"real": text.NUMBER, "double": text.NUMBER, "integer": r"[-+]?+[0-9]++", "pattern": ""}
VALUES["unsigned-integer"] = r"\+?+[0-9]++"  # as SciPy writes it

# What an entry is multiplied by on the other side of the diagonal.
MIRRORS = {"general": 0.0, "symmetric": 1.0, "hermitian": 1.0, "skew-symmetric": -1.0}


def read_matrix_market(stream: IO[bytes]) -> Any:
    """The dense or sparse matrix."""
    blocks = text.blocks(stream)
    first = next((block for block in blocks if not block.isspace()), "")
    if (found := BANNER.search(first)) is None:
        raise ValueError("it is not a Matrix Market file: there is no %%MatrixMarket line")
    coordinate, field, symmetry = _banner(found[1].lower().split())
    blocks = (COMMENT.sub("", b) for b in chain([first[found.end() :]], blocks) if not b.isspace())
    sizes, _, rest = next(filter(None, blocks), "").partition("\n")
    shape, count = _sizes(sizes.split(), coordinate, MIRRORS[symmetry])
    entries = _entries(chain([rest], blocks), coordinate, field, count)
    if coordinate:
        return _from_coordinates(entries, shape, symmetry)
    if not MIRRORS[symmetry]:
        return entries.reshape(shape[::-1]).T
    upper = np.zeros(shape)
    upper[np.triu_indices(shape[0], int(MIRRORS[symmetry] < 0))] = entries[:, 0]
    return upper.T + MIRRORS[symmetry] * np.triu(upper, 1)


def _banner(words: list[str]) -> tuple[bool, str, str]:
    if len(words) != 4 or words[0] != "matrix":
        raise ValueError("its first line must be %%MatrixMarket matrix FORMAT FIELD SYMMETRY")
    if words[2] == "complex":
        raise ValueError("the matrix must be real, but is complex")
    fields = [field for field in VALUES if field != "pattern" or words[1] == "coordinate"]
    for word, known in zip(words[1:], (["coordinate", "array"], fields, [*MIRRORS]), strict=True):
        if word not in known:
            raise ValueError(f"its first line has {word!r} in the place of one of {known}")
    return words[1] == "coordinate", words[2], words[3]


def _sizes(words: list[str], coordinate: bool, mirror: float) -> tuple[tuple[int, int], int]:
    """The shape, and the number of entries that must follow."""
    if len(words) != 2 + coordinate or not all(word.isdecimal() for word in words):
        raise ValueError("the line with the size of the matrix is missing, truncated or malformed")
    m, n = int(words[0]), int(words[1])
    check_declared((m, n), count := int(words[2]) if coordinate else m * n)
    if mirror and m != n:
        raise ValueError(f"it declares a symmetry, but has shape ({m}, {n})")
    if min(m, n) == 0 and not coordinate:
        raise ValueError("the matrix is empty")
    return (m, n), m * (m + int(mirror)) // 2 if mirror and not coordinate else count


def _entries(blocks: Iterator[str], coordinate: bool, field: str, count: int) -> Array:
    """The numbers, with a row for each line. Reading stops at a block that exceeds the `count`."""
    entry = r"[0-9]++[ \t]++[0-9]++(?:[ \t]++|$)" * coordinate + VALUES[field]
    wrong = re.compile(rf"(?m)^(?![ \t]*+{entry}[ \t]*+$).+")
    parts, held = [np.zeros((0, 2 * coordinate + (field != "pattern")))], 0
    for block in filter(None, blocks):
        if bad := wrong.search(block):
            fault = f"the line {text.quoted(bad[0])} is not an entry of a {field} matrix"
            is_last = bad.end() + 1 == len(block) and next(filter(None, blocks), None) is None
            is_short = held + block.count("\n") < count
            raise ValueError("it is truncated: " * (is_last and is_short) + fault)
        if (held := held + block.count("\n")) > count:
            more = " or more" * (next(filter(None, blocks), None) is not None)
            raise ValueError(f"it declares {count} entries, but holds {held}{more}")
        parts.append(np.loadtxt(StringIO(text.with_e(block)), ndmin=2))
    if held < count:
        raise ValueError(f"it is truncated: it declares {count} entries, but holds {held}")
    return np.concatenate(parts)


def _from_coordinates(entries: Array, shape: tuple[int, int], symmetry: str) -> Any:
    outside = ((entries[:, :2] < 1) | (entries[:, :2] > shape)).any(axis=1)
    for i, j in entries[outside][:1, :2]:
        raise ValueError(f"the entry ({i:.0f}, {j:.0f}) is out of bounds for the shape {shape}")
    rows, columns = entries[:, :2].T.astype(np.int32) - 1
    values = entries[:, 2] if entries.shape[1] > 2 else np.ones(len(rows))
    if mirror := MIRRORS[symmetry]:
        beside, size = rows != columns, np.int64(shape[0])
        twice = beside & np.isin(rows * size + columns, columns * size + rows)
        for i, j in entries[twice][:1, :2].astype(int):
            raise ValueError(
                f"it is declared {symmetry}, and so must hold one triangle, but has both "
                f"({i}, {j}) and ({j}, {i}); declare it general, or leave one out"
            )
        if mirror < 0 and values[~beside].any():
            raise ValueError("it is declared skew-symmetric, but has an entry on its diagonal")
        rows, columns = np.r_[rows, columns[beside]], np.r_[columns, rows[beside]]
        values = np.r_[values, mirror * values[beside]]
    return sparse.coo_array((values, (rows, columns)), shape)
