"""Where a table could also mean something else. Each message has both readings."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsqn.io.text import quoted
from lsqn.linalg.arrays import Array

# Labels that count from 0 are what pandas writes, and from this year on they are dates. Other
# numbers rise by one too often by chance, unless there are `LEAST_RUN` of them.
FIRST_YEAR = 1900
LEAST_RUN = 4

TOTAL = re.compile(r"(?i)(grand |row |column )?(totals?|sums?|summe|gesamt|all)")

# A cell that is a number with a unit or a currency.
QUANTITY = re.compile(r"[^\w\s]?\s*[-+]?\.?\d")

# No number is written so, but the last digits of one with a separator between thousands are.
LATER_THOUSANDS = re.compile(r"0\d\d(?:[.,]\d*)?")
GROUPED_BY_SPACES = re.compile(r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:\.\d*)?")
GROUPED_BY_A_POINT = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


class Row(NamedTuple):
    """A line of the file: its number, its text, and its cells apart from any label."""

    number: int
    text: str
    cells: list[str]
    label: str = ""

    def __str__(self) -> str:
        return f"line {self.number}, {quoted(self.text)},"


def about_numbers(rows: list[Row], separator: str | None) -> Iterator[str]:
    """Marks that may stand between thousands. `rows` are the first ones of the table."""
    cells = [cell for row in rows for cell in row.cells]
    pointed = [cell for cell in cells if "." in cell]
    # A fixed number of decimals would give every number a point, and semicolons go with commas.
    is_odd = separator == ";" or len(pointed) < len(cells)
    if pointed and is_odd and separator != "," and all(map(GROUPED_BY_A_POINT.fullmatch, pointed)):
        yield (
            f"{pointed[0]!r} is read with a decimal point, but may be {pointed[0].replace('.', '')}"
            " with a point between thousands; leave that out, or write another number of decimals"
        )
    if separator in (None, ",") and (row := _with_split_thousands(rows, separator)):
        yield (
            f"{row} is read as {len(row.cells)} numbers, but may be fewer with "
            f"{'commas' if separator else 'spaces'} between thousands; leave those out, or put "
            "semicolons between the numbers"
        )


def about_headings(table: Array, headings: list[Row]) -> Iterator[str]:
    """Lines that were skipped, but may be data."""
    for row in headings:
        quantities = [bool(QUANTITY.match(cell)) for cell in row.cells]
        if any(quantities[:1]) and sum(quantities) == table.shape[1]:
            yield (
                f"{row} is skipped as a heading, but may be a row of numbers with units; remove "
                "the units, or put # before the line"
            )


def about_matrix(table: Array, headings: list[Row], rows: list[Row], last: Row) -> Iterator[str]:
    """Rows and columns that were read as part of the matrix, but may describe it."""
    (m, n), names = table.shape, headings[-1].cells if headings else []
    names = names if len(names) == n else []
    if not names and m > 1 and all(cell.isdecimal() for cell in rows[0].cells):
        is_shape = table[0].tolist() == [m - 1, n]
        if is_shape or _counts(table[0]):
            yield (
                f"{rows[0]} is read as a row of the matrix, but may be "
                f"{'its shape' if is_shape else 'the labels of its columns'}; remove it, or write "
                "it with decimal points"
            )
    if _lists_entries(table, rows):
        yield (
            f"it is read as a matrix of {m} x 3, but may list the row, the column and the value of "
            "each entry; save such a list as Matrix Market, or write all with decimal points"
        )
    elif min(m, n) > 1 and _has_index(table, names, rows):
        yield (
            f"its first column{f', {names[0]!r},' if names else ''} is read as part of the matrix, "
            "but may label its rows; remove it, or write it with decimal points"
        )
    if m > 1 and TOTAL.fullmatch(last.label):
        yield f"{last} is read as a row of the matrix, but may hold its totals; remove or rename it"
    if n > 1 and names and TOTAL.fullmatch(names[-1]):
        yield (
            f"the column {names[-1]!r} is read as part of the matrix, but may hold its totals; "
            "remove or rename it"
        )


def _with_split_thousands(rows: list[Row], separator: str | None) -> Row | None:
    """A row in which the separator may also stand inside a number."""
    for row in rows:
        if any(map(LATER_THOUSANDS.fullmatch, row.cells[1:])):
            return row
    wide = [re.split(r"\s*\t\s*|\s{2,}|,\s", row.text.strip()) for row in rows]
    is_table = len({*map(len, wide)}) == 1 and 1 < len(wide[0]) < len(rows[0].cells)
    joined = (cell.replace(separator or " ", " ") for cells in wide for cell in cells)
    is_grouped = all(" " not in cell or GROUPED_BY_SPACES.fullmatch(cell) for cell in joined)
    return rows[0] if is_table and is_grouped and not rows[0].label else None


def _counts(values: Array) -> bool:
    """Whether these rise by one, in a way that chance seldom gives."""
    least = 2 if values[0] == 0 or values[0] >= FIRST_YEAR else LEAST_RUN
    return len(values) >= least and bool((np.diff(values) == 1).all())


def _has_index(table: Array, names: list[str], rows: list[Row]) -> bool:
    """Whether the first column has whole numbers that look like labels."""
    if not all(row.cells[0].isdecimal() for row in rows):
        return False
    column = table[:, 0]
    if not names:  # without a heading, 0 and 1 alone are no evidence
        return _counts(column) and (len(column) > 2 or column[0] > 0)
    first, second = (re.sub(r"\d+", "", name) for name in names[:2])
    if first == second:  # the names are a series, such as x1 and x2
        return False
    are_floats = all(re.search("[.,]", cell) for row in rows for cell in row.cells[1:])
    return bool((np.diff(column) == 1).all()) or (are_floats and len({*column}) == len(column))


def _lists_entries(table: Array, rows: list[Row]) -> bool:
    """Whether there are three columns, of which the first two could be the places of entries."""
    if table.shape[1] != 3 or not all(cell.isdecimal() for row in rows for cell in row.cells[:2]):
        return False
    # More equations than unknowns are seldom meant, and nor are decimals in the last column alone.
    is_odd = len(table) > 3 or (len(table) > 1 and all("." in row.cells[2] for row in rows))
    return is_odd and len(np.unique(table[:, :2], axis=0)) == len(table)
