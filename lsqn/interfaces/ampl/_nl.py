"""AMPL's .nl format (Gay, "Writing .nl Files", 2005).

POUNCE parses the expressions. What it hides is read here: the header, the duals and the suffixes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lsqn.io import access, text
from lsqn.linalg.arrays import Array
from lsqn.problem.constraints import MOST_NAMED

HEADER_LINES = 10

# A segment of indexed values: its letter, its one or two numbers, and a suffix's name.
SEGMENT = re.compile(r"\n[ \t]*([dSJG])(\d+)(?:[ \t]+(\d+))?(?:[ \t]+([^\s#]+))?.*")
ENTRY = re.compile(r"\s*(\d+)[ \t]+([^\s#]+).*")

# What a suffix belongs to. The format numbers them in this order.
VARIABLES, CONSTRAINTS, OBJECTIVES = range(3)

# The duals are kept as a suffix of this name. AMPL allows no suffix to have it.
DUAL = "dual"


@dataclass(frozen=True)
class NlFile:
    """`functions` has cyipopt's callbacks, whose objective is always one to minimize."""

    functions: Any
    options: list[str]  # the words of the first line, which a .sol file repeats
    nonlinear_rows: int  # they come before the linear ones
    suffixes: dict[tuple[int, str], Array]

    @property
    def sign(self) -> float:
        """The objective of `functions` is the file's own times this."""
        return 1.0 if self.functions.minimize else -1.0

    def suffix(self, owner: int, name: str) -> Array:
        """The values of a suffix. Those that the file leaves out are zero."""
        size = (self.functions.n, self.functions.m, 1)[owner]
        return self.suffixes.get((owner, name), np.zeros(size))


def read_nl(path: Path) -> NlFile:
    """Read a model in the text form, which may be compressed."""
    pounce = access.require("pounce", "ampl", "an .nl file")
    with access.unpacked(path) as (stream, _):
        if re.match(rb"[bzh]\d", access.peek(stream, 2)):
            raise ValueError(
                "it is in the binary form, which is not supported. In AMPL, give "
                "`option lsqn_oopt g;` before `solve;`, or write the file by `write gSTUB;`"
            )
        if not re.match(r"\s*g(\d|\s)", text.head(stream)):
            raise ValueError("it is not an .nl file, which begins with g and a number")
        content = "".join(text.blocks(stream)).lstrip()
        options, header = _header(content)
        access.check_declared((header[0][0], header[0][1]), header[6][0])
        _require_continuous(header, path)
        suffixes = _suffixes(content, header)
        functions = pounce.parse_nl_text(content)
        if len(functions.complementarity) or (VARIABLES, "sosno") in suffixes:
            raise ValueError("complementarity and special ordered sets are not supported")
    return NlFile(functions, options, header[1][0], suffixes)


def _header(content: str) -> tuple[list[str], list[list[int]]]:
    """The words of the first line, and the counts of the other nine, padded with zeros."""
    lines = re.finditer(r"(?m)^[ \t]*([^#\s][^#\n]*)", content)
    words = [line[1].split() for _, line in zip(range(HEADER_LINES), lines, strict=False)]
    if len(words) < HEADER_LINES or not all(w.isdecimal() for line in words[1:] for w in line):
        raise ValueError(f"its header is broken: it must have {HEADER_LINES} lines of counts")
    counts = [[*map(int, line), 0, 0, 0, 0, 0] for line in words[1:]]
    if 2 * (counts[0][0] + counts[0][1]) > len(content):  # each has a line for its limits
        raise ValueError("it is truncated: it is too short for the sizes in its header")
    return [words[0][0][1:] or "0", *words[0][1:]], counts


def _require_continuous(header: list[list[int]], path: Path) -> None:
    """The variables come in four groups, by where they are nonlinear. Each ends in its integers."""
    (in_rows, in_f, in_both, *_), (binary, integer, *nonlinear) = header[3], header[5]
    ends = in_both, in_rows, max(in_rows, in_f), header[0][0]
    counts = *nonlinear[:3], binary + integer
    found = [j for end, count in zip(ends, counts, strict=True) for j in range(end - count, end)]
    if found:
        column_file = path.with_name(re.sub(r"(?i)\.nl\b.*", "", path.name) + ".col")
        known = column_file.read_text("utf-8", "replace") if column_file.is_file() else ""
        names = dict(enumerate(known.splitlines()))
        shown = ", ".join(names.get(j, f"_svar[{j + 1}]") for j in found[:MOST_NAMED])
        more = f" and {len(found) - MOST_NAMED} more" * (len(found) > MOST_NAMED)
        raise ValueError(f"it has integer variables, but lsqn takes only real ones: {shown}{more}")


def _suffixes(content: str, header: list[list[int]]) -> dict[tuple[int, str], Array]:
    """The suffixes and the duals. The linear terms are counted, since they end the file."""
    suffixes, terms, sizes = {}, {"J": 0, "G": 0}, (*header[0][:3], 1)
    for segment in SEGMENT.finditer(content):
        letter, first, count = segment[1], int(segment[2]), int(segment[3] or segment[2])
        if letter in terms:
            terms[letter] += count
            continue
        owner, name = (CONSTRAINTS, DUAL) if letter == "d" else (first % 4, segment[4])
        suffixes[owner, name] = values = np.zeros(sizes[owner])
        for index, value in _entries(content, segment.end(), count):
            if index >= len(values):
                raise ValueError(f"{name} has a value for {index}, which is beyond the last index")
            values[index] = value
    if terms["J"] < header[6][0] or terms["G"] < header[6][1]:
        raise ValueError("it is truncated: it has fewer linear terms than its header declares")
    return suffixes


def _entries(content: str, position: int, count: int) -> Iterator[tuple[int, float]]:
    for _ in range(count):
        if not (entry := ENTRY.match(content, position)):
            raise ValueError("a suffix or the duals have fewer values than they declare")
        position = entry.end()
        yield int(entry[1]), float(entry[2])
