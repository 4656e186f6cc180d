"""Rows of numbers in CSV or plain text, as people and spreadsheets save them."""

import csv
import re
from array import array
from collections.abc import Iterator
from itertools import chain, groupby, islice
from typing import IO

import numpy as np

from lsqn.io import text
from lsqn.io.table import doubts
from lsqn.io.table.doubts import GROUPED_BY_SPACES, LATER_THOUSANDS, Row
from lsqn.linalg.arrays import Array

# The separator is chosen from this many lines.
SAMPLE_LINES = 200

# The most lines of titles and headings.
MOST_HEADINGS = 10

# The errors of a spreadsheet, such as #N/A and #DIV/0!, are no comments. Nor is a percent sign.
# The fence of a Markdown block counts as one.
COMMENT = re.compile(
    r"(?<!\d\.)#(?!N/?[ADV]\b|[A-Z¡¿/0]+[!?]).*|^\s*%.*|\s%\s*[^\s,;\"].*|^\s*```.*"
)

# What stands for a missing value, and so is no heading.
MISSING = re.compile(r"(?i)#\S*|n/?a|n\.a\.|null|none|missing|[-?.]+")

# Headings of a column that numbers the rows.
INDEX = re.compile(r"(id|idx|index|row|no|nr|unnamed)\b")

DECIMAL_COMMA = re.compile(r"[-+]?(?:\d*|\d{1,3}(?:[. ]\d{3})+),\d+(?:[eEdD][-+]?\d+)?")
GROUPED_BY_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+(\.\d*)?")

Line = tuple[int, str]


def read_table(
    stream: IO[bytes], is_vector: bool, size: int | None = None
) -> tuple[Array, list[str]]:
    """The numbers below any titles and headings, and what else the file could mean.

    A vector may be known to have this `size`.
    """
    stripped = ((k, COMMENT.sub("", line)) for k, line in text.lines(stream, text.LONGEST_ROW))
    lines = ((k, line) for k, line in stripped if line.strip(' \t,;"'))
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        raise ValueError("the file is empty, apart from comments")
    start = next(
        (k for k, line in enumerate(sample[:MOST_HEADINGS]) if not _is_heading(line[1])), 0
    )
    headings, data = sample[:start], sample[start:]
    separator = _separator(data, is_vector, size)
    labelled = False
    for k in range(max(start, 1), min(start + 2, len(sample))):
        names, rows = _cells(sample[k - 1][1], separator), sample[k:]
        if labelled := _has_row_labels(names, [_cells(row, separator) for _, row in rows]):
            headings, data = sample[:k], rows
            break
    table, last = _numbers(chain(data, lines), separator, labelled)
    if not is_vector and not labelled:
        _refuse_ambiguous_matrix(table, headings, data, separator)
    elif size == table.size - 1 and not headings and data[0][1].strip() == "0":
        raise ValueError(
            f"it holds {table.size} numbers, but {size} are needed; if the 0 on line {data[0][0]} "
            "is a heading, remove it"
        )
    elif headings and size == table.size + 1:
        number, line = headings[-1]
        raise ValueError(
            f"it holds {table.size} numbers, but {size} are needed; line {number}, "
            f"{text.quoted(line)}, was taken for a heading"
        )
    first = [_row(line, separator, table.shape[1]) for line in data]
    titles = [_row(line, separator) for line in headings]
    others = [*doubts.about_numbers(first, separator)]
    if size != table.size and not labelled:
        others += doubts.about_headings(table, titles)
    if not is_vector:
        others += doubts.about_matrix(table, titles, first, _row(last, separator, table.shape[1]))
    return table, others


def _row(line: Line, separator: str | None, width: int | None = None) -> Row:
    """A heading without its empty cells, or a row of this `width` with any label set apart."""
    cells = [cell for cell in _cells(line[1], separator) if cell]
    is_labelled = width is not None and len(cells) > width
    return Row(*line, cells[is_labelled:], cells[0] if is_labelled else "")


def _is_heading(line: str) -> bool:
    """Whether the line is one of words, and not one of numbers in which some are wrong."""
    cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]
    words = [word for cell in cells for word in cell.split()]
    if not words or MISSING.fullmatch(words[0]):
        return False
    bare = re.sub(r"(?<=[\d.])[eEdD](?=[-+]?\d)", "", line)
    if any(map(str.isnumeric, bare)) and not any(map(str.isalpha, bare)):  # as in (1.5) or $2
        return False
    named = [bool(re.match(r"[^\d+.-]", w)) and not text.is_number(w) for w in words]
    has_number = any(map(text.is_number, cells))
    return (
        any(named)
        and (named[0] or not has_number)
        and not (has_number and len(words) == len(cells))
    )


