"""The text that Octave's `save` writes. Its comments say how the numbers are to be read."""

import re
from array import array
from math import prod
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from lsqn.io import text
from lsqn.io.access import check_declared
from lsqn.io.matlab.matrices import span
from lsqn.linalg.arrays import Array

# People write "name" and "type" in comments too, so a third line has to be Octave's as well.
HEADER = re.compile(
    r"# Created by Octave .*\s+# name: .*\s+# type: "
    r"|# name: .*\s+# type: .*\s+# (?:rows:|nnz:|ndims:|size:|base,)"
)
KEYWORD = re.compile(r"# (\w+): (.*)")

# The types that are read, after any word for the kind of number.
TYPE = re.compile(
    r"(?:global )?(?:float |u?int\d+ )?"
    r"(scalar|bool|(?:double_)?range|(?:bool |diagonal |sparse |sparse bool )?matrix)"
)


class Variable(NamedTuple):
    """The keywords above a variable, such as "type" and "rows", and all its numbers."""

    keywords: dict[str, str]
    values: "array[float]"


def read_octave(stream: IO[bytes], name: str) -> Any:
    """The variable of this name, or the only one."""
    variables = _variables(stream)
    if name not in variables and len(variables) > 1:
        held = ", ".join(variables)
        raise ValueError(f"it holds {held}, so it is not clear which to read; call that one {name}")
    keywords, numbers = variables[name := name if name in variables else next(iter(variables))]
    if not (kind := TYPE.fullmatch(keywords.get("type", ""))):
        raise ValueError(
            f"its variable {name} has Octave's type {keywords.get('type')!r}, but must be a real "
            "matrix; save it with the option -ascii"
        )
    values = np.frombuffer(numbers)
    if kind[1].endswith("range"):
        first, last, step = _counted(values[:3], 3, name).reshape(3, 1, 1)
        return span(first, step, last)
    if "ndims" in keywords:  # the shape comes first, and then each column
        shape = [int(size) for size in values[: int(keywords["ndims"])]]
        return _counted(values[len(shape) :], prod(shape), name).reshape(shape, order="F")
    m, n = (int(keywords.get(key, 1)) for key in ("rows", "columns"))
    check_declared((m, n), len(values))
    if kind[1] == "diagonal matrix":
        return sparse.diags_array(_counted(values, min(m, n), name), shape=(m, n), format="csr")
    if kind[1].startswith("sparse"):
        i, j, entries = _counted(values, 3 * int(keywords.get("nnz", 0)), name).reshape(-1, 3).T
        return sparse.csr_array((entries, (i.astype(int) - 1, j.astype(int) - 1)), (m, n))
    return _counted(values, m * n, name).reshape(m, n)


def _variables(stream: IO[bytes]) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    latest = Variable({}, array("d"))
    for number, line in text.lines(stream, text.LONGEST_ROW):
        if found := KEYWORD.match(line := line.strip()):
            if found[1] == "name":
                latest = variables[found[2]] = Variable({}, array("d"))
            latest.keywords[found[1]] = found[2]
        elif line[0] != "#" and TYPE.fullmatch(latest.keywords.get("type", "")):
            if not all(map(text.is_number, line.split())):
                raise ValueError(f"line {number} is not a list of numbers: {text.quoted(line)}")
            latest.values.extend(map(float, text.with_e(line).split()))
    return variables


def _counted(values: Array, count: int, name: str) -> Array:
    if len(values) != count:
        raise ValueError(
            f"its variable {name} declares {count} numbers, but holds {len(values)}; "
            "is the file truncated?"
        )
    return values
