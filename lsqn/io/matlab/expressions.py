"""The value of an expression, by recursive descent."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsqn.io.matlab import matrices
from lsqn.io.matlab.matrices import numbers
from lsqn.io.matlab.tokens import Token

# The binary operators, from those that bind least. Signs and powers bind more than all of these.
LEVELS = (
    *(("||",), ("&&",), ("|",), ("&",), ("<", "<=", ">", ">=", "==", "~=")),
    *((":",), ("+", "-"), ("*", "/", ".*", "./")),
)


class Evaluator:
    """A parser of one expression. `variable` gives the value of a name, or None."""

    def __init__(self, tokens: list[Token], variable: Callable[[str], Any]) -> None:
        self._tokens, self._at, self._variable = [*tokens, Token("")], 0, variable
        self._ends: list[int] = []  # what `end` stands for, in each index that is open

    def value(self) -> Any:
        """The value of all the tokens: a matrix or a string."""
        value = self._binary()
        self._expect("")
        return value

    def indices(self, A: Any) -> list[Any]:
        """The indices into A, if the tokens are a list of those in parentheses."""
        self._expect("(")
        indices = self._arguments(A)
        self._expect("")
        return indices

    def _binary(self, level: int = 0) -> Any:
        if level == len(LEVELS):
            return self._signed(self._power)
        value = self._binary(level + 1)
        while mark := self._take(*LEVELS[level]):
            left, right = numbers(value), numbers(self._binary(level + 1))
            if mark != ":":
                value = matrices.BINARY[mark](left, right)
            elif self._take(":"):
                value = matrices.span(left, right, numbers(self._binary(level + 1)))
            else:
                value = matrices.span(left, numbers(1), right)
        return value

    def _signed(self, operand: Callable[[], Any]) -> Any:
        if not (mark := self._take("+", "-", "~")):
            return operand()
        value = numbers(self._signed(operand))
        return value == 0 if mark == "~" else -value if mark == "-" else value

    def _power(self) -> Any:
        value = self._primary()
        while mark := self._take("^", ".^", "'"):
            if mark == "'":
                value = np.transpose(value)
            else:
                value = matrices.BINARY[mark](numbers(value), numbers(self._signed(self._primary)))
        return value

    def _primary(self) -> Any:
        token = self._tokens[self._at]
        kind = self._expect("value", "name", "(", "[")
        if kind == "(":
            value = self._binary()
            self._expect(")")
            return value
        if kind == "[":
            return self._matrix()
        return self._named(token.value) if kind == "name" else token.value

    def _matrix(self) -> Any:
        rows: list[list[Any]] = [[]]
        while not self._take("]"):
            if self._take(";"):
                rows.append([])
            elif not self._take(","):
                rows[-1].append(self._binary())
        return matrices.joined(rows)

    def _named(self, name: str) -> Any:
        if name == "end" and self._ends:
            return numbers(self._ends[-1])
        if (value := self._variable(name)) is not None:
            if not self._take("("):
                return value
            value = numbers(value) if isinstance(value, str) else value
            return matrices.selected(value, self._arguments(value))
        if name not in matrices.FUNCTIONS:
            raise ValueError(f"{name} is not known")
        arguments = self._arguments(None) if self._take("(") else []
        value = np.atleast_2d(matrices.FUNCTIONS[name](*map(numbers, arguments)))
        return value if value.dtype == bool else numbers(value)

    def _arguments(self, A: Any) -> list[Any]:
        """Read the indices into A, or for None a function's arguments, to the parenthesis."""
        arguments: list[Any] = []
        count = self._count_arguments()
        for k in range(count):
            if A is not None:
                self._ends.append(A.size if count == 1 else A.shape[k])
            arguments.append(matrices.ALL if self._take(":") else self._binary())
            if A is not None:
                self._ends.pop()
            if k < count - 1:
                self._expect(",")
        self._expect(")")
        return arguments

    def _count_arguments(self) -> int:
        count, depth, at = int(self._tokens[self._at].kind != ")"), 0, self._at
        while depth >= 0 and (kind := self._tokens[at].kind):
            count += kind == "," and not depth
            depth += (kind in ("(", "[")) - (kind in (")", "]"))
            at += 1
        return count

    def _take(self, *kinds: str) -> str | None:
        """Move past the next token if it is of one of these kinds, and return its kind."""
        if (kind := self._tokens[self._at].kind) not in kinds:
            return None
        self._at += bool(kind)
        return kind

    def _expect(self, *kinds: str) -> str:
        if (kind := self._take(*kinds)) is None:
            raise ValueError(f"{self._tokens[self._at].kind or 'the end'!r} is not expected there")
        return kind
