"""The kinematics of a planar arm with its base at the origin."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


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
