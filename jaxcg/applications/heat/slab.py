"""Heat conduction in a slab that is cooled on one face, as a `lax.scan`.

The temperature theta starts at 1 on 0 <= X <= 4, 0 <= Y <= 2, 0 <= Z <= 1 and obeys
d theta / d tau = laplacian(theta). On Z = 0, d theta / dZ = Bi(X, Y, tau) theta; the other faces
are insulated. Everything is dimensionless.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcg.applications.heat.sensors import (
    BIOT_SHAPE,
    DURATION,
    READINGS_SHAPE,
    SENSOR_DEPTH,
    SENSOR_X,
    SENSOR_Y,
    SIZE,
    TIMES,
)

Cooling = Callable[[jax.Array, jax.Array], jax.Array]
"""From the time and the face's temperature at the step before, to Bi on the face."""


class Grid(NamedTuple):
    """Nodes along X, Y and Z, the faces included, and time steps between two readings."""

    nodes: tuple[int, int, int]
    substeps: int

    def axis(self, index: int) -> np.ndarray:
        """Return the nodes' coordinates along an axis."""
        return np.linspace(0, SIZE[index], self.nodes[index])


# Both time steps are 0.86 of the stability limit. Every sensor is on a node of both grids.
COARSE = Grid((17, 9, 21), substeps=5)
FINE = Grid((33, 17, 41), substeps=20)


def _second_difference(theta: jax.Array, axis: int) -> jax.Array:
    """Insulated faces, by mirroring the first inner node."""
    part = functools.partial(jax.lax.slice_in_dim, theta, axis=axis)
    before = jnp.concatenate([part(1, 2), part(0, -1)], axis)
    after = jnp.concatenate([part(1, None), part(-2, -1)], axis)
    return before + after - 2 * theta


def cool(cooling: Cooling, grid: Grid) -> tuple[jax.Array, jax.Array]:
    """Return the readings, and Bi above each sensor at the time of each reading."""
    spacing = [size / (nodes - 1) for size, nodes in zip(SIZE, grid.nodes, strict=True)]
    steps = READINGS_SHAPE[0] * grid.substeps
    dt = DURATION / steps
    on_face = (np.arange(grid.nodes[2]) == 0).reshape(1, 1, -1)
    stride = (grid.nodes[0] - 1) // (len(SENSOR_X) - 1)
    depth = round(SENSOR_DEPTH / spacing[2])

    def step(theta: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
        biot = cooling(tau, theta[:, :, 0])
        theta += dt * sum(_second_difference(theta, i) / spacing[i] ** 2 for i in range(3))
        # The loss through the face is implicit, which keeps the step stable for every Bi >= 0.
        face = theta[:, :, 0] / (1 + 2 * dt * biot / spacing[2])
        theta = jnp.where(on_face, face[:, :, None], theta)
        return theta, jnp.stack([theta[:, :, depth], biot])[:, ::stride, ::stride]

    _, sensed = jax.lax.scan(step, jnp.ones(grid.nodes), dt * jnp.arange(1, steps + 1))
    when_read = sensed[grid.substeps - 1 :: grid.substeps]
    return when_read[:, 0], when_read[:, 1]


def _hat_weights(points: ArrayLike, knots: np.ndarray) -> jax.Array:
    """Return the weight of each knot in the linear interpolation at each point."""
    distance = jax.vmap(lambda point: jnp.abs(point - knots))(jnp.atleast_1d(points))
    return jnp.maximum(1 - distance / float(knots[1] - knots[0]), 0)


def simulate(biot: ArrayLike, *, fine: bool = False) -> jax.Array:
    """Return what the sensors read, without noise.

    Args:
        biot: One number, or shape (26, 9, 5) for `TIMES`, `SENSOR_X` and `SENSOR_Y`, between which
            it is interpolated linearly.
        fine: Use 33 x 17 x 41 nodes and 500 steps, in place of 17 x 9 x 21 and 125.

    Returns:
        The temperatures at depth 0.1, of shape (25, 9, 5), for ``TIMES[1:]``.
    """
    knots = jnp.asarray(biot, dtype=float)
    if knots.shape not in ((), BIOT_SHAPE):
        raise ValueError(f"biot must be one number or have shape {BIOT_SHAPE}, not {knots.shape}.")
    return _simulate(jnp.broadcast_to(knots, BIOT_SHAPE), FINE if fine else COARSE)


@functools.partial(jax.jit, static_argnames="grid")
def _simulate(knots: jax.Array, grid: Grid) -> jax.Array:
    along_x, along_y = _hat_weights(grid.axis(0), SENSOR_X), _hat_weights(grid.axis(1), SENSOR_Y)
    faces = jnp.einsum("xi,tij,yj->txy", along_x, knots, along_y, precision="highest")

    def cooling(tau: jax.Array, _: jax.Array) -> jax.Array:
        return jnp.tensordot(_hat_weights(tau, TIMES)[0], faces, axes=1, precision="highest")

    return cool(cooling, grid)[0]
