"""The geometry of the task: a planar arm with its base at the origin, and Lissajous curves."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcg.applications.robot.paths import AMPLITUDE, CENTER, FREQUENCY, PHASE, STEPS, TIME_STEP


def joint_positions(angles: ArrayLike, lengths: ArrayLike) -> jax.Array:
    """Return the positions of the base, the joints and the tip.

    Args:
        angles: Shape (..., links). Each is in radians from the direction of the link before.
        lengths: Shape (links,).

    Returns:
        Shape (..., links + 1, 2).

    Example:
        >>> from jaxcg.applications import robot
        >>> robot.joint_positions([0.0, 0.0], [2.0, 1.0]).tolist()
        [[0.0, 0.0], [2.0, 0.0], [3.0, 0.0]]
    """
    headings = jnp.cumsum(jnp.asarray(angles), axis=-1)
    directions = jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=-1)
    links = jnp.broadcast_to(jnp.asarray(lengths), headings.shape)[..., None] * directions
    return jnp.cumulative_sum(links, axis=-2, include_initial=True)


def miss(angles: jax.Array, lengths: jax.Array, target: jax.Array) -> jax.Array:
    """Half the squared distance from the tip to the target: the paper's objective."""
    headings = jnp.cumsum(angles)
    x = jnp.sum(lengths * jnp.cos(headings)) - target[0]
    y = jnp.sum(lengths * jnp.sin(headings)) - target[1]
    return 0.5 * (x**2 + y**2)


def reach(lengths: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the least and the greatest distance of the tip from the base."""
    outer = jnp.sum(lengths)
    return jnp.maximum(2 * jnp.max(lengths) - outer, 0), outer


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
