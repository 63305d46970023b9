"""The first trial step of a search."""

import jax.numpy as jnp
from jax import Array

# The first move of a solve is between these fractions of the size of x. The least is long enough
# to show the objective's curvature even from a start that is already a solution.
SHORTEST, LONGEST = 0.01, 0.1


def opening(value: Array, gg: Array, x_norm: Array) -> Array:
    """The step along -g when nothing is known of the curvature.

    It goes to the minimum of a parabola whose lowest value is zero, within limits set by x.
    """
    length = jnp.sqrt(gg)
    least, most = SHORTEST * jnp.maximum(x_norm, 1), jnp.maximum(LONGEST * x_norm, 1)
    return jnp.clip(2 * jnp.abs(value) / length, least, most) / length


def preconditioned_opening(length: Array, x_norm: Array) -> Array:
    """The step along a direction of this `length` that approximates Newton's."""
    return jnp.maximum(SHORTEST * jnp.maximum(x_norm, 1) / length, 1)
