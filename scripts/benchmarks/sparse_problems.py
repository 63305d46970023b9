"""Problems with sparse Jacobians: a pose graph, and Bratu's equation on a line and a square."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def _between(first: Any, second: Any, xp: Any) -> Any:
    """The pose `second`, as seen from `first`."""
    (x, y, turn), cos, sin = (second - first).T, xp.cos(first[:, 2]), xp.sin(first[:, 2])
    return xp.stack([cos * x + sin * y, cos * y - sin * x, turn], 1)


def pose_errors(poses: Any, edges: Any, seen: Any, anchor: Any = 1.0) -> Any:
    """The misfit of each measurement, and of the first pose to the origin."""
    errors = _between(poses[edges[:, 0]], poses[edges[:, 1]], jnp) - seen
    return jnp.append(errors * jnp.array([[1.0, 1, 5]], poses.dtype), anchor * poses[0])


def pose_graph(count: int, noise: float = 0.01, seed: int = 0) -> tuple[Any, Any, Any]:
    """A robot's laps of a spiral: the start from its odometry, `args`, and the true poses.

    Each pose sees the next one, and every third sees its neighbour on the lap before.
    """
    steps, lap = np.arange(count), 2 * int(count**0.5)
    angle, radius = 2 * np.pi * steps / lap, lap / 6 + steps / lap
    truth = np.stack([radius * np.sin(angle), lap / 6 - radius * np.cos(angle), angle], 1)
    pairs = [(steps[:-1], steps[1:]), (steps[:-lap:3], steps[lap::3])]
    edges = np.concatenate([np.stack(pair, 1) for pair in pairs])
    seen = _between(truth[edges[:, 0]], truth[edges[:, 1]], np)
    seen += noise * np.random.default_rng(seed).normal(size=seen.shape) * [1, 1, 0.2]
    turns = np.append(0, np.cumsum(seen[: count - 1, 2]))
    moves = (seen[: count - 1, 0] + 1j * seen[: count - 1, 1]) * np.exp(1j * turns[:-1])
    places = np.append(0, np.cumsum(moves))
    return np.stack([places.real, places.imag, turns], 1), (edges, seen), truth


def bratu(u: Any, heat: Any = 1.0) -> Any:
    """The Laplacian of u plus ``heat * exp(u)``, on a unit cube at whose faces u is 0.

    It has no root beyond a heat of 3.51 on a line, or 6.81 on a square.
    """
    zero = jnp.zeros((), u.dtype)
    curves = (jnp.diff(u, 2, k, zero, zero) * (n + 1.0) ** 2 for k, n in enumerate(u.shape))
    return sum(curves) + heat * jnp.exp(u)
