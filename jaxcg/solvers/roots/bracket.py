"""With one unknown: a march outwards to a change of sign, and bisection of it.

The strides grow so fast, and the bisection is by exponents first, so that neither needs a unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.inputs.box import Box


class Bracket(NamedTuple):
    """A search between two evaluations: first below the start, then above. All are scalars."""

    x: Array  # where to read next
    start: Array
    near: Array  # the last point that has this `sign`
    sign: Array  # 0 until there is a value
    far: Array  # the nearest point that has not, or NaN
    is_edge: Array  # whether the function is NaN there
    stride: Array  # with the sign of the side
    growth: Array
    has_ended: Array
    nfev: Array


class Line(NamedTuple):
    """The bounds, within the range of the dtype."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, like: Array, box: Box | None) -> "Line":
        most = jnp.full_like(like, jnp.finfo(like.dtype).max / 4)
        lower, upper = (-most, most) if box is None else (box.clip(-most), box.clip(most))
        return cls(lower[0], upper[0])

    @property
    def is_finite(self) -> Array:
        """Whether both bounds were given."""
        return jnp.maximum(-self.lower, self.upper) < jnp.finfo(self.lower.dtype).max / 4

    def begin(self, start: Array, side: int = -1) -> Bracket:
        x, no = start.clip(self.lower, self.upper), jnp.asarray(False)
        size = jnp.where(self.is_finite, (self.upper - self.lower) / 8, 1)  # a first guess
        stride, zero = side * jnp.where(x == 0, size, abs(x)) / 2, jnp.zeros_like(x)
        return Bracket(x, x, x, zero, zero + jnp.nan, no, stride, zero + 1, no, jnp.int32(0))

    def tell(self, old: Bracket, r: Array, slope: Array) -> Bracket:
        """When it has ended, x is at a change of sign, or else is the start."""
        x, is_nan = old.x, jnp.isnan(r)
        sign = jnp.where((old.sign == 0) & ~is_nan, jnp.sign(r), old.sign)
        is_beyond = (sign * r < 0) | (is_nan & (sign != 0))
        near, far = jnp.where(is_beyond, old.near, x), jnp.where(is_beyond, x, old.far)
        is_edge = jnp.where(is_beyond, is_nan, old.is_edge)
        middle = _middle(near, far)
        is_closed = (middle == near) | (middle == far)
        # At a pole the slope opposes the change. Only bounds limit how many there are.
        is_pole = sign * jnp.sign(old.stride) * slope > 0
        passes = is_closed & (is_edge | is_pole) & self.is_finite
        # A zero with no slope may be an underflow.
        is_found = (is_closed & ~is_edge & ~is_pole) | ((r == 0) & (slope != 0))

        near, far = jnp.where(passes, far, near), jnp.where(passes, jnp.nan, far)
        sign, marches = jnp.where(passes, jnp.where(is_edge, 0, -sign), sign), jnp.isnan(far)
        ahead = jnp.where(marches, (near + old.stride).clip(self.lower, self.upper), middle)
        growth = jnp.where(marches, 2 * old.growth, old.growth)
        stride = jnp.where(marches, old.stride * old.growth, old.stride)
        new = Bracket(
            ahead, old.start, near, sign, far, is_edge, stride, growth, is_found, old.nfev
        )
        is_spent = (ahead == near) | (ahead == far)
        turned = self.begin(old.start, 1)._replace(has_ended=old.stride > 0)
        new = tree.where(is_found, new._replace(x=x), tree.where(is_spent, turned, new))
        centre = self.begin(self.lower / 2 + self.upper / 2)
        new = tree.where(is_nan & (old.nfev == 0) & self.is_finite, centre, new)
        return new._replace(nfev=old.nfev + 1)


def _middle(a: Array, b: Array) -> Array:
    """Zero between two signs, the geometric mean of sizes far apart, and else the plain one."""
    tiny = jnp.finfo(a.dtype).tiny
    small, large = jnp.minimum(abs(a), abs(b)), jnp.maximum(abs(a), abs(b))
    geometric = jnp.sign(a + b) * jnp.sqrt(jnp.maximum(small, tiny)) * jnp.sqrt(large)
    middle = jnp.where(large > 4 * jnp.maximum(small, tiny), geometric, a + (b - a) / 2)
    return jnp.where(jnp.sign(a) * jnp.sign(b) < 0, 0, middle)
