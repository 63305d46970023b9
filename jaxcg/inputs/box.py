"""Bounds on the variables, as the iteration sees them."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.tree import Vector

# A step that is to land on a bound goes this many roundings further.
PAST = 8


class Box(NamedTuple):
    """Two vectors with the leaves of x. A leaf is shaped like that of x, or is a scalar."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        """The nearest point of the box."""
        return jax.tree.map(lambda a, *ends: a.clip(*ends), x, self.lower, self.upper)

    def is_valid(self) -> Array:
        """Whether the box holds a finite point."""

        def holds(lower: Array, upper: Array) -> Array:
            return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

        return functools.reduce(operator.and_, jax.tree.leaves(jax.tree.map(holds, *self)))

    def active(self, x: Vector) -> Vector:
        """-1 where x is on its lower bound, 1 where on its upper bound alone, and 0 elsewhere."""

        def side(x: Array, lower: Array, upper: Array) -> Array:
            xp = tree.library(x)
            return xp.where(x <= lower, -1, xp.where(x >= upper, 1, xp.zeros_like(x)))

        return jax.tree.map(side, x, self.lower, self.upper)

    def is_on(self, x: Vector) -> Vector:
        """For each variable, whether it is on a bound."""
        return jax.tree.map(lambda x, lower, upper: (x <= lower) | (x >= upper), x, *self)

    def binds(self, x: Vector, g: Vector) -> Vector:
        """For each variable, whether a bound holds it against the gradient `g`."""
        return jax.tree.map(lambda x, g, *ends: _is_blocked(x, -g, *ends), x, g, *self)

    def reduced(self, x: Vector, g: Vector) -> Vector:
        """`g`, with zero for the variables that a bound holds."""
        return jax.tree.map(lambda held, g: jnp.where(held, 0, g), self.binds(x, g), g)

    def projected(self, x: Vector, g: Vector) -> Vector:
        """``x - clip(x - g)``, without the rounding that would lose a small g beside a large x."""
        return jax.tree.map(lambda x, g, low, high: jnp.clip(g, x - high, x - low), x, g, *self)

    def unblocked(self, x: Vector, d: Vector, held: Vector | None = None) -> Vector:
        """`d`, with zero where it leads out of the box at once, and for the variables `held`."""
        blocked = jax.tree.map(_is_blocked, x, d, *self)
        if held is not None:
            blocked = jax.tree.map(operator.or_, blocked, held)
        return jax.tree.map(lambda blocked, d: jnp.where(blocked, 0, d), blocked, d)

    def inward(self, x: Vector, step: Vector, held: Vector) -> Vector:
        """`step`, towards the farther bound where it would leave the box, and zero if `held`."""

        def turn(x: Array, step: Array, held: Array, lower: Array, upper: Array) -> Array:
            leaves = (x + step < lower) | (x + step > upper)
            turned = jnp.where(upper - x > x - lower, abs(step), -abs(step))
            return jnp.where(held, 0, jnp.where(leaves, turned, step))

        return jax.tree.map(turn, x, step, held, *self)

    def reach(self, x: Vector, d: Vector) -> Array:
        """The step along `d` at which the first variable meets a bound."""

        def steps(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(d == 0, jnp.inf, (jnp.where(d > 0, upper, lower) - x) / d)

        return tree.least(jax.tree.map(steps, x, d, *self))


def _is_blocked(x: Array, d: Array, lower: Array, upper: Array) -> Array:
    return ((x <= lower) & (d <= 0)) | ((x >= upper) & (d >= 0))
