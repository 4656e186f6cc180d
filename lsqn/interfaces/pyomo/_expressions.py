"""Pyomo's expressions as CasADi's."""

from collections.abc import Callable
from functools import partial, reduce
from math import log
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lsqn.interfaces._extras import require
from lsqn.linalg.arrays import Array

expr = require("pyomo.core.expr", "pyomo")
ca = require("casadi", "pyomo")

# These two take a tenth of the time of CasADi's operators, which try many kinds of operand.
binary, unary = ca.SX.binary, ca.SX.unary

FUNCTIONS = {
    name: getattr(ca, "OP_FABS" if name == "abs" else f"OP_{name.upper()}")
    for name in (
        *("exp", "log", "sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
}


def _function(node: Any, a: Any) -> Any:
    if node.getname() == "log10":
        return unary(ca.OP_LOG, a) / log(10)
    return unary(FUNCTIONS[node.getname()], a)


def _power(node: Any, a: Any, b: Any) -> Any:
    """The slope of 0ᵇ is zero, but the rule for powers would take the logarithm of 0."""
    return (b == 0) / (b >= 0) if a.is_zero() else binary(ca.OP_POW, a, b)


def _range(node: Any, lower: Any, body: Any, upper: Any) -> Any:
    below, above = (ca.OP_LT if strict else ca.OP_LE for strict in node.strict)
    return binary(ca.OP_AND, binary(below, lower, body), binary(above, body, upper))


# Each operation takes the node and its arguments.
OPERATIONS: dict[Any, Any] = {
    expr.SumExpression: lambda node, *terms: reduce(partial(binary, ca.OP_ADD), terms),
    expr.ProductExpression: lambda node, a, b: binary(ca.OP_MUL, a, b),
    expr.DivisionExpression: lambda node, a, b: binary(ca.OP_DIV, a, b),
    expr.PowExpression: _power,
    expr.NegationExpression: lambda node, a: unary(ca.OP_NEG, a),
    expr.UnaryFunctionExpression: _function,
    expr.Expr_ifExpression: lambda node, *parts: ca.if_else(*parts),
    expr.InequalityExpression: lambda node, a, b: a < b if node.strict else a <= b,
    expr.RangedExpression: _range,
    expr.EqualityExpression: lambda node, a, b: a == b,
}


class Mutable(NamedTuple):
    """A part without a free variable, whose value may be another in the next solve."""

    node: Any
    value: float


class Translator(expr.StreamBasedExpressionVisitor):  # type: ignore[name-defined]
    """A visitor that gives an SX, or else a float or a `Mutable`, and lists the `variables`.

    If it `is_parametric`, mutable parts become the `parameters`. Otherwise, and in an exponent,
    they count with their present values.
    """

    def __init__(self, is_parametric: bool) -> None:
        super().__init__()
        self.variables: list[Any] = []
        self.symbols: list[Any] = []
        self.parameters: list[Any] = []
        self._is_parametric = is_parametric
        self._of_parameters: dict[int, tuple[Any, Any]] = {}  # the node and symbol of each
        self._frozen: list[Mutable] = []
        self._fixed: list[Any] = []
        self._named: list[tuple[Any, Any]] = []  # each named expression, and what it stood for
        self._known: dict[int, Any] = {}  # variables and named expressions, by their ids
        self._operations: dict[type, Callable[..., Any] | None] = {}
        self._numbers: dict[float, Any] = {}
        self._owner: Any = None

    def translate(self, expression: Any, owner: Any) -> Any:
        """The expression in CasADi's form. `owner` is the component that errors name."""
        self._owner = owner
        return self.walk_expression(expression)

    def current_values(self) -> Array | None:
        """The values of the `parameters`, or None if the translation no longer holds."""
        holds = (
            all(not variable.fixed and variable.is_continuous() for variable in self.variables)
            and all(variable.fixed for variable in self._fixed)
            and all(node.arg(0) is before for node, before in self._named)
        )
        try:
            if holds and all(expr.value(node, False) == value for node, value in self._frozen):
                nodes = (node for node, _ in self._of_parameters.values())
                return np.array([float(expr.value(node, False)) for node in nodes])
        except (ArithmeticError, ValueError, TypeError):  # a new translation names the cause
            pass
        return None

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        """Whether to descend, and if not, the result."""
        if (known := self._known.get(id(child))) is not None:
            return False, known
        if not hasattr(child, "is_expression_type"):
            if isinstance(child, Real):
                return False, float(child)
            raise self._error(f"has the value {child!r} in it, which is not a number")
        if child.is_expression_type():
            return True, None
        if child.is_variable_type() and not child.fixed:
            return False, self._new_variable(child)
        if (value := expr.value(child, exception=False)) is None:
            raise self._error(f"depends on {child.name}, which has no value")
        if child.is_variable_type():
            self._fixed.append(child)
        return False, float(value) if child.is_constant() else Mutable(child, float(value))

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_named_expression_type():
            self._known[id(node)] = arguments[0]
            self._named.append((node, node.arg(0)))
            return arguments[0]
        if not any(type(argument) is ca.SX for argument in arguments):
            value = self._constant(node, [getattr(a, "value", a) for a in arguments])
            return Mutable(node, value) if Mutable in map(type, arguments) else value
        if isinstance(node, expr.PowExpression):  # the slopes of x¹ at zero need the number
            arguments[1] = self._as_number(arguments[1])
        if (kind := type(node)) not in self._operations:
            matches = (f for base, f in OPERATIONS.items() if isinstance(node, base))
            self._operations[kind] = next(matches, None)
        operation = self._operations[kind]
        if operation is _function and node.getname() not in (*FUNCTIONS, "log10"):
            operation = None
        if operation is None:
            raise self._error(f"uses {node.getname()}, which lsqn cannot differentiate")
        return operation(node, *map(self.as_expression, arguments))

    def _as_number(self, value: Any) -> Any:
        if type(value) is not Mutable:
            return value
        self._frozen.append(value)
        return value.value

    def as_expression(self, value: Any) -> Any:
        """Any result of a translation as an SX."""
        if type(value) is Mutable and self._is_parametric:
            if id(value.node) not in self._of_parameters:
                self.parameters.append(symbol := ca.SX.sym("p"))
                self._of_parameters[id(value.node)] = value.node, symbol
            return self._of_parameters[id(value.node)][1]
        if type(value := self._as_number(value)) is not float:
            return value
        if value not in self._numbers:
            self._numbers[value] = ca.SX(value)
        return self._numbers[value]

    def _constant(self, node: Any, arguments: list[float]) -> float:
        try:
            return float(expr.value(node.create_node_with_local_data(arguments)))
        except (ArithmeticError, ValueError, TypeError) as error:
            raise self._error(f"has the part {node}, which cannot be evaluated: {error}") from None

    def _new_variable(self, variable: Any) -> Any:
        if variable.ctype.__name__ == "DerivativeVar":  # discretizing it makes it a Var
            raise self._error(
                f"has the derivative {variable.name}, which is not discretized; "
                "apply dae.collocation or dae.finite_difference first"
            )
        if not variable.is_continuous():
            raise ValueError(
                f"variable {variable.name} has the domain {variable.domain}, but lsqn takes only "
                "continuous variables; fix it, or relax its domain"
            )
        self._known[id(variable)] = symbol = ca.SX.sym("x")
        self.variables.append(variable)
        self.symbols.append(symbol)
        return symbol

    def _error(self, what: str) -> ValueError:
        return ValueError(f"{self._owner.ctype.__name__.lower()} {self._owner.name} {what}")
