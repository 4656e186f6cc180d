"""MPS files, checked and written out again in the one form that HiGHS reads without a guess.

HiGHS skips, pads or adds what it cannot place, and often says nothing.
"""

import re
from collections.abc import Iterable, Iterator

from lsqn._warnings import warn
from lsqn.io import text

# The sections that state the matrix, and those that state the rest of a problem.
ROWS = ("ROWS", "LAZYCONS", "USERCUTS")
QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
OF_PROBLEM = ("RHS", "RANGES", "BOUNDS", *QUADRATIC)
UNSUPPORTED = (
    *("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"),
    *("DELAYEDROWS", "MODELCUTS"),
)
SECTIONS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", *ROWS, "COLUMNS", *OF_PROBLEM, *UNSUPPORTED)

# Files of MIPLIB have these after ENDATA. They guide a search for integers, and change no problem.
AFTER_THE_END = ("IMPORTANCES", "PRIORITIES", "BRANCH", "DIRECTIONS")

SENSES = {"MIN": "MIN", "MINIMIZE": "MIN", "MINIMISE": "MIN"}
SENSES |= {"MAX": "MAX", "MAXIMIZE": "MAX", "MAXIMISE": "MAX"}

# The kinds of bound, and whether each has a value.
BOUNDS = dict.fromkeys(("LO", "UP", "FX", "LI", "UI"), True)
BOUNDS |= dict.fromkeys(("FR", "MI", "PL", "BV"), False)

# The columns of the fields in the fixed format, whose names may have spaces.
FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))

# PuLP states the sense in a comment.
SENSE_COMMENT = re.compile(r"(?i)\*\s*SENSE\s*:\s*(\w+)")


