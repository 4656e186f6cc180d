"""Text as people save it, decoded as it is read."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from io import TextIOWrapper
from math import inf
from typing import IO

from charset_normalizer import from_bytes

from lsqn.io.access import peek, pieces

# The encoding is one of these, and is told from so many bytes. Legacy code pages differ only in
# names, and not in numbers, so one of them stands for all.
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
SAMPLE_BYTES = 2**16

# The most characters in a line: of any format, and of a table, which may be one long row.
LONGEST_LINE = 2**22
LONGEST_ROW = 2**29

# What word processors put in the place of a minus, a space or a quote, and marks without a width.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", " ")
    | dict.fromkeys("\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}", '"')
    | dict.fromkeys("\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}", "")
)

# A number as C or Fortran writes it.
NUMBER = (
    r"[-+]?+(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?+[0-9]++)?+|(?i:nan|inf(?:inity)?+))"
)
is_number = re.compile(NUMBER).fullmatch


def with_e(numbers: str) -> str:
    """The numbers with an e in place of the D of Fortran's exponents."""
    return numbers.replace("D", "e").replace("d", "e")


def blocks(stream: IO[bytes], longest: int = LONGEST_LINE) -> Generator[str, None, None]:
    """The text in blocks of whole lines, each of which ends in LF."""
    found = from_bytes(peek(stream, SAMPLE_BYTES), cp_isolation=ENCODINGS, threshold=inf)
    # Numbers have no language to judge by, and what is valid UTF-8 is never meant as a code page.
    best = next((m for m in found if m.encoding == "utf_8" and "\0" not in str(m)), found.best())
    text = TextIOWrapper(stream, best.encoding if best else "utf_8", "surrogateescape")
    pending: list[str] = []
    is_empty = True
    try:
        for piece in pieces(text):
            if "\0" in piece:
                raise ValueError("it is not a text file")
            piece = piece if piece.isascii() else piece.translate(TYPOGRAPHY)
            piece = piece.replace("\x1a", "")  # the end-of-file mark of DOS
            whole, newline, rest = piece.rpartition("\n")
            is_empty &= not piece.strip()
            if newline:
                yield "".join([*pending, whole, newline])
                pending.clear()
            pending.append(rest)
            if sum(map(len, pending)) > longest:
                raise ValueError(f"it has a line of more than {longest:,} characters")
    finally:
        if not stream.closed:
            text.detach()
    if is_empty:
        raise ValueError("the file is empty")
    yield "".join([*pending, "\n"])


def head(stream: IO[bytes]) -> str:
    """The start of a text, which shows its format. The stream is left at its beginning."""
    with closing(blocks(stream, LONGEST_ROW)) as text:
        start = next(text)[:4096]
    stream.seek(0)
    return start


def lines(stream: IO[bytes], longest: int = LONGEST_LINE) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    first = 1
    for block in blocks(stream, longest):
        if not block.isspace():
            numbered = enumerate(block.split("\n"), first)
            yield from ((number, line) for number, line in numbered if line and not line.isspace())
        first += block.count("\n")


def quoted(line: str) -> str:
    """The start of a line, for a message."""
    return repr(line.strip()[:60])
