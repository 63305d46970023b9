"""The elementary functions, in line and in either precision, each within a few ulp.

LLVM would call the C library once for each lane. Each function here reduces its argument to a short
range and sums a Taylor series there. As in XLA, a subnormal number counts as zero.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxcg.backend.native import library
from jaxcg.backend.native.graph import Node, where

_BITS = 256
_PI = Fraction(library.pi(_BITS), 2**_BITS)
_LN2 = Fraction(sum(2 ** (_BITS + 1) // (k * 3**k) for k in range(1, _BITS, 2)), 2**_BITS)


def fma(a: Node, b: Node | float, c: Node | float) -> Node:
    """``a * b + c``, rounded once."""
    return a.apply("fma", b, c)


def copysign(size: Node, sign: Node) -> Node:
    """`size`, which is not negative, with the sign of the other."""
    return (_bits(size) | (_bits(sign) & np.iinfo(_integer(sign)).min)).view(size.dtype)


def _integer(x: Node) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


def _bits(x: Node) -> Node:
    return x.view(_integer(x))


def _terms(x: Node, single: int, double: int) -> int:
    return single if x.dtype.itemsize == 4 else double


def _horner(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = fma(total, x, coefficient)
    return total


@functools.cache
def _split(number: Fraction, dtype: np.dtype, count: int) -> list[float]:
    """Floats whose sum is nearly `number`, the largest first."""
    first = float(dtype.type(float(number)))
    return [first, *_split(number - Fraction(first), dtype, count - 1)] if count else []


def _reduced(x: Node, period: Fraction, parts: int) -> tuple[Node, Node]:
    """The integer k nearest to ``x / period``, and ``x - k * period`` (Cody and Waite)."""
    magic = x.like(1.5 * 2.0 ** np.finfo(x.dtype).nmant)  # a sum with it keeps no fraction
    shifted = fma(x, float(1 / period), magic)
    k = shifted - magic
    for part in _split(period, x.dtype, parts):
        x = fma(k, -part, x)
    return _bits(shifted) - _bits(magic), x


def _two_to(k: Node, dtype: np.dtype) -> Node:
    info = np.finfo(dtype)
    return ((k + (info.maxexp - 1)) << info.nmant).view(dtype)


def _expm1_near(r: Node) -> Node:
    """For ``|r| <= log(2) / 2``."""
    series = [1 / math.factorial(k) for k in range(2, _terms(r, 8, 14))]
    return fma(_horner(r, series), r * r, r)


def _clamp(x: Node, low: float, high: float) -> Node:
    return x.apply("max", low).apply("min", high)


def exp(x: Node, low: Node | None = None, halved: bool = False) -> Node:
    """Of x plus a far smaller `low`."""
    info = np.finfo(x.dtype)
    k, r = _reduced(
        _clamp(x, (info.minexp - 3) * float(_LN2), (info.maxexp + 3) * float(_LN2)), _LN2, 2
    )
    series = [1 / math.factorial(j) for j in range(_terms(x, 8, 14))]
    k, half = k - 1 if halved else k, k >> 1  # 2**k itself may be out of range
    near = _horner(r if low is None else r + low, series)
    return near * _two_to(half, x.dtype) * _two_to(k - half, x.dtype)


def exp2(x: Node) -> Node:
    high, low = _split(_LN2, x.dtype, 2)
    x = _clamp(x, -2000, 2000)
    return exp(x * high, fma(x, low, fma(x, high, -(x * high))))


def expm1(x: Node) -> Node:
    info = np.finfo(x.dtype)
    k, r = _reduced(_clamp(x, -40, (info.maxexp + 0.25) * float(_LN2)), _LN2, 2)
    near, half = _expm1_near(r), _two_to(k - 1, x.dtype)
    return where(
        k.apply("eq", 0), where(x.apply("eq", 0), x, near), 2 * fma(near, half, half - 0.5)
    )


def _mantissa(x: Node) -> tuple[Node, Node]:
    """k and f in ``x = 2**k (1 + f)``, with 1 + f within a factor sqrt(2) of 1."""
    shift, bits = np.finfo(x.dtype).nmant, _bits(x)
    k = (bits - _bits(x.like(0.5**0.5))) >> shift
    return k.astype(np.int32).astype(x.dtype), (bits - (k << shift)).view(x.dtype) - 1


def _log_near(f: Node) -> Node:
    """``log(1 + f) = 2 atanh(z)`` for ``z = f / (2 + f)``, and ``2 z = f - z f``."""
    z = f / (2 + f)
    series = _horner(z * z, [2 / k for k in range(3, _terms(f, 11, 23), 2)])
    return fma(z, fma(z * z, series, -f), f)


def _logarithm(x: Node, value: Node) -> Node:
    """`value`, unless x is one at which a logarithm is not finite."""
    edge = where(x <= -np.finfo(x.dtype).tiny, math.nan, x.like(-math.inf))
    return where(x < np.finfo(x.dtype).tiny, edge, where(x < math.inf, value, x))


def log(x: Node) -> Node:
    (k, f), (high, low) = _mantissa(x), _split(_LN2, x.dtype, 2)
    return _logarithm(x, fma(k, high, fma(k, low, _log_near(f))))


def log2(x: Node) -> Node:
    k, f = _mantissa(x)
    return _logarithm(x, fma(_log_near(f), float(1 / _LN2), k))


def log1p(x: Node) -> Node:
    u = 1 + x
    lost = where((u > 0) & (u < math.inf), (x - (u - 1)) / u, 0)
    return where(u.apply("eq", 1), x, log(u) + lost)


def _sum(large: Node, small: Node) -> tuple[Node, Node]:
    """A sum and its rounding error (Dekker)."""
    total = large + small
    return total, small - (total - large)


def _product(a: Node, b: Node | float) -> tuple[Node, Node]:
    """A product and its rounding error."""
    return a * b, fma(a, b, -(a * b))


def _long_log(x: Node) -> tuple[Node, Node]:
    """The logarithm as a sum of two floats, so exact that a large multiple of it is still right."""
    k, f = _mantissa(x)
    below, below_low = _sum(x.like(2), f)
    inverse = 1 / below
    z = f * inverse
    z_low = fma(-z, below_low, fma(-z, below, f)) * inverse
    square, square_low = _product(z, z)
    cube, cube_low = _product(square, z)
    third, third_low = _split(Fraction(2, 3), x.dtype, 2)
    cubic, cubic_low = _product(cube, third)
    cubic_low = fma(fma(square_low, z, cube_low), third, fma(cube, third_low, cubic_low))
    rest = _horner(square, [2 / j for j in range(5, _terms(x, 15, 27), 2)])
    near, near_low = _sum(2 * z, cubic)
    near_low += fma(cube * square, rest, fma(fma(square, 2, 2), z_low, cubic_low))
    ln2, ln2_low = _split(_LN2, x.dtype, 2)
    far, far_low = _product(k, ln2)
    high, low = _sum(far, near)
    return _sum(high, low + near_low + fma(k, ln2_low, far_low))


def power(x: Node, y: Node) -> Node:
    """``x**y``, with the special values of C's ``pow``."""
    size = abs(x)
    high, low = _long_log(size)
    high = _logarithm(size, high)
    t, t_low = _product(y, high)
    value = exp(t, where(abs(t) < 1000, fma(y, low, t_low), 0))
    is_whole = y.apply("floor").apply("eq", y)
    is_odd = is_whole & (0.5 * y).apply("floor").apply("ne", 0.5 * y)
    value = where(size.apply("eq", 1) & y.apply("eq", y), 1, value)
    value = where(is_odd & (_bits(x) < 0), -value, value)
    value = where((x < 0) & (x > -math.inf) & ~is_whole, math.nan, value)
    return where(y.apply("eq", 0) | x.apply("eq", 1), 1, value)


