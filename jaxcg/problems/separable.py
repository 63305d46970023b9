"""Sums of a term in each variable, for any n. Subscripts start at 1."""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices


@benchmark()
def sphere(x: Array) -> Array:
    """Sphere. Minimum 0 at 0."""
    return jnp.sum(x**2)


@benchmark()
def sum_squares(x: Array) -> Array:
    """Sum of squares. Minimum 0 at 0."""
    return jnp.sum(indices(x) * x**2)


@benchmark(1)
def power(x: Array) -> Array:
    """Andrei's POWER, which is not CUTEst's. Minimum 0 at 0."""
    return jnp.sum((indices(x) * x) ** 2)


@benchmark()
def quartic(x: Array) -> Array:
    """Jamil and Yang's quartic without its random term. Minimum 0 at 0."""
    return jnp.sum(indices(x) * x**4)


@benchmark(2)
def quarticm(x: Array) -> Array:
    """Andrei's QUARTC. Minimum 0 at all ones."""
    return jnp.sum((x - 1) ** 4)


@benchmark(2)
def quartc(x: Array) -> Array:
    """CUTEst's QUARTC. Minimum 0 at x[i] = i."""
    return jnp.sum((x - indices(x)) ** 4)


@benchmark(1)
def raydan_1(x: Array) -> Array:
    """Raydan 1. Minimum n (n + 1) / 20 at 0."""
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


@benchmark(1)
def raydan_2(x: Array) -> Array:
    """Raydan 2. Minimum n at 0."""
    return jnp.sum(jnp.exp(x) - x)


@benchmark(1)
def hager(x: Array) -> Array:
    """Hager. Minimum at x[i] = log(i) / 2."""
    return jnp.sum(jnp.exp(x) - jnp.sqrt(indices(x)) * x)


@benchmark(lambda i: 1 / i.size)
def diagonal_1(x: Array) -> Array:
    """Diagonal 1. Minimum at x[i] = log(i)."""
    return jnp.sum(jnp.exp(x) - indices(x) * x)


@benchmark(lambda i: 1 / i)
def diagonal_2(x: Array) -> Array:
    """Diagonal 2. Minimum at x[i] = -log(i)."""
    return jnp.sum(jnp.exp(x) - x / indices(x))


@benchmark(1)
def diagonal_3(x: Array) -> Array:
    """Diagonal 3. Many local minima."""
    return jnp.sum(jnp.exp(x) - indices(x) * jnp.sin(x))


@benchmark(1)
def quadratic_qf1(x: Array) -> Array:
    """Quadratic QF1. Minimum -1 / (2 n) at (0, ..., 0, 1 / n)."""
    return jnp.sum(indices(x) * x**2) / 2 - x[-1]


@benchmark(0.5)
def quadratic_qf2(x: Array) -> Array:
    """Quadratic QF2, a quartic despite its name. Minima near x[i] = 1 or -1."""
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]
