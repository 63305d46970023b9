"""JAX's elementwise primitives on nodes, with XLA's meaning where LLVM would leave it undefined."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg.backend.native import elementary, library
from jaxcg.backend.native.arrays import FUSES, joined
from jaxcg.backend.native.elementary import copysign, fma
from jaxcg.backend.native.graph import BOOL, Node, UnsupportedError, where

# A constant power up to this one is made by multiplying.
MAX_WHOLE_POWER = 4


def named(join: str, dtype: np.dtype) -> str:
    """The instruction that a reduction or a scatter joins such numbers by."""
    of_booleans = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return of_booleans.get(join, join) if dtype == BOOL else join


def convert(x: Node, dtype: np.dtype) -> Node:
    """A float that is out of an integer's range becomes the nearest one, and NaN becomes 0."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    info = np.iinfo(dtype)
    is_above, is_below = x >= float(info.max), x <= float(info.min)
    inside = where(is_above | is_below | x.apply("ne", x), 0, x).astype(dtype)
    return where(is_above, info.max, where(is_below, info.min, inside))


def integer_pow(x: Node, y: int) -> Node:
    if y <= 0:
        return divide(x.like(1), integer_pow(x, -y)) if y else x.like(1)
    if y == 1:
        return x
    half = integer_pow(x * x, y // 2)
    return half * x if y % 2 else half


def _subtract(a: Node, b: Node) -> Node:
    if a is not b and not (a.absorbs or b.absorbs):
        if b.detail == FUSES:
            return fma(-b.args[0], b.args[1], a)
        if a.detail == FUSES:
            return fma(a.args[0], a.args[1], -b)
    return a - b


def _divisor(a: Node, b: Node) -> Node:
    """`b`, or 1 where dividing by it would trap."""
    traps = b.apply("eq", 0)
    if b.dtype.kind == "i":
        traps |= b.apply("eq", -1) & a.apply("eq", np.iinfo(a.dtype).min)
    return where(traps, 1, b)


def divide(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b
    return where(b.apply("eq", 0), ~a.like(0), a / _divisor(a, b))


def _remainder(a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return _call("fmod", a, b)
    return where(b.apply("eq", 0), a, a.apply("rem", _divisor(a, b)))


def _call(name: str, *args: Node) -> Node:
    return args[0].graph.node("call", args[0].dtype, args, name)


def _shift(op: str, a: Node, by: Node) -> Node:
    last = 8 * a.dtype.itemsize - 1
    fits = (by >= 0) & (by <= last)
    shifted = a.apply(op, where(fits, by, last))
    return shifted if op == "ashr" else where(fits, shifted, 0)


def _abs(x: Node) -> Node:
    return abs(x) if x.dtype.kind == "f" else where(x < 0, -x, x)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _power(x: Node, y: Node) -> Node:
    if y.value is not None and 0 <= y.value <= MAX_WHOLE_POWER and y.value % 1 == 0:
        return integer_pow(x, int(y.value))
    return elementary.power(x, y.astype(x.dtype))


def _select(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = where(which >= k, case, chosen)
    return chosen


def _round(x: Node, rounding_method: int) -> Node:
    if rounding_method == 1:  # to even
        return x.apply("rint")
    whole = x.apply("trunc")
    return where(abs(x - whole) >= 0.5, whole + copysign(x.like(1), x), whole)


def total_order(x: Node) -> Node:
    """An integer that is ordered as IEEE 754's total order has x."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _view(x: Node, dtype: Any) -> Node:
    if np.dtype(dtype).itemsize != x.dtype.itemsize:
        raise UnsupportedError("a view of another width")
    return x.view(dtype)


def _polynomial(x: Node, *coefficients: Node) -> Node:
    def step(total: Node, coefficient: Node) -> Node:
        return fma(total, x, coefficient) if x.dtype.kind == "f" else total * x + coefficient

    return functools.reduce(step, reversed(coefficients))


def _instruction(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(named(op, x.dtype), *others)


_SAME = "and or xor eq ne lt le gt ge neg sqrt floor ceil max min mul"
_ELEMENTARY = """
    acos acosh asin asinh atan atan2 atanh cos cosh exp exp2 expm1 log log1p log2 logistic sin sinh
    tan tanh
    """

RULES: dict[str, Callable[..., Node]] = {
    **{name: _instruction(name) for name in _SAME.split()},
    **{name: getattr(elementary, name) for name in _ELEMENTARY.split()},
    **{name: functools.partial(_call, name) for name in library.FUNCTIONS if name != "fmod"},
    **dict.fromkeys(["add", "add_any"], lambda a, b: joined(named("add", a.dtype), a, b)),
    "sub": _subtract,
    "div": divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": integer_pow,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": _polynomial,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "abs": _abs,
    "sign": _sign,
    "round": _round,
    "not": lambda x: ~x,
    "is_finite": lambda x: abs(x) < np.inf,
    "clamp": lambda low, x, high: x.apply("max", low).apply("min", high),
    "select_n": _select,
    "lt_to": lambda a, b: total_order(a) < total_order(b),
    "le_to": lambda a, b: total_order(a) <= total_order(b),
    "shift_left": functools.partial(_shift, "shl"),
    "shift_right_logical": functools.partial(_shift, "lshr"),
    "shift_right_arithmetic": functools.partial(_shift, "ashr"),
    "convert_element_type": convert,
    "bitcast_convert_type": _view,
}
# The parameter that a rule takes after its operands.
PARAMETERS = {
    "integer_pow": "y",
    "round": "rounding_method",
    "convert_element_type": "new_dtype",
    "bitcast_convert_type": "new_dtype",
}
