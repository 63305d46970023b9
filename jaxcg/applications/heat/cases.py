"""Made-up experiments: a known Biot number, and the noisy readings that it causes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.applications.heat import slab
from jaxcg.applications.heat.sensors import CASES, DURATION, NOISE, SENSOR_X, SENSOR_Y

PEAK = 6.0  # the factor in equations 4.3 and 4.4 of Omesa et al. (2023)
# Their equation 4.5 in rising powers, with two misprints mended: 51,338 and 47,539.
BOILING_CURVE = (
    *(51.338, -893.278, 8566.53, -46264.9, 154280, -333217),
    *(475392, -445692, 264504, -90201.7, 13476.3),
)
BOILING_RANGE = (0.103, 1.0)
BOILING_PEAK = 13.675  # the curve's largest value, at the cold end


def _pulse(x: jax.Array, y: jax.Array, tau: jax.Array, theta: jax.Array) -> jax.Array:
    """Case A: a jet at the corner that swells and fades."""
    in_time = 0.5 + 0.5 * jnp.sin(jnp.pi * tau / DURATION)
    return PEAK * in_time * jnp.exp(-((0.5 * x) ** 2)) * (0.75 + 0.25 * jnp.cos(jnp.pi * y / 2))


def _boiling(x: jax.Array, y: jax.Array, tau: jax.Array, theta: jax.Array) -> jax.Array:
    """Case B: equation 4.4, which follows the face's temperature, rescaled to stay below 6."""
    curve = jnp.polyval(jnp.array(BOILING_CURVE[::-1]), jnp.clip(theta, *BOILING_RANGE))
    return PEAK * jnp.exp(-((0.5 * x) ** 2)) * curve / BOILING_PEAK


_BIOT = dict(zip(CASES, (_pulse, _boiling), strict=True))


class Experiment(NamedTuple):
    """Noisy `readings` of shape (25, 9, 5), and the true `biot` of shape (26, 9, 5)."""

    readings: jax.Array
    biot: jax.Array


@functools.partial(jax.jit, static_argnames="case")
def _noise_free(case: str) -> Experiment:
    x, y = jnp.meshgrid(slab.FINE.axis(0), slab.FINE.axis(1), indexing="ij")
    readings, biot = slab.cool(functools.partial(_BIOT[case], x, y), slab.FINE)
    x, y = jnp.meshgrid(SENSOR_X, SENSOR_Y, indexing="ij")
    initial = _BIOT[case](x, y, jnp.zeros(()), jnp.ones_like(x))
    return Experiment(readings, jnp.concatenate([initial[None], biot]))


def experiment(case: str = "A", *, seed: int = 0, noise: float = NOISE) -> Experiment:
    """Make readings on a grid twice as fine as the one that `estimate` uses.

    In case A, ``Bi = 6 (0.5 + 0.5 sin(pi tau / 0.125)) exp(-X^2 / 4) (0.75 + 0.25 cos(pi Y / 2))``.
    In case B, ``Bi = 6 exp(-X^2 / 4) f(theta) / 13.675``, with f the paper's boiling curve and
    theta the temperature of the face.

    Args:
        case: ``"A"``, a jet that swells and fades, or ``"B"``, boiling.
        seed: Of the noise.
        noise: The standard deviation of the Gaussian noise on each reading.
    """
    if str(case).upper() not in CASES:
        raise ValueError(f"There is no case {case!r}. Choose from {', '.join(CASES)}.")
    if not 0 <= noise < np.inf:
        raise ValueError(f"noise is a standard deviation, so it cannot be {noise}.")
    readings, biot = _noise_free(case.upper())
    errors = np.random.default_rng(seed).normal(0, noise, readings.shape)
    return Experiment(readings + errors, biot)
