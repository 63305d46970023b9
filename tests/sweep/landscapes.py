"""Objectives that the tests of sweeps share."""

import jax
import jax.numpy as jnp
import numpy as np

HIMMELBLAU_MINIMA = np.array(
    [[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]]
)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def bowl(x, centre, weight):
    """Its minimiser is ``weight * centre``, where its value is ``sum(centre)``."""
    shift = x - weight * centre
    return jnp.sum(jnp.arange(1, x.size + 1) * (shift**2 + 0.1 * shift**4) + centre)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_identical(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)
