"""The variables that a solve left on a bound. They move with it, and the others are free."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.inputs.box import Box
from jaxcg.tree import Vector


class ActiveSet(NamedTuple):
    """Which variables follow their lower bound, and which their upper one."""

    lower: Vector
    upper: Vector

    @classmethod
    def of(cls, box: Box, x: Vector, gradient: Vector) -> "ActiveSet":
        """A variable on both bounds follows the one that it presses against."""

        def follows_upper(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return (x >= upper) & ((x > lower) | (g < 0))

        upper = jax.tree.map(follows_upper, x, gradient, *box)
        return cls(jax.tree.map(lambda x, low, up: (x <= low) & ~up, x, box.lower, upper), upper)

    def choose(self, if_active: Vector, if_free: Vector) -> Vector:
        """Entries of the first vector for active variables, and of the second for free ones."""
        return jax.tree.map(
            lambda low, up, a, b: jnp.where(low | up, a, b), *self, if_active, if_free
        )

    def free(self, v: Vector) -> Vector:
        """`v` with zeros for the active variables."""
        return jax.tree.map(lambda low, up, a: jnp.where(low | up, 0, a), *self, v)

    def motion(self, tangents: Box, x: Vector) -> Vector | None:
        """How x moves with the bounds, if they move at all."""
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            return None

        def one(x: Array, *sides: Any) -> Array:
            moved = jnp.zeros_like(x)
            for follows, tangent in (sides[::2], sides[1::2]):
                if not isinstance(tangent, SymbolicZero):
                    moved = jnp.where(follows, tangent, moved)
            return moved

        return jax.tree.map(one, x, *self, *tangents)

    def inside(self, box: Box, nudged: Vector, x: Vector) -> Vector:
        """`nudged`, which is `x` moved by rounding, wherever that is free and within the box."""
        box = lax.stop_gradient(box)
        kept = jax.tree.map(
            lambda n, x, low, up: jnp.where((n > low) & (n < up), n, x), nudged, x, *box
        )
        return self.choose(x, kept)
