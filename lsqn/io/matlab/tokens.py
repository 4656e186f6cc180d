"""A script as statements, and each of those as a list of tokens."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsqn.io.text import with_e
from lsqn.linalg.arrays import Array

TOKEN = re.compile(
    r"""(?P<space>[ \t]+|[%#].*|\.\.\..*\n)
    |(?P<number>(?:\d+(?:\.(?![*/^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
    |(?P<mark>\.[*/^']|[-+*/<>=~!]=|&&|\|\||.|\n)""",
    re.VERBOSE,
)
STRING = re.compile(r"'((?:[^'\n]|'')*)'|\"([^\"\n]*)\"")

# Brackets with nothing but numbers and comments. NumPy reads those far faster than tokens are read.
PLAIN_TABLE = re.compile(r"\[((?:[-+\d.eEInf\s,;]++|[%#].*+)*+)\]")

OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")


class Token(NamedTuple):
    """The `kind` is "value" or "name", or else the operator or the bracket itself."""

    kind: str
    value: Any = None


class Statement(NamedTuple):
    """The tokens, and the start of the text for messages."""

    tokens: list[Token]
    text: str


def statements(script: str) -> Iterator[Statement]:
    """Split a script. In square brackets, spaces become commas, and line ends semicolons."""
    script, tokens, brackets = _without_block_comments(script) + "\n", list[Token](), list[str]()
    start = at = 0
    spaced = False
    while at < len(script):
        in_list = bool(brackets) and brackets[-1] != "("
        follows_value = bool(tokens) and tokens[-1].kind in ("value", "name", "'", *CLOSING)
        token, end = _token(script, at, may_be_string=not follows_value or (spaced and in_list))
        if token.kind in (";", ",", "\n") and not brackets:
            if tokens:
                yield Statement(tokens, script[start:at][:200].partition("\n")[0].strip())
            tokens = []
        elif token.kind != "space":
            start = start if tokens else at
            is_sign = token.kind in ("+", "-", "~", "!") and not script[end].isspace()
            begins_value = is_sign or token.kind in ("value", "name", *OPENING)
            if in_list and spaced and follows_value and begins_value:
                tokens.append(Token(","))
            tokens.append(Token(";") if token.kind == "\n" else token)
            if token.kind in OPENING:
                brackets.append(token.kind)
            elif token.kind in CLOSING and brackets:
                brackets.pop()
        at, spaced = end, token.kind == "space"
    if brackets:
        line = script[start:][:200].partition("\n")[0].strip()
        raise ValueError(f"it is truncated, or a bracket is not closed, after {line!r}")


def _token(script: str, at: int, may_be_string: bool) -> tuple[Token, int]:
    """The token that begins at this place, and where it ends."""
    if may_be_string and (found := STRING.match(script, at)):
        return Token("value", found[1] or found[2] or ""), found.end()
    if (found := PLAIN_TABLE.match(script, at)) and (table := _plain(found[1])) is not None:
        return Token("value", table), found.end()
    found = TOKEN.match(script, at)
    assert found is not None
    if found.lastgroup == "number":
        return Token("value", np.full((1, 1), float(with_e(found[0])))), found.end()
    if found.lastgroup == "mark":
        return Token({".'": "'", "!": "~", "!=": "~="}.get(found[0], found[0])), found.end()
    return Token(str(found.lastgroup), found[0]), found.end()


def _plain(content: str) -> Array | None:
    """The matrix between two brackets, or None unless it is a rectangle of numbers."""
    lines = re.split("[;\n]", re.sub("[%#].*", "", content).replace(",", " "))
    rows = [words for line in lines if (words := line.split())]
    try:
        return np.array(rows, float) if rows else np.zeros((0, 0))
    except ValueError:
        return None


def _without_block_comments(script: str) -> str:
    kept, depth = [], 0
    for line in script.split("\n"):
        depth += line.strip() in ("%{", "#{")
        if not depth:
            kept.append(line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(kept)
