"""A batch of each kind. The files beside this were written by the same calls in version 0.3.0."""

import jax.numpy as jnp
import numpy as np

import jaxcg

NUMBERS = np.array([0.5, 1.0, 2.0])
STARTS, TIMES = np.ones((3, 1)), np.arange(4.0)
BATCH = {"args": (NUMBERS,), "args_axes": 0}
WEIGHTS = np.tile([0.5, 1.5], 500)
AT_MOST = jaxcg.Constraint(lambda x, c: x - c, upper=0)


def decay(t, rate):
    return jnp.exp(-rate * t)


def cube(x, c):
    return x**3 - c**3


def weighted(x, c, unit):
    return jnp.sum((x - c * (WEIGHTS * unit)) ** 2)


# The solutions of each are the `NUMBERS`.
BATCHES = {
    "curve_fit": lambda path: jaxcg.curve_fit(
        decay, TIMES, np.exp(-np.outer(NUMBERS, TIMES)), [1.0], checkpoint=path
    ),
    "least_squares": lambda path: jaxcg.least_squares(
        cube, STARTS, **BATCH, multistart=True, checkpoint=path
    ),
    "root": lambda path: jaxcg.root(cube, STARTS, **BATCH, multistart=True, checkpoint=path),
    "shared": lambda path: jaxcg.multistart(
        weighted,
        STARTS,
        (NUMBERS, np.repeat([0.5, 1.5], 500)),
        args_axes=(0, None),
        checkpoint=path,
    ),
    "constrained": lambda path: jaxcg.multistart(
        lambda x, c: -x[0], STARTS, **BATCH, constraints=AT_MOST, checkpoint=path
    ),
}
