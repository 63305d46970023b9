"""The formulas of ``jaxcg fit --model``, which are parsed here and never run as Python.

::

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | function "(" sum ")" | "(" sum ")"
"""

import difflib
import importlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

# Both are far beyond a formula typed by hand, and within what Python's stack and XLA take quickly.
MAX_LENGTH = 1000  # characters
MAX_DEPTH = 50  # of brackets, signs and powers within one another
# A whole exponent up to this is a product, which has derivatives at zero and below too.
MAX_WHOLE_POWER = 64

CONSTANTS = {"pi": math.pi, "e": math.e}
SPECIAL = ("erf", "erfc")  # in scipy.special; the other functions are in numpy
FUNCTIONS = (
    *("exp", "expm1", "log", "log10", "log2", "log1p", "sqrt", "abs"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", *SPECIAL),
)
SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}

TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d_]\w*)|(?P<sign>\*\*|[-+*/^()])|(?P<stray>\S)"
)


class Operation(NamedTuple):
    """A function by its name in NumPy and JAX, and how many values it takes."""

    name: str
    arity: int


class Formula(NamedTuple):
    """A formula as the steps of a stack machine: numbers, names, and operations on those before."""

    steps: tuple[float | str | Operation, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """Its variables, in the order in which they first appear."""
        named = (step for step in self.steps if isinstance(step, str) and step not in CONSTANTS)
        return tuple(dict.fromkeys(named))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Its value: by JAX for JAX's arrays, and otherwise by NumPy, which compiles nothing."""
        import jax

        traced = any(isinstance(value, jax.Array) for value in values.values())
        library = "jax." if traced else ""
        known, stack = {**CONSTANTS, **values}, list[Any]()
        for step in self.steps:
            if isinstance(step, Operation):
                home = library + ("scipy.special" if step.name in SPECIAL else "numpy")
                function = getattr(importlib.import_module(home), step.name)
                with np.errstate(all="ignore"):
                    stack[-step.arity :] = [function(*stack[-step.arity :])]
            else:
                stack.append(known[step] if isinstance(step, str) else step)
        return stack[0]


def parse(text: str) -> Formula:
    """Read a formula, or raise a ValueError that says where it goes wrong."""
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Write it as a function, and give --model file.py:function."
        )
    parser = _Parser(text)
    parser.sum()
    parser.close("")
    return Formula(tuple(parser.steps))


class _Token(NamedTuple):
    kind: str | None
    text: str
    place: int


class _Parser:
    """Recursive descent, with a method for each line of the grammar."""

    def __init__(self, text: str) -> None:
        tokens = [
            _Token(match.lastgroup, match[0], match.start()) for match in TOKEN.finditer(text)
        ]
        self.left = [_Token(None, "", len(text)), *reversed(tokens)]
        self.steps: list[float | str | Operation] = []
        self.depth = 0

    def sum(self) -> None:
        self._chain(self.product, "+", "-")

    def product(self) -> None:
        self._chain(self.signed, "*", "/")

    def signed(self) -> None:
        if self.depth > MAX_DEPTH:
            raise _error(self.left[-1], f"it is nested more than {MAX_DEPTH} deep, the limit")
        self.depth += 1
        if sign := self._take("+", "-"):
            self.signed()
            self.steps += [Operation("negative", 1)] if sign == "-" else []
        else:
            self.atom()
            if self._take("^", "**"):
                self.signed()
                last = self.steps[-1]
                if isinstance(last, float) and last.is_integer() and last <= MAX_WHOLE_POWER:
                    self.steps[-1] = int(last)
                self.steps.append(Operation("power", 2))
        self.depth -= 1

    def atom(self) -> None:
        token = self.left.pop()
        function = SYNONYMS.get(token.text, token.text)
        if token.text == "(":
            self.sum()
            self.close(")")
        elif token.kind == "number":
            if math.isinf(float(token.text)):
                raise _error(token, f"{token.text} is too large a number")
            self.steps.append(float(token.text))
        elif token.kind != "name" or not token.text.isidentifier():
            raise _unexpected(token, "a number, a name or '('")
        elif self._take("("):
            if function not in FUNCTIONS:
                raise _unknown_function(token)
            self.sum()
            self.close(")")
            self.steps.append(Operation(function, 1))
        elif function in FUNCTIONS:
            raise _error(token, f"{token.text} is a function, and needs brackets: {token.text}(x)")
        else:
            self.steps.append(token.text)

    def close(self, end: str) -> None:
        """Take `end`, which is empty for the end of the formula."""
        token = self.left.pop()
        if token.text != end:
            raise _unexpected(token, "an operator such as *" + (f", or {end!r}," if end else ""))

    def _chain(self, operand: Callable[[], None], *signs: str) -> None:
        operand()
        while sign := self._take(*signs):
            operand()
            self.steps.append(Operation(OPERATORS[sign], 2))

    def _take(self, *signs: str) -> str | None:
        return self.left.pop().text if self.left[-1].text in signs else None


def _error(token: _Token, complaint: str) -> ValueError:
    return ValueError(f"Cannot read the formula at character {token.place + 1}: {complaint}.")


def _unexpected(token: _Token, wanted: str) -> ValueError:
    if token.kind != "stray":
        found = f"found {token.text!r}" if token.text else "it ends"
        return _error(token, f"{found} where {wanted} should be")
    advice = {
        ",": "A number takes a decimal point, and a function one argument",
        ".": "Write a function's name alone, as in exp(x)",
        "=": "Give only the right-hand side",
    }.get(token.text, "It may hold numbers, names, + - * / ^, round brackets and functions")
    return _error(token, f"{token.text!r} is not allowed. {advice}")


def _unknown_function(token: _Token) -> ValueError:
    nearest = difflib.get_close_matches(token.text.lower(), FUNCTIONS, n=1)
    advice = (
        f"Did you mean {nearest[0]}?" if nearest else f"For a product, write {token.text}*(...)."
    )
    known = ", ".join(FUNCTIONS)
    return _error(token, f"there is no function {token.text!r}. {advice} The functions are {known}")
