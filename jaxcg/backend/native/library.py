"""Functions that run a lane at a time: the C library's, and the reduction of a huge angle."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxcg.backend.native.graph import UnsupportedError
from jaxcg.backend.native.instructions import LONG, Code, Value, constant

# From the C library, in float64. A GPU has none of them.
FUNCTIONS = ("cbrt", "erf", "erfc", "fmod", "lgamma")
TABLE = "%library"  # a kernel's argument that points to their addresses
DOUBLE = np.dtype(np.float64)


@functools.cache
def pi(bits: int) -> int:
    """Pi times ``2**bits``, by Machin's formula."""

    def arccot(x: int) -> int:
        terms = range(1, bits, 2)
        return sum((-1) ** (k // 2) * ((1 << bits + 32) // (k * x**k)) for k in terms)

    return (16 * arccot(5) - 4 * arccot(239)) >> 32


def call(code: Code, name: str, args: Sequence[Value], dtype: np.dtype, is_cpu: bool) -> Value:
    """A function of the C library."""
    if not is_cpu:
        raise UnsupportedError(f"a GPU has no {name}")
    function = code.let(f"load ptr, ptr {code.offset(TABLE, LONG, FUNCTIONS.index(name))}")
    return _each_lane(code, function, args, dtype)


def rarely(code: Code, name: str, test: Value, x: Value, usual: Value) -> Value:
    """``remainder_of`` or ``quadrant`` of x where `test` holds, and otherwise the `usual` value."""
    code.definitions[_reduction()] = None

    def find() -> Value:
        return code.apply("select", test, _each_lane(code, "@" + name, [x], usual.dtype), usual)

    return code.rarely(code.any(test), find, usual)


def _each_lane(code: Code, function: str, args: Sequence[Value], dtype: np.dtype) -> Value:
    width = max(arg.width for arg in args)
    args = [code.convert(arg, DOUBLE) for arg in args]

    def at(lane: Value) -> Value:
        given = ", ".join(str(code.lane(arg, lane)) for arg in args)
        return code.convert(Value(code.let(f"call double {function}({given})"), DOUBLE), dtype)

    def insert(lane: Value, carry: list[Value]) -> list[Value]:
        return [carry[0]._replace(name=code.let(f"insertelement {carry[0]}, {at(lane)}, {lane}"))]

    if width == 1:
        return at(constant(0))
    return code.count(constant(0), constant(width), 1, insert, [Value("undef", dtype, width)])[0]


@functools.cache
def _reduction() -> str:
    """x = (quadrant + 4 k) pi / 2 + remainder, for finite x >= 1, by Payne and Hanek's method.

    With x = m 2**e, the bits of 2 / pi that are worth 2**(2 - e) or more add only multiples of 4.
    The next 192, times m, give two bits of the quadrant and then the fraction.
    """
    words, table = 20, (1 << 2561) // pi(1344)  # 2 / pi times 2**1216
    entries = ", ".join(f"i64 {table >> 64 * k & 2**64 - 1}" for k in range(words + 1))
    unit = constant(np.pi / 2 * 2.0**-126, DOUBLE).name
    return f"""
@two_over_pi = private constant [{words + 1} x i64] [{entries}], align 8
define internal i128 @turns(double %x) noinline {{
  %bits = bitcast double %x to i64
  %biased = lshr i64 %bits, 52
  %low = and i64 %bits, {2**52 - 1}
  %m = or i64 %low, {2**52}
  %wanted = sub i64 {1216 + 1075 - 190}, %biased
  %is_small = icmp ugt i64 %wanted, {1216 + 1075 - 190 - 1023}
  %shift = select i1 %is_small, i64 0, i64 %wanted
  %word = lshr i64 %shift, 6
  %bit = and i64 %shift, 63
  %at = getelementptr i64, ptr @two_over_pi, i64 %word
  %four = load i256, ptr %at, align 8
  %by = zext i64 %bit to i256
  %window = lshr i256 %four, %by
  %factor = zext i64 %m to i256
  %product = mul i256 %window, %factor
  %top = lshr i256 %product, 64
  %turns = trunc i256 %top to i128
  ret i128 %turns
}}
define internal double @quadrant(double %x) noinline {{
  %turns = call i128 @turns(double %x)
  %rounded = add i128 %turns, {2**125}
  %top = lshr i128 %rounded, 126
  %whole = trunc i128 %top to i32
  %quadrant = sitofp i32 %whole to double
  ret double %quadrant
}}
define internal double @remainder_of(double %x) noinline {{
  %turns = call i128 @turns(double %x)
  %left = shl i128 %turns, 2
  %fraction = ashr i128 %left, 2
  %is_negative = icmp slt i128 %fraction, 0
  %negated = sub i128 0, %fraction
  %size = select i1 %is_negative, i128 %negated, i128 %fraction
  %upper = lshr i128 %size, 64
  %high = trunc i128 %upper to i64
  %low = trunc i128 %size to i64
  %a = uitofp i64 %high to double
  %b = uitofp i64 %low to double
  %scaled = fmul double %a, {constant(2.0**64, DOUBLE).name}
  %sum = fadd double %scaled, %b
  %angle = fmul double %sum, {unit}
  %minus = fneg double %angle
  %remainder = select i1 %is_negative, double %minus, double %angle
  ret double %remainder
}}"""
