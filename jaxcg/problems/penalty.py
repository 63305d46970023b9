"""Penalty functions, which tie all the variables together through one sum of squares."""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices


@benchmark(lambda i: i, least=2)
def ext_penalty(x: Array) -> Array:
    """Extended penalty. Minimum 4.525715863 for n = 10."""
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@benchmark(1, least=2)
def ext_qp1(x: Array) -> Array:
    """Extended quadratic penalty QP1. Minimum (2 n - 2.5)^2 / n."""
    return jnp.sum((x[:-1] ** 2 - 2) ** 2) + (jnp.sum(x**2) - 0.5) ** 2


@benchmark(1, least=2)
def ext_qp2(x: Array) -> Array:
    """Extended quadratic penalty QP2. Minimum 0, at (0, ..., 0, 10) for example."""
    return jnp.sum((x[:-1] ** 2 - jnp.sin(x[:-1])) ** 2) + (jnp.sum(x**2) - 100) ** 2


@benchmark(lambda i: i)
def penalty_1(x: Array) -> Array:
    """Penalty function I. Minimum 7.087651467e-5 for n = 10."""
    return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


@benchmark(0.5, least=2)
def penalty_2(x: Array) -> Array:
    """Penalty function II. Minimum 2.936605375e-4 for n = 10."""
    i = indices(x)
    gap = jnp.exp(x / 10) - jnp.exp(i / 10)
    small = (gap[1:] + gap[:-1]) ** 2 + (jnp.exp(x[1:] / 10) - jnp.exp(-0.1)) ** 2
    return (x[0] - 0.2) ** 2 + (jnp.sum((x.size - i + 1) * x**2) - 1) ** 2 + 1e-5 * jnp.sum(small)
