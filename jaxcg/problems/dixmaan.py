"""The twelve functions of Dixon and Maany, for n = 3 m. Each has its minimum, 1, at 0."""

import itertools

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices

# The weights (b, c) of DIXMAANA to D. E to H and I to L repeat them with powers 1 and 2.
WEIGHTS = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))


def _define(letter: str, power: int, b: float, c: float) -> None:
    def dixmaan(x: Array) -> Array:
        ramp = (indices(x) / x.size) ** power
        value = 1 + jnp.sum(ramp * x**2)
        if b:
            value += b * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        # Of overlapping slices, JAX 0.12.1 with AVX-512 makes a gradient that reads outside x.
        u, v, w = jnp.split(x, 3)
        return value + c * jnp.sum(u**2 * v**4 + v**2 * w**4 + ramp[: len(u)] * u * w)

    dixmaan.__name__ = dixmaan.__qualname__ = f"dixmaan{letter}"
    benchmark(2, block=3)(dixmaan)


for _letter, (_power, _weights) in zip(
    "abcdefghijkl", itertools.product(range(3), WEIGHTS), strict=True
):
    _define(_letter, _power, *_weights)
