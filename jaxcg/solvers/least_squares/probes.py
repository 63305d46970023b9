"""The points at which a doubtful ending of a fit is probed. `verdict` draws the conclusions."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.inputs.box import Box
from jaxcg.linalg import factor
from jaxcg.linalg.factor import reciprocal
from jaxcg.solvers.least_squares.linear_model import ROUNDINGS, Point
from jaxcg.solvers.precision import APPRECIABLE

# Far probes move the suspects in at most this many groups, each by these powers of a factor: a weak
# effect goes with a variable, its reciprocal, or the square of either.
GROUPS, POWERS = 8, (1, -1, 0.5, -0.5)
# The factor lies between these. The square of the larger fits in float32.
MILD, EXTREME = 9.0, 1e15
# An effect may fade exponentially, too. So they are also stretched by these, as would widen a peak.
STRETCHES = (16.0, 1 / 16)
TURNS = len(POWERS) + len(STRETCHES)
FAR = 1 + GROUPS * TURNS
# The way back to the start is probed at these shares of it, closely at both ends.
BACK = np.array([1 / 256, 1 / 16, 1 / 2, 3 / 4, 15 / 16, 63 / 64, 1023 / 1024, 1], np.float32)
# The Hessian costs 2 n evaluations, so only a problem of up to this many variables gets one.
MOST_CURVED = 32
# Its scaled pivots must exceed the error of its differences this many times.
DEFINITE = 10


class Site(NamedTuple):
    """The point under review."""

    point: Point
    box: Box | None
    free: Array
    rounding: Array
    eps: float

    def inside(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return x if self.box is None else self.box.clip(x)


def far_ones(suspects: Array) -> Array:
    """Which of the far probes move any of these variables."""
    groups = np.append(0, np.repeat(np.arange(GROUPS), TURNS)).astype(np.int32)
    return jnp.sum(suspects, dtype=jnp.int32) > groups


def far(site: Site, suspects: Array, x0: Array, k: Array) -> Array:
    """The suspects at their start or, from k = 1, one group of them far off.

    A variable goes as far as would give it the effect that the strongest has. That is where a model
    that looks linear in it shows its curve. One with no effect at all goes to extremes, and to 1 or
    the middle of its bounds.
    """
    point, x = site.point, site.point.x
    group, turn = jnp.divmod(k - 1, TURNS)
    moves = suspects & ((jnp.cumsum(suspects, dtype=jnp.int32) - 1) % GROUPS == group)
    power = jnp.asarray(POWERS + STRETCHES, x.dtype)[turn]
    extreme = jnp.asarray((EXTREME, -EXTREME, 1 / EXTREME, 1, *STRETCHES), x.dtype)[turn]
    if site.box is not None:
        middle = (site.box.lower + site.box.upper) / 2
        extreme = jnp.where(jnp.isfinite(middle) & (extreme == 1), middle, extreme)
    distance = jnp.maximum(point.extent, 1) * point.residual_norm * reciprocal(point.norms)
    scaled = x * jnp.clip(distance * reciprocal(jnp.abs(x)), MILD, EXTREME) ** power
    moved = jnp.where(point.norms > 0, jnp.where(x == 0, power * distance, scaled), extreme)
    moved = jnp.where(moves, jnp.where(turn < len(POWERS), moved, power * x), x)
    return jnp.where(k == 0, jnp.where(suspects, x0, x), moved)


def back(x: Array, moves: Array, x0: Array, k: Array) -> Array:
    """The k-th point on the way back to the start, for the variable that `moves`."""
    return jnp.where(moves, x0 + (1 - jnp.asarray(BACK, x.dtype)[k]) * (x - x0), x)


def count_near(x: Array) -> int:
    """There are two near probes for each variable, unless there are too many."""
    return 2 * len(x) if len(x) <= MOST_CURVED else 0


def near_ones(site: Site) -> Array:
    """Which of them move a free variable."""
    return jnp.repeat(site.free, 2)[: count_near(site.free)]


def near(site: Site, scale: Array, k: Array) -> Array:
    """A little to either side in one variable or, beside a bound, once and twice to one side."""
    x, h = site.point.x, _steps(site, scale)
    if site.box is None:
        first, second = h, -h
    else:
        above, below = site.box.upper - x, x - site.box.lower
        first = jnp.where(above >= below, h, -h)
        second = jnp.where(jnp.minimum(above, below) >= h, -first, 2 * first)
    moves = jnp.arange(len(x), dtype=jnp.int32) == k // 2
    return jnp.where(moves, x + jnp.where(k % 2 == 0, first, second), x)


def _steps(site: Site, scale: Array) -> Array:
    """Steps for differences of the gradient. A column that has faded says little of its unit."""
    point, size = site.point, jnp.abs(site.point.x)
    once = jnp.maximum(size, jnp.where(scale > 0, point.residual_norm / scale, 1))
    natural = jnp.minimum(point.residual_norm / point.norms, once)
    return jnp.maximum(natural * jnp.sqrt(site.rounding + site.eps), ROUNDINGS * site.eps * size)


class Curvature(NamedTuple):
    """The Hessian from the near probes, over twice the cost, in units of their steps."""

    doubled: Array  # each row is the sum of two estimates
    first: Array  # the first estimate of the diagonal

    @classmethod
    def blank(cls, x: Array) -> "Curvature":
        n = count_near(x) // 2
        return cls(jnp.zeros((n, n), x.dtype), jnp.zeros(n, x.dtype))

    def add(self, site: Site, scale: Array, k: Array, there: Point) -> "Curvature":
        """With what the k-th probe shows."""
        if not len(self.first):
            return self
        point, h = site.point, _steps(site, scale)
        moves = jnp.arange(len(h), dtype=jnp.int32) == k // 2
        gradient = (
            there.cosines
            * (there.norms / point.residual_norm)
            * (there.residual_norm / point.residual_norm)
        )
        step = jnp.sum(jnp.where(moves, (there.x - point.x) / h, 0))
        row = (gradient - point.cosines * point.norms / point.residual_norm) * h / step
        return Curvature(
            jnp.where(moves[:, None], self.doubled + row[None], self.doubled),
            jnp.where(moves & (k % 2 == 0), row, self.first),
        )

    def is_second_order(self, site: Site, scale: Array) -> Array:
        """For each variable, whether J'J is next to none of its curvature, as for ``x**2 + 1``."""
        if not len(self.first):
            return jnp.zeros_like(site.free)
        effect = _steps(site, scale) * site.point.norms / site.point.residual_norm
        return factor.diagonal(self.doubled) > (DEFINITE * effect) ** 2

    def decrement(self, site: Site, scale: Array, reach: Array) -> Array:
        """The share of the cost that Newton's step would remove. 1 unless it is clearly a bowl.

        A bowl rises appreciably within each variable's `reach`.
        """
        point, free, n = site.point, site.free, len(self.first)
        if not n:
            return jnp.ones_like(point.residual_norm)
        both = factor.diagonal(self.doubled)
        # The edge of a plateau, or a kink, curves on one side only.
        two_sided = (3 * self.first < 2 * both) & (both < 3 * self.first)
        two_sided &= both > site.eps * (site.rounding + site.eps)  # and a plateau hardly at all
        h = _steps(site, scale)
        two_sided &= both * (reach / h) ** 2 > site.eps**APPRECIABLE
        size = jnp.where(free & two_sided, lax.rsqrt(both), 0)
        hessian = self.doubled * size[None] * size[:, None]
        hessian = jnp.where(free[None] & free[:, None], hessian, jnp.eye(n, dtype=size.dtype))
        gradient = point.cosines * point.norms / point.residual_norm * h

        def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            matrix, b, decrement, least = carry
            row, pivot = matrix[k], matrix[k, k]
            matrix = matrix - row[:, None] * row[None] * reciprocal(pivot)
            decrement += b[k] ** 2 / pivot
            return matrix, b - row * b[k] / pivot, decrement, jnp.minimum(least, pivot)

        zero = jnp.zeros_like(point.residual_norm)
        start = ((hessian + hessian.T) / 2, math.sqrt(2) * gradient * size, zero, zero + 1)
        _, _, decrement, least = factor.repeat(n, eliminate, start)
        # Kantorovich's condition: nor may the Hessian change by a pivot on the way to the minimum.
        # Beside the floor of a bent valley it is definite, though the floor slopes.
        change = jnp.abs((2 * self.first - both) * size**2 * gradient * size**2)
        clear = least > DEFINITE * (jnp.sqrt(site.rounding + site.eps) + jnp.max(change))
        return jnp.where(jnp.all(two_sided | ~free) & clear, decrement, 1)
