"""Which changes of a value matter, and which are rounding. Every solver's verdict uses these."""

import jax.numpy as jnp
from jax import Array

# A decrease is appreciable if it exceeds eps to this power of the value: 7e-5 in float32, and
# 4e-10 in float64.
APPRECIABLE = 0.6
# A value of zero that x does not allow to be reached has no digits to judge by. A value is near
# zero within eps to this power of its noise floor: 50 times in float32, where this must not swallow
# small residuals, and 8,000 times in float64.
NEAR_ZERO = -0.25


def share(value: Array, eps: float) -> Array:
    """The least decrease that matters in a value well above its noise floor."""
    return eps**APPRECIABLE * abs(value)


def noise_floor(size: Array, eps: float) -> Array:
    """The rise in a value at its minimum from rounding x, or from underflow.

    `size` is the sum of the squares of x, each times the curvature along its variable.
    """
    return eps**2 * size + float(jnp.finfo(size.dtype).tiny) / eps


def is_near_zero(value: Array, noise_floor: Array, eps: float) -> Array:
    """Whether rounding x could account for all of a value."""
    return abs(value) <= eps**NEAR_ZERO * noise_floor


def appreciable(value: Array, noise_floor: Array, eps: float) -> Array:
    """The least decrease that matters, at zero too."""
    return jnp.where(
        is_near_zero(value, noise_floor, eps), eps**NEAR_ZERO * noise_floor, share(value, eps)
    )
