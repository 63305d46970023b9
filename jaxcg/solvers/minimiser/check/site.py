"""The point under a check, and all else that the check reads but does not change."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.solvers.minimiser.state import Plan, Point, Start
from jaxcg.solvers.minimiser.stopping import Precision, has_vanished
from jaxcg.tree import Vector

# At a kink the gradient does not fall below this share of what it was at the start.
KINK = 0.03


class Site(NamedTuple):
    """Where the iteration stopped."""

    plan: Plan
    box: Box | None
    judges: bool  # False with gtol, when only the scale is wanted
    point: Point
    start: Start
    nfev: Array
    scatter: Array  # of the values in the last search

    @property
    def live(self) -> Array:
        """The number of variables, as a float."""
        return jnp.asarray(self.plan.size, self.point.fun.dtype)

    @property
    def gradient(self) -> Vector:
        """The gradient, without what bounds hold back."""
        point = self.point
        return point.jac if self.box is None else self.box.reduced(point.x, point.jac)

    @property
    def pressed(self) -> Vector:
        """The variables that the gradient presses against a bound. One that is zero does not."""
        assert self.box is not None
        x, g = self.point.x, self.point.jac
        return jax.tree.map(lambda binds, g: binds & (g != 0), self.box.binds(x, g), g)

    @property
    def has_vanished(self) -> Array:
        """Whether the solve has come to x = 0 with the value 0."""
        point, start = self.point, self.start
        return (start.fun > 0) & has_vanished(
            point.fun, start.fun, point.x, start.extent, self.plan.eps
        )

    @property
    def stand_in(self) -> Array:
        """A size for the value where it and x are both nothing, and so give no length. Else 0."""
        point, start = self.point, self.start
        is_blank = (start.fun == 0) & (start.extent == 0) & (point.fun == 0)
        return jnp.where(self.has_vanished, start.fun, is_blank.astype(point.fun.dtype))

    @property
    def may_be_a_kink(self) -> Array:
        """Whether the gradient has not fallen, though progress has ended."""
        point, start, g = self.point, self.start, self.gradient
        effects = jax.tree.map(lambda g, x: abs(g * x), g, point.x)
        effect, steepest = tree.summarise([effects], [jax.tree.map(abs, g)])
        # Terms that cancel keep a gradient large too, but its effect then dwarfs the value.
        is_slight = KINK * effect < jnp.maximum(start.fun, abs(point.fun))
        return (steepest > KINK * start.steepest) & is_slight

    def noise(self, scale: Vector) -> Vector:
        """A random move of about 1 in each variable that is free, which leaves no bound outward."""
        x = self.point.x

        def mask(u: Array, scale: Array) -> Array:
            return jnp.where(
                (scale != 0) & (places(u) < jnp.asarray(self.plan.size).astype(jnp.uint32)), u, 0
            )

        u = jax.tree.map(mask, noise(x, self.nfev), scale)
        if self.box is None:
            return u
        turned = jax.tree.map(
            lambda u, side: jnp.where(side == 0, u, -side * abs(u)), u, self.box.active(x)
        )
        return self.box.unblocked(x, turned, self.pressed)

    def displacement(self, scale: Vector, trial: Point) -> tuple[Vector, Vector]:
        """In the scale: the move to a probe as the bounds left it, and the free gradient there."""
        g = trial.jac if self.box is None else self.box.reduced(trial.x, trial.jac)
        return in_scale(tree.subtract(trial.x, self.point.x), scale), tree.multiply(scale, g)

    def precision(self, scale: Vector) -> Precision:
        """What can be told from rounding here, if `scale` is sound."""
        x = in_scale(self.point.x, scale)
        (size,) = tree.summarise([tree.multiply(x, x)])
        # Such a minimum has no digits, and no scale but the start's.
        size += jnp.where(self.has_vanished, abs(self.point.fun) / self.plan.eps**2, 0)
        return Precision(self.point.fun, self.start.fun, size, self.plan.eps)


def in_scale(u: Vector, scale: Vector) -> Vector:
    """A change of x in units of `scale`, or 0 where that is."""
    return jax.tree.map(lambda a, s: jnp.where(s == 0, 0, a / s), u, scale)


def places(leaf: Array) -> Array:
    """The place of each entry in the flattened `leaf`."""
    place = jnp.zeros_like(leaf, jnp.uint32)
    for axis in range(leaf.ndim):
        stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
        place += stride * lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
    return place


def noise(like: Vector, seed: Array) -> Vector:
    """Numbers of either sign, between 0.5 and 1.5 in size: a hash of their place and the seed."""
    leaves, structure = jax.tree.flatten(like)

    def fill(number: int, leaf: Array) -> Array:
        bits = (seed.astype(jnp.uint32) + np.uint32(7919 * number)) * np.uint32(0x9E3779B9)
        bits += places(leaf)
        for odd in (0x7FEB352D, 0x846CA68B):
            bits = (bits ^ (bits >> 15)) * np.uint32(odd)
        uniform = (bits >> 8).astype(jnp.int32).astype(leaf.dtype) / 2**23 - 1
        return uniform + jnp.where(uniform < 0, -0.5, np.asarray(0.5, leaf.dtype))

    return jax.tree.unflatten(structure, [fill(*pair) for pair in enumerate(leaves)])
