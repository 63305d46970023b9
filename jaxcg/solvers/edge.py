"""A start on a bound where a derivative is infinite, as that of a root or a logarithm at 0."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg.inputs.box import Box
from jaxcg.tree import Vector


def step_inside(box: Box, x: Vector, derivatives: Vector, eps: float) -> Vector:
    """`x`, a little off its bound in each variable whose derivative is not finite.

    The step is a share of the variable, or of the box. At zero on a half-line there is no unit to
    go by, but neither is one needed: the solver measures it from there.
    """

    def move(x: Array, derivative: Array, lower: Array, upper: Array) -> Array:
        step = eps**0.5 * jnp.minimum(jnp.where(x == 0, 1, abs(x)), upper - lower)
        inside = jnp.where(x <= lower, x + step, jnp.where(x >= upper, x - step, x))
        return jnp.where(jnp.isfinite(derivative), x, inside)

    return jax.tree.map(move, x, derivatives, box.lower, box.upper)
