"""The twelve functions of Dixon and Maany, for n = 3 m. Each has its minimum, 1, at 0."""

import itertools

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices

# The weights (b, c) of DIXMAANA to D. E to H and I to L repeat them with powers 1 and 2.
WEIGHTS = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))


def _define(letter: str, power: int, b: float, c: float) -> None:
    def dixmaan(x: Array) -> Array:
        m = x.size // 3
        ramp = (indices(x) / x.size) ** power
        value = 1 + jnp.sum(ramp * x**2)
        if b:
            value += b * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        value += c * jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4)
        return value + c * jnp.sum(ramp[:m] * x[:m] * x[2 * m :])

    dixmaan.__name__ = dixmaan.__qualname__ = f"dixmaan{letter}"
    benchmark(2, block=3)(dixmaan)


for _letter, (_power, _weights) in zip(
    "abcdefghijkl", itertools.product(range(3), WEIGHTS), strict=True
):
    _define(_letter, _power, *_weights)