def _has_row_labels(names: list[str], rows: list[list[str]]) -> bool:
    """Whether the heading leaves the first column without a name, as pandas and R do."""
    labels, has_corner = [row[0] for row in rows], not names[0]
    names = names[has_corner:]
    are_words = all(name and not re.match(r"[-+.]*\d", name) for name in names)
    are_counted = _are_counted(names, 0) or (_are_counted(names) and _have_points(rows))
    if not (all(labels) and (are_words or are_counted)):
        return False
    is_index = len(rows) > 1 and (_are_counted(labels, 0) or _are_counted(labels, 1))
    is_one_short = all(len(row) == len(names) + 1 for row in rows)
    return has_corner or (is_one_short and (is_index or not any(map(text.is_number, labels))))


def _are_counted(cells: list[str], first: int | None = None) -> bool:
    """Whether they are whole numbers that rise by one, from any `first` unless that is given."""
    first = int(cells[0]) if first is None and cells[0].isdecimal() else first or 0
    return cells == [str(first + k) for k in range(len(cells))]


def _have_points(rows: list[list[str]]) -> bool:
    """Whether all numbers after the first column are written as floats."""
    return all(re.search("[.,eE]", cell) for row in rows for cell in row[1:])


def _separator(data: list[Line], is_vector: bool, size: int | None) -> str | None:
    """The mark between the cells, or None for spaces."""
    bare = [re.sub(r'"[^"]*"', "0", line[:10_000]).strip() for _, line in data]
    for mark in ";|":
        if any(mark in line for line in bare):
            return mark
    if _groups_thousands(bare, is_vector):
        return "\t"
    if not any("," in line for line in bare):
        return (
            "\t" if any("\t" in line.strip(" ") and " " not in line for _, line in data) else None
        )
    if any(re.search(r"[^\s,]\t+[^\s,]", line) for line in bare):
        return "\t"
    if any(re.search(r"[\d.] +[-+]?\d*,\d", line) for line in bare):
        return None
    is_column = all(DECIMAL_COMMA.fullmatch(line) or "," not in line for line in bare)
    if not (is_vector and is_column and (len(data) > 1 or size == 1)):
        return ","
    firsts = [line.partition(",")[0] if "," in line else "" for line in bare]
    if len(data) > 1 and firsts in ([str(k + s) for k in range(len(bare))] for s in (0, 1)):
        raise ValueError(
            f"line {data[0][0]}, {text.quoted(data[0][1])}, may be one number with a comma for its "
            "decimal mark, or an index and a number; use a point, or leave the index out"
        )
    return ";"


def _groups_thousands(lines: list[str], is_vector: bool) -> bool:
    """Whether spaces stand between thousands, in the cells between tabs.

    They do if those cells are a table of numbers, and the words between all spaces are not.
    """
    rows = [_cells(line, "\t") for line in lines]
    others = [cell for row in rows for cell in row if not text.is_number(cell)]
    if not others or not all(map(GROUPED_BY_SPACES.fullmatch, others)):
        return False
    if len({*map(len, rows)}) > 1 or not (len(rows[0]) > 1 or (is_vector and len(rows) > 1)):
        return False
    has_zeros = any(LATER_THOUSANDS.fullmatch(word) for cell in others for word in cell.split())
    is_ragged = len({len(line.split()) for line in lines}) > 1
    return has_zeros or is_ragged


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [word.strip("\"'") for word in line.split()]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(lines: Iterator[Line], separator: str | None, labelled: bool) -> tuple[Array, Line]:
    """The table, and its last line."""
    values, marks, first, skipped = array("d"), DecimalMarks(), (0, 0), int(labelled)
    for number, line in lines:
        cells = _cells(line, separator)
        if not first[0] and not labelled:  # the table may begin further right
            skipped = next((k for k, cell in enumerate(cells) if cell), 0)
        first = first if first[0] else (number, len(cells))
        if len(cells) != first[1]:
            counts = f"line {number} has {len(cells)} fields, but line {first[0]} has {first[1]}"
            raise ValueError(counts + "; is a value missing, or the decimal mark a comma?")
        if not labelled and any(cells[:skipped]):
            raise ValueError(f"line {first[0]} is not a list of numbers: its first one is missing")
        try:
            values.extend(marks.read(cell, number) for cell in cells[skipped:])
        except ValueError as error:
            raise ValueError(f"line {number} is not a list of numbers: {error}") from None
    marks.require_clear()
    return np.frombuffer(values).reshape(-1, first[1] - skipped), (number, line)