def _quadrant(x: Node) -> tuple[Node, Node, Node]:
    """The quadrant of ``|x|``, and the sine and cosine of what is left of it."""
    size = abs(x)
    k, r = _reduced(size, _PI / 2, 3)
    is_huge = (size > 2.0 ** _terms(x, 20, 40)) & (size < math.inf)
    k, r = (
        x.graph.node("rarely", usual.dtype, (is_huge, size, usual), name)
        for name, usual in (("quadrant", k), ("remainder_of", r))
    )
    square, last = r * r, _terms(x, 11, 18)
    series = [(-1) ** (j // 2) / math.factorial(j) for j in range(last)]
    return k, fma(_horner(square, series[3::2]), square * r, r), _horner(square, series[::2])


def _flipped(value: Node, bits: Node) -> Node:
    """`value`, negated if the highest of these `bits` is set."""
    return (_bits(value) ^ (bits & np.iinfo(bits.dtype).min)).view(value.dtype)


def sin(x: Node) -> Node:
    k, sine, cosine = _quadrant(x)
    value = where((k & 1).apply("ne", 0), cosine, sine)
    return _flipped(value, (k << 8 * k.dtype.itemsize - 2) ^ _bits(x))


def cos(x: Node) -> Node:
    k, sine, cosine = _quadrant(x)
    return _flipped(
        where((k & 1).apply("ne", 0), sine, cosine), (k + 1) << 8 * k.dtype.itemsize - 2
    )


def tan(x: Node) -> Node:
    return sin(x) / cos(x)


def atan2(y: Node, x: Node) -> Node:
    a, b = abs(y), abs(x)
    low, high = a.apply("min", b), a.apply("max", b)
    t = where(high.apply("eq", 0), 0, where(a.apply("eq", b), 1, low / high))
    is_far = t > math.tan(math.pi / 8)
    t = where(is_far, (t - 1) / (t + 1), t)
    series = [(-1) ** (k // 2) / k for k in range(3, _terms(x, 19, 43), 2)]
    angle = fma(_horner(t * t, series), t * t * t, t)
    for test, turn, sign in ((is_far, _PI / 4, 1), (a > b, _PI / 2, -1), (_bits(x) < 0, _PI, -1)):
        first, second = _split(turn, x.dtype, 2)
        angle = where(test, first + fma(angle, sign, second), angle)
    return copysign(angle, y)


def atan(x: Node) -> Node:
    return atan2(x, x.like(1))


def asin(x: Node) -> Node:
    return atan2(x, fma(-x, x, 1).apply("sqrt"))


def acos(x: Node) -> Node:
    return atan2(fma(-x, x, 1).apply("sqrt"), x)


def sinh(x: Node) -> Node:
    half = exp(abs(x), halved=True)
    series = [1 / math.factorial(k) for k in range(3, _terms(x, 13, 21), 2)]
    near = fma(_horner(x * x, series), x * x * x, x)
    return where(abs(x) < 1, near, copysign(half - 0.25 / half, x))


def cosh(x: Node) -> Node:
    half = exp(abs(x), halved=True)
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    grown = expm1(2 * abs(x).apply("min", 20))
    return copysign(grown / (grown + 2), x)


def logistic(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _inverse_hyperbolic(size: Node, above_one: Node) -> Node:
    """``log(1 + above_one)``, which is ``log(2 size)`` once the square of that might overflow."""
    is_large = size > 2.0**28
    return log1p(where(is_large, size, above_one)) - where(is_large, 1 / size - float(_LN2), 0)


def asinh(x: Node) -> Node:
    size = abs(x)
    return copysign(_inverse_hyperbolic(size, size + x * x / (1 + fma(x, x, 1).apply("sqrt"))), x)


def acosh(x: Node) -> Node:
    t = x - 1
    return where(x < 1, math.nan, _inverse_hyperbolic(x, t + fma(t, t, 2 * t).apply("sqrt")))


def atanh(x: Node) -> Node:
    size = abs(x)
    return copysign(0.5 * log1p(2 * size / (1 - size)), x)