class Normalizer:
    """A translator to free MPS, of the `whole` problem or else of the matrix alone."""

    def __init__(self, whole: bool) -> None:
        self._whole, self._section, self._is_fixed = whole, "", False
        self._senses: set[str] = set()  # of all comments and sections
        self._cost: str | None = None
        self._rows: dict[str, str] = {}  # the kind of each
        self._columns: set[str] = set()
        self._column = ""
        self._sets: dict[str, str] = {}  # the name of the vector in each section
        self._ranges: list[str] = []  # held back, since HiGHS adds one to the side it has so far
        self._has_lower: set[str] = set()  # the columns with a lower bound of their own,
        self._below_zero: list[str] = []  # and those with a negative upper bound
        self._pairs: dict[tuple[str, str], float] = {}

    def lines(self, given: Iterable[tuple[int, str]]) -> Iterator[str]:
        """The lines of the same problem in free MPS."""
        ended = False
        for number, line in given:
            words = line.split()
            if words[0][0] in "*#":
                self._refuse_marked_name(number, line, words)
                if sense := SENSE_COMMENT.match(line.strip()):
                    self._senses.add(sense[1].upper())
                continue
            name, is_flush = words[0].upper(), not line[0].isspace()
            if name == "ENDATA":
                ended = True
                continue
            begins = name in SECTIONS and (len(words) == 1 or self._may_have_more(name, is_flush))
            if not (begins or self._section):
                break
            if ended and is_flush and name in AFTER_THE_END:
                break
            try:
                if ended and not (begins and name in ("NAME", *QUADRATIC)):
                    raise ValueError("it follows ENDATA")
                ended = False  # CPLEX puts the quadratic part after the end
                yield from self._begin(name, words[1:]) if begins else self._data(line, words)
            except ValueError as error:
                is_cut = (
                    not any(rest.strip().upper() == "ENDATA" for _, rest in given) and not ended
                )
                where = f"line {number}, {text.quoted(' '.join(words))}"
                cause = "truncated" if is_cut else "not valid MPS"
                raise ValueError(f"it is {cause}: at {where}, {error}") from None
        if not self._rows:
            raise ValueError("it is not an MPS file: it does not begin with NAME and ROWS")
        if not (ended and self._columns):
            raise ValueError(
                f"it is truncated: there is no {'COLUMNS' if ended else 'ENDATA'} line"
            )
        if lifted := [name for name in self._below_zero if name not in self._has_lower]:
            message = f"{lifted[0]} has a negative upper bound alone, so its lower bound is not 0"
            warn(f"{message}, but minus infinity", UserWarning)
            yield from ["BOUNDS", *(f" MI bound c.{name}" for name in lifted)]
        yield from ["RANGES", *self._ranges] if self._ranges else ()
        yield from self._quadratic_part()
        yield "ENDATA"

    @property
    def maximizes(self) -> bool:
        """Whether the cost is to be maximized, which is known once all lines are read."""
        for word in self._senses - SENSES.keys():
            raise ValueError(f"its sense is {word}, but must be MIN or MAX")
        if len(senses := {SENSES[word] for word in self._senses}) > 1:
            raise ValueError("its lines for SENSE or OBJSENSE contradict each other")
        return senses == {"MAX"}

    def _refuse_marked_name(self, number: int, line: str, words: list[str]) -> None:
        """By the standard, an indented line is no comment, but people write it as one."""
        is_read = self._section == "COLUMNS" or (self._whole and self._section in OF_PROBLEM)
        is_entry = len(words) in (3, 5) and bool(text.is_number(words[2]))
        is_entry = is_entry and (words[1] in self._rows or words[1] in self._columns)
        if is_read and is_entry and line[0].isspace() and words[0].strip("*#"):
            raise ValueError(
                f"line {number}, {text.quoted(' '.join(words))}, may be a comment or an entry of "
                f"{words[0]}; begin a comment in the first column, or change the name"
            )

    def _may_have_more(self, name: str, is_flush: bool) -> bool:
        """Whether this name, with further words, begins a section. A variable may be called RHS."""
        takes_more = name.startswith(("NAME", "OBJ", "QSECTION", "QCMATRIX", "CSECTION"))
        return takes_more and (is_flush or not self._rows)

    def _begin(self, name: str, words: list[str]) -> Iterator[str]:
        self._section = name
        if name in UNSUPPORTED and self._whole:
            raise ValueError(f"the section {name} is not supported")
        if name in QUADRATIC and self._whole:
            if self._sets.setdefault("quadratic", name) != name:
                raise ValueError("there is a second quadratic part")
            if words and words[0] != self._cost:
                raise ValueError(f"the quadratic constraint {words[0]} is not supported")
        elif name.startswith("OBJ") and words:
            yield from self._data("", words)
        elif name == "COLUMNS":
            yield from self._row_lines()
        elif name in OF_PROBLEM and self._whole and not self._columns:
            raise ValueError(f"the section {name} must follow COLUMNS")
        elif name in ("RHS", "BOUNDS") and self._whole:
            yield name

    def _row_lines(self) -> Iterator[str]:
        """The cost is the first free row, unless OBJNAME says otherwise. The others are dropped."""
        if self._columns:
            raise ValueError("there is a second section COLUMNS")
        self._cost = self._cost or next((r for r, kind in self._rows.items() if kind == "N"), None)
        if self._cost is not None and self._rows.get(self._cost) != "N":
            raise ValueError(f"OBJNAME names {self._cost}, which is not a row of the kind N")
        yield from ("NAME", "ROWS", " N cost")
        yield from (f" {kind} r.{row}" for row, kind in self._rows.items() if kind != "N")
        yield "COLUMNS"

    def _data(self, line: str, words: list[str]) -> Iterator[str]:
        section = self._section
        if "$" in line:
            line, words = self._without_comment(line)
        self._is_fixed |= section in ROWS and len(words) > 2 and len(line.rstrip()) <= FIELDS[1][1]
        if self._is_fixed and line:
            words = [w.replace(" ", "·") for a, b in FIELDS if (w := line[a:b].strip())]
        if section == "NAME":
            raise ValueError("a section has to begin")
        if section.startswith("OBJ") and len(words) != 1:
            raise ValueError(f"{section} takes one word")
        if section == "OBJNAME":
            if self._cost != words[0] and (self._cost or self._columns):
                raise ValueError("OBJNAME must name one row, and must precede COLUMNS")
            self._cost = words[0]
        elif section.startswith("OBJ"):
            self._senses.add(words[0].upper())
        elif section in ROWS:
            self._add_row(words)
        elif section == "COLUMNS":
            yield from self._column_lines(words)
        elif self._whole and section in QUADRATIC:
            self._add_pairs(words)
        elif self._whole and section == "RANGES":
            self._ranges.extend(self._side_lines(words))
        elif self._whole:
            yield from self._bound_lines(words) if section == "BOUNDS" else self._side_lines(words)

    def _without_comment(self, line: str) -> tuple[str, list[str]]:
        """From the third field on, a $ begins a comment, unless it begins the name of something."""
        for k, word in enumerate(re.finditer(r"\S+", line)):
            is_known = word[0] in self._rows or word[0] in self._columns
            if k > 1 and word[0][0] == "$" and not is_known:
                return line[: word.start()], line[: word.start()].split()
        return line, line.split()

    def _add_row(self, words: list[str]) -> None:
        if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G") or self._columns:
            raise ValueError("a row needs a kind N, E, L or G and a name, and must precede COLUMNS")
        if words[1] in self._rows:
            raise ValueError(f"the row {words[1]} is defined twice")
        self._rows[words[1]] = words[0].upper()

    def _column_lines(self, words: list[str]) -> Iterator[str]:
        if len(words) == 3 and words[1].strip("'") == "MARKER" and "MARKER" not in self._rows:
            if words[2].strip("'") not in ("INTORG", "INTEND"):
                raise ValueError(f"the marker {words[2]} is not supported")
            yield f" marker 'MARKER' '{words[2].strip(chr(39))}'"
            return
        entries, column = self._entries(words[1:]), words[0]
        if column != self._column:
            if column in self._columns:
                raise ValueError(
                    f"the column {column} comes a second time; keep its lines together"
                )
            self._columns.add(column)
            self._column, entries = column, entries or ["cost 0"]
        yield from (f" c.{column} {entry}" for entry in entries)

    def _side_lines(self, words: list[str]) -> Iterator[str]:
        """Translate a line of RHS or RANGES. The name of the vector may be left out."""
        self._require_one_set(words[0] if len(words) % 2 else "")
        yield from (f" side {entry}" for entry in self._entries(words[len(words) % 2 :]))

    def _bound_lines(self, words: list[str]) -> Iterator[str]:
        if (kind := words[0].upper()) not in BOUNDS:
            raise ValueError(f"the kind of bound {words[0]} is not supported")
        has_value = BOUNDS[kind] or len(words) == 4 or words[-1] not in self._columns
        has_value &= len(words) > 2 and (BOUNDS[kind] or bool(text.is_number(words[-1])))
        names = words[1 : len(words) - has_value]
        if len(names) not in (1, 2) or has_value < BOUNDS[kind]:
            raise ValueError("a bound needs a kind, a column and perhaps a value")
        value = _number(words[-1]) if BOUNDS[kind] else ""
        self._require_one_set(names[0] if len(names) == 2 else "")
        yield f" {kind} bound c.{(column := self._known_column(names[-1]))} {value}"
        if kind not in ("UP", "UI", "PL"):
            self._has_lower.add(column)
        elif value and float(value) < 0:
            self._below_zero.append(column)

    def _add_pairs(self, words: list[str]) -> None:
        if len(words) not in (3, 5):
            raise ValueError("a quadratic term needs two columns and a value")
        for other, value in zip(words[1::2], words[2::2], strict=True):
            pair = self._known_column(words[0]), self._known_column(other)
            if pair in self._pairs or (self._section == "QUADOBJ" and pair[::-1] in self._pairs):
                raise ValueError(f"{self._section} has the term of {pair[0]} and {other} twice")
            self._pairs[pair] = float(_number(value))

    def _quadratic_part(self) -> Iterator[str]:
        """QUADOBJ has one triangle of Q in ½xᵀQx, QMATRIX both, and QSECTION either."""
        pairs, section = self._pairs, self._sets.get("quadratic")
        both = section == "QMATRIX" or any(a != b and (b, a) in pairs for a, b in pairs)
        yield from ["QUADOBJ"] * bool(pairs)
        for (a, b), value in pairs.items():
            if both and pairs.get((b, a), 0.0) != value:
                raise ValueError(f"its {section} must be symmetric, but is not in {a} and {b}")
            if not both or a <= b:
                yield f" c.{a} c.{b} {value!r}"

    def _entries(self, words: list[str]) -> list[str]:
        """The translated entries for pairs of a row and a value."""
        if not words or len(words) % 2:
            raise ValueError("each row needs one value")
        entries = []
        for row, word in zip(words[::2], words[1::2], strict=True):
            if (kind := self._rows.get(row)) is None:
                raise ValueError(f"the row {row} is not in ROWS")
            value = _number(word)
            if kind != "N" or row == self._cost:
                entries.append(f"cost {value}" if kind == "N" else f"r.{row} {value}")
        return entries

    def _known_column(self, name: str) -> str:
        if name not in self._columns:
            raise ValueError(f"the column {name} is not in COLUMNS")
        return name

    def _require_one_set(self, name: str) -> None:
        if name and (first := self._sets.setdefault(self._section, name)) != name:
            raise ValueError(f"{self._section} has both {first} and {name}; keep one of them")


def _number(word: str) -> str:
    if not text.is_number(word) or ("n" in word[:2].lower() and "i" not in word.lower()):
        hint = "; the decimal mark must be a point" * ("," in word)
        raise ValueError(f"{word} is not a number{hint}")
    return text.with_e(word)