class DecimalMarks:
    """A reader of numbers with either decimal mark, which notes the first of each kind."""

    def __init__(self) -> None:
        self._first: dict[str, Line] = {}

    def read(self, cell: str, number: int) -> float:
        """The number in a cell of the line with this `number`."""
        cell = cell.replace(" ", "") if " " in cell and GROUPED_BY_SPACES.fullmatch(cell) else cell
        if text.is_number(cell):
            if "." in cell:
                self._first.setdefault("point", (number, cell))
            return float(text.with_e(cell))
        grouped = GROUPED_BY_COMMAS.fullmatch(cell)
        if grouped and (grouped[1] or cell.count(",") > 1):
            self._first.setdefault("point", (number, cell))
            return float(cell.replace(",", ""))
        if not DECIMAL_COMMA.fullmatch(cell):
            raise ValueError(f"it has {text.quoted(cell)}" if cell else "a field is empty")
        self._first.setdefault("either" if grouped else "comma", (number, cell))
        return float(text.with_e(re.sub("[. ]", "", cell).replace(",", ".")))

    def require_clear(self) -> None:
        """Refuse marks that may also stand between thousands."""
        point, comma, either = map(self._first.get, ("point", "comma", "either"))
        if point and (other := comma or either):
            raise ValueError(
                f"it has two decimal marks, or separates thousands: line {point[0]} has "
                f"{point[1]!r}, and line {other[0]} has {other[1]!r}"
            )
        if either and not comma:
            raise ValueError(
                f"in {either[1]!r} on line {either[0]}, the comma may be a decimal mark or "
                "separate thousands; use a point, and no separator"
            )


def _refuse_ambiguous_matrix(
    table: Array, headings: list[Line], data: list[Line], separator: str | None
) -> None:
    names = " ".join(_cells(headings[-1][1].lower(), separator)) if headings else ""
    if re.fullmatch(r"(i|rows?)\w* (j|col)\w* \w+", names):
        raise ValueError(
            f"its heading {text.quoted(headings[-1][1])} suggests a list of entries, but a table "
            "must hold the whole matrix; save a sparse one as Matrix Market"
        )
    rows = [_cells(line, separator) for _, line in data]
    from_zero = _are_counted(rows[0], 0) and any("." in line for _, line in data[1:])
    counts = from_zero or (_are_counted(rows[0]) and _have_points(rows[1:]))
    # Two numbers count up by chance too often, unless all the others are written as floats.
    are_floats = all("." in cell for row in rows[1:] for cell in row)
    is_telling = table.shape[1] > 2 or (rows[0] == ["0", "1"] and are_floats)
    if counts and len(rows) > 1 and is_telling and not headings:
        raise ValueError(
            f"line {data[0][0]}, {text.quoted(data[0][1])}, may be a row of the matrix or the "
            "numbers of its columns; remove it, or write it with decimal points"
        )
    if len(rows[0]) == table.shape[1] > 1 and all(row[0].isdecimal() for row in rows):
        counts = len(rows) > 2 and _are_counted([row[0] for row in rows]) and _have_points(rows)
        if counts or INDEX.match(names):
            raise ValueError(
                "its first column may belong to the matrix or number its rows; remove it, or "
                "write it with decimal points"
            )
    for number, line in headings:
        are_numbers = [text.is_number(w) or DECIMAL_COMMA.fullmatch(w) for w in line.split()]
        longest = max(len(list(run)) * key for key, run in groupby(are_numbers, bool))
        if longest >= table.shape[1] > 1:
            raise ValueError(
                f"line {number}, {text.quoted(line)}, may be a title or a row of the matrix; "
                "put # before the words"
            )
    for number, line in headings[-1:]:
        cells = _cells(line, separator)
        if len(cells) == table.shape[1] and any(map(text.is_number, cells)) and cells[0]:
            raise ValueError(f"line {number} is not a list of numbers: {text.quoted(line)}")
        if separator and len(rows[0]) < len(cells) <= data[0][1].count(separator) + 1:
            raise ValueError(
                f"the column {cells[-1]!r} is empty; fill it in, or remove its heading"
            )
