"""The variables that a script leaves behind. Nothing is run but arithmetic on its own matrices."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lsqn.io.matlab import matrices
from lsqn.io.matlab.expressions import Evaluator
from lsqn.io.matlab.matrices import numbers
from lsqn.io.matlab.tokens import Statement, Token, statements

# A command with arguments calls a function, which cannot touch the variables, apart from these.
INTRUSIVE = ("assignin", "clear", "clearvars", "error", "eval", "evalc", "load", "run", "source")

# A command without arguments may be another script, apart from these.
HARMLESS = ("clc", "close", "format", "tic", "toc")

# The words that open a block, divide one, and close one.
OPENS = ("if", "for", "while", "switch", "try")
DIVIDES = ("elseif", "else")
CLOSES = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")

# What NumPy and Python raise for a wrong shape, index, argument or depth of brackets.
FAULTS = (ValueError, IndexError, TypeError, ArithmeticError, RecursionError)


class Unknown(NamedTuple):
    """A value that could not be computed, which is an error only if it is needed."""

    cause: str


class Block(NamedTuple):
    """The statement that opens each branch of an `if` or a loop, and the body of that branch."""

    branches: list[tuple[Statement, list["Statement | Block"]]]


class Script:
    """A run of a script, or of a file's first function. A field has its whole name, as in "s.a".

    Each function in `constants` returns the values of its mapping, in order. Called without
    outputs, it defines them under their names.
    """

    def __init__(self, text: str, constants: Mapping[str, Mapping[str, float]]) -> None:
        self.variables: dict[str, Any] = {}
        self.outputs: list[str] = []  # of the function, if the file has one
        self._constants = constants
        lines = list(statements(text))
        if lines and _word(lines[0]) == "function":
            target, _, _ = _split(lines.pop(0).tokens[1:])
            self.outputs = [token.value for token in target if token.kind == "name"]
        with np.errstate(all="ignore"):
            self._run(_body(iter(lines))[0])

    def get(self, name: str) -> Any:
        """The value of a variable, or None. It raises `ValueError` if the value is unknown."""
        parts = name.split(".")
        for k in range(len(parts), 0, -1):
            if isinstance(value := self.variables.get(".".join(parts[:k])), Unknown):
                raise ValueError(value.cause)
            if value is not None:
                return value if k == len(parts) else None
        return None

    def _run(self, body: list[Statement | Block]) -> bool:
        """Return whether the script goes on after this body."""
        for item in body:
            if isinstance(item, Block):
                if not self._run_block(item):
                    return False
            elif _word(item) == "return":
                return False
            else:
                self._execute(item)
        return True

    def _run_block(self, block: Block) -> bool:
        for head, body in block.branches:
            word, (target, _, source) = _word(head), _split(head.tokens[1:])
            try:
                if word not in ("if", "for", *DIVIDES) or len(target) != (word == "for"):
                    raise ValueError(f"this form of {word} is not known")
                value = numbers(1 if word == "else" else Evaluator(source, self.get).value())
            except FAULTS as error:
                self._pass_over(block, Unknown(f"in {head.text!r}, {error}"))
                break
            if word == "for":
                for column in value.T:
                    self._set(target[0].value, column[:, None])
                    if not self._run(body):
                        return False
            elif value.size and value.all():
                return self._run(body)
        return True

    def _pass_over(self, block: Block, unknown: Unknown) -> None:
        """Whatever a block that cannot be run assigns to is unknown after it."""
        for head, body in block.branches:
            for item in (head, *body):
                if isinstance(item, Block):
                    self._pass_over(item, unknown)
                elif target := _split(item.tokens)[0]:
                    for name in (token.value for token in target if token.kind == "name"):
                        self._set(name, unknown)
                elif _word(item) in (*INTRUSIVE, "return") and _word(item) != "error":
                    raise _refusal(item)

    def _execute(self, statement: Statement) -> None:
        target, mark, source = _split(statement.tokens)
        if not target:
            return self._command(statement)
        names = [token.value for token in target if token.kind == "name"]
        try:
            if target[0].kind == "[":
                return self._assign_several(target[1:-1], source)
            names = names[:1]
            if mark != "=":  # Octave's += and the like
                source = [*target, Token(mark[0]), Token("("), *source, Token(")")]
            self._assign(target[0].value, target[1:], source)
        except FAULTS as error:
            for name in names:
                self._set(name, Unknown(f"in {statement.text!r}, {error}"))

    def _command(self, statement: Statement) -> None:
        word, is_alone = _word(statement), len(statement.tokens) == 1
        is_variable = any(f"{name}.".startswith(f"{word}.") for name in self.variables)
        if word in self._constants:
            self.variables |= {name: numbers(a) for name, a in self._constants[word].items()}
            return
        if word in INTRUSIVE:
            is_harmless = word == "clear" and not self.variables
        elif is_alone:
            is_harmless = is_variable or word in HARMLESS
        else:
            is_harmless = bool(word) and not is_variable  # Octave's x++ changes x
        if not is_harmless:
            raise _refusal(statement)

    def _assign_several(self, targets: list[Token], source: list[Token]) -> None:
        if len(source) not in (1, 3) or str(source[0].value) not in self._constants:
            raise ValueError("a function with several outputs is not known")
        values = self._constants[source[0].value].values()
        for target, value in zip((t for t in targets if t.kind != ","), values, strict=False):
            if target.kind == "name":
                self._set(target.value, numbers(value))

    def _assign(self, name: str, place: list[Token], source: list[Token]) -> None:
        is_struct = source[0].kind == "name" and source[0].value == "struct"
        if is_struct and not place and [token.kind for token in source[1:]] in ([], ["(", ")"]):
            return self._set(name, np.zeros((0, 0)))
        value = Evaluator(source, self.get).value()
        if place:
            A = np.zeros((0, 0)) if self.get(name) is None else numbers(self.get(name))
            indices = Evaluator(place, self.get).indices(A)
            if len(source) == 1 and source[0].kind == "value" and np.shape(value) == (0, 0):
                value = matrices.deleted(A, indices)
            else:
                value = matrices.assigned(A, indices, numbers(value))
        self._set(name, value)

    def _set(self, name: str, value: Any) -> None:
        """A new value replaces all fields of the old one."""
        kept = {own: a for own, a in self.variables.items() if not own.startswith(f"{name}.")}
        self.variables = kept | {name: value}


def _body(lines: Iterator[Statement]) -> tuple[list[Statement | Block], Statement | None]:
    """The statements up to one that divides or closes their block, and that one."""
    body: list[Statement | Block] = []
    for line in lines:
        if _word(line) in (*DIVIDES, *CLOSES, "function"):
            return body, line
        body.append(_block(line, lines) if _word(line) in OPENS else line)
    return body, None


def _block(head: Statement, lines: Iterator[Statement]) -> Block:
    block = Block([])
    while True:
        first = []
        if _word(head) == "else" and len(head.tokens) > 1:  # its first statement is on its line
            first.append(Statement(head.tokens[1:], head.text))
            head = Statement(head.tokens[:1], head.text)
        body, last = _body(chain(first, lines))
        block.branches.append((head, body))
        if last is None or _word(last) == "function":
            raise ValueError(f"it is truncated, or {head.text!r} has no end")
        if _word(head := last) in CLOSES:
            return block


def _split(tokens: list[Token]) -> tuple[list[Token], str, list[Token]]:
    """The target, the operator and the source of an assignment. Anything else has no target."""
    for k, token in enumerate(tokens):
        if token.kind in ("=", "+=", "-=", "*=", "/="):
            return tokens[:k], token.kind, tokens[k + 1 :]
    return [], "", tokens


def _word(statement: Statement) -> str:
    first = statement.tokens[0]
    return str(first.value) if first.kind == "name" else ""


def _refusal(statement: Statement) -> ValueError:
    return ValueError(f"it has the statement {statement.text!r}, which lsqn cannot run")
