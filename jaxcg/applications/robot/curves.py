"""Lissajous curves for the arm to follow."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg.applications.robot.paths import AMPLITUDE, CENTER, FREQUENCY, PHASE, STEPS, TIME_STEP


def even_times(steps: int = STEPS) -> jax.Array:
    """Return the paper's times: 0.05, 0.1 and so on."""
    return TIME_STEP * jnp.arange(1, steps + 1)


def lissajous(
    times: ArrayLike | None = None,
    *,
    center: ArrayLike | tuple[float, float] = CENTER,
    amplitude: ArrayLike | tuple[float, float] = AMPLITUDE,
    frequency: ArrayLike | tuple[float, float] = FREQUENCY,
    phase: ArrayLike | tuple[float, float] = PHASE,
) -> jax.Array:
    """Return the points ``center + amplitude * sin(2 pi frequency t + phase)``, one a row.

    Each option is a pair, for x and y, or one number for both. The defaults give the paper's curve
    at its 200 times from 0.05 to 10.
    """
    t = jnp.asarray(even_times() if times is None else times)
    t, center, amplitude, frequency, phase = jnp.broadcast_arrays(
        jnp.stack([t, t], axis=-1), *map(jnp.asarray, (center, amplitude, frequency, phase))
    )
    return center + amplitude * jnp.sin(2 * jnp.pi * frequency * t + phase)
