"""When progress has ended, and what counts as a minimum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.limits import Limits
from jaxcg.solvers import precision
from jaxcg.tree import Vector

# Progress has ended after this many iterations without any, plus a quarter of those made: in a long
# run of CG the gradient norm can take that long to set a new low.
PATIENCE = 150
# Rounding scatters the gradient norm over orders of magnitude. When its record is within this
# factor of gtol, another point may well pass, so the solve looks for longer.
WITHIN_REACH, LONG_PATIENCE = 100, 2000
# Without gtol, the end of progress leads only to a check, which finds any decrease that is left.
SHORT_PATIENCE = 10
# A search that misses its conditions uses up this much patience.
MISS = 50
# The gradient norm makes progress when it falls below this fraction of its last record.
RECORD = 0.99
# A step that gains this fraction of an appreciable decrease has earned another check.
STALE = 0.25

# Nearly collinear columns also make rounding that coarse. So a value is taken for zero only if it
# has fallen to eps to this power of its start, too.
FALLEN = 1.25
# A scaled gradient is negligible if its square is eps to this power of the value, some 25 times its
# own rounding in float32. float64 need not go as far: the other bound still sees a slope along
# columns that agree to 12 digits.
NEGLIGIBLE, LEAST_NEGLIGIBLE = 1.8, 1e-24
# A valley is flat if its curvature in the scale is below eps to this power, the error of a probe.
FLAT = 0.5
# Rounding can make a curvature of zero negative, so each counts as at least eps to this power.
FLATTEST = 1.2
# A minimum at x = 0 with the value 0 has no scale but the start's. It is reached when x has shrunk
# by eps to this power, or by SMALLEST, and the value by the square of that.
VANISHED, SMALLEST = 1.5, 1e-16


class Watch(NamedTuple):
    """What the tests remember."""

    fun: Array  # the records, as of the last progress
    grad_norm: Array
    idle: Array  # iterations since then
    curvature: Array  # y'y / s'y of the last step, in the scale


def fresh_watch(fun: Array) -> Watch:
    """The watch at a point with this value, in a scale that is taken to be right."""
    one = jnp.ones_like(fun)
    return Watch(fun, one * np.inf, jnp.zeros_like(fun, jnp.int32), one)


def observe(watch: Watch, fun: Array, grad_norm: Array, noise: Array, missed: Array) -> Watch:
    """Note a new iterate. `missed` says that its search fell short of the conditions."""
    lower = fun < watch.fun - noise
    progress = lower | (grad_norm < RECORD * watch.grad_norm)
    return watch._replace(
        fun=jnp.where(lower, fun, watch.fun),
        grad_norm=jnp.where(progress, grad_norm, watch.grad_norm),
        idle=jnp.where(progress, 0, watch.idle + jnp.where(missed, MISS, np.int32(1))),
    )


def out_of_patience(limits: Limits, watch: Watch, nit: Array) -> Array:
    """Whether progress has ceased."""
    if limits.gtol is None:
        return watch.idle > SHORT_PATIENCE + (nit >> 3)
    near = watch.grad_norm <= WITHIN_REACH * limits.gtol
    return watch.idle > jnp.where(near, LONG_PATIENCE, np.int32(PATIENCE)) + (nit >> 2)


class Precision(NamedTuple):
    """What can be told from rounding at a point. Each answer is a change in the value."""

    fun: Array
    start: Array  # the magnitude of the value at x0
    size: Array  # the squared norm of x in the scale, where curvatures are about 1
    eps: float

    @property
    def noise_floor(self) -> Array:
        """The rise from rounding x, or from underflow."""
        return precision.noise_floor(self.size, self.eps)

    @property
    def is_near_zero(self) -> Array:
        return precision.is_near_zero(self.fun, self.noise_floor, self.eps)

    @property
    def is_zero(self) -> Array:
        return self.is_near_zero & (abs(self.fun) <= self.eps**FALLEN * self.start)

    @property
    def visible(self) -> Array:
        """The least decrease that shows in the value."""
        return self.eps * abs(self.fun) + self.noise_floor

    @property
    def appreciable(self) -> Array:
        """The least decrease that matters."""
        return precision.appreciable(self.fun, self.noise_floor, self.eps)

    @property
    def _share(self) -> Array:
        return precision.share(self.fun, self.eps)

    @property
    def negligible(self) -> Array:
        """The squared norm of a scaled gradient that can hide no appreciable decrease.

        At zero, where there is no more to be had, a gradient well below its own rounding will do.
        """
        return jnp.where(self.is_zero, self.noise_floor / 1000, self._hidden)

    @property
    def _hidden(self) -> Array:
        return max(self.eps**NEGLIGIBLE, LEAST_NEGLIGIBLE) * abs(self.fun)

    @property
    def worth_a_step(self) -> Array:
        """Below this decrease the gradient is well within `negligible`, or is all rounding."""
        return self._hidden / 10 + self.noise_floor / 10

    @property
    def is_coarse(self) -> Array:
        """Whether x has too few digits to follow a flat valley to its lowest point."""
        return (self.noise_floor > self._share) & ~self.is_zero

    def hides_a_slope(self, curvature: Array) -> Array:
        """Whether rounding could hide a descent along a valley. The flatter, the less it takes."""
        flatness = self.eps**FLAT / jnp.maximum(curvature, self.eps**FLATTEST)
        return (flatness > 1) & (self.noise_floor * flatness > self._share) & ~self.is_zero


def has_vanished(fun: Array, start: Array, x: Vector, extent: Array, eps: float) -> Array:
    """Whether x and `fun` are both nothing beside what they were at the start."""
    factor = max(eps**VANISHED, SMALLEST)
    fallen = abs(fun) <= factor**2 * start

    def has_shrunk() -> Array:
        return tree.max_norm(x) <= factor * extent

    if tree.size(x) <= tree.IN_PLACE:
        return fallen & has_shrunk()
    # The branch spares a pass over x.
    return lax.cond(fallen, has_shrunk, lambda: fallen)  # type: ignore[no-any-return]


def floor(start: Array) -> Array:
    """A value so low that one of the size `start` is lost in its rounding twice over."""
    info = jnp.finfo(start.dtype)
    factor = max(float(info.eps) ** -2, 1e17)
    return -jnp.minimum(factor * (1 + start), float(info.max) / 1e3)
