"""Other functions with a banded or arrow-shaped Hessian. Subscripts start at 1."""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices, neighbours


@benchmark(3, least=2)
def nonscomp(x: Array) -> Array:
    """NONSCOMP without its bounds. Minimum 0 at all ones."""
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


@benchmark(least=2)
def dixon_price(x: Array) -> Array:
    """Dixon and Price. Minimum 0; for n >= 3, also a stationary point with value 2/3."""
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] ** 2 - x[:-1]) ** 2)


@benchmark(1, least=2)
def tridia(x: Array) -> Array:
    """TRIDIA. Minimum 0 at x[i] = 2^(1 - i)."""
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


@benchmark(-1, least=3)
def dixon3dq(x: Array) -> Array:
    """DIXON3DQ. Minimum 0 at all ones."""
    return (x[0] - 1) ** 2 + jnp.sum((x[1:-1] - x[2:]) ** 2) + (x[-1] - 1) ** 2


@benchmark(0, least=2)
def biggsb1(x: Array) -> Array:
    """BIGGSB1 without its bounds. Minimum 0 at all ones."""
    return (x[0] - 1) ** 2 + jnp.sum((x[1:] - x[:-1]) ** 2) + (x[-1] - 1) ** 2


@benchmark(3, least=3)
def dqdrtic(x: Array) -> Array:
    """DQDRTIC. Minimum 0 at 0."""
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


@benchmark(1, least=3)
def bdexp(x: Array) -> Array:
    """BDEXP without its bounds. Unbounded below, with a plateau near 0."""
    s = x[:-2] + x[1:-1]
    return jnp.sum(s * jnp.exp(-s * x[2:]))


@benchmark(-1, least=2)
def gen_tridiagonal_2(x: Array) -> Array:
    """Generalised tridiagonal 2. Minimum 0, among several local minima."""
    before, after = neighbours(x)
    return jnp.sum(((5 - 3 * x - x**2) * x - before - 3 * after + 1) ** 2)


@benchmark(-1, least=2)
def broyden_tridiagonal(x: Array) -> Array:
    """Broyden tridiagonal. Minimum 0, among several local minima."""
    before, after = neighbours(x)
    return jnp.sum(((3 - 2 * x) * x - before - 2 * after + 1) ** 2)


@benchmark(lambda i: i / (i.size + 1), least=2)
def fletcbv3(x: Array) -> Array:
    """FLETCBV3. Very flat, with minimisers far from the start."""
    w = (x.size + 1.0) ** 2
    stretch = x[0] ** 2 + jnp.sum((x[1:] - x[:-1]) ** 2) + x[-1] ** 2
    return 1e-8 * (stretch / 2 - jnp.sum((1 + 2 * w) * x + w * jnp.cos(x)))


@benchmark(1, least=2)
def arwhead(x: Array) -> Array:
    """ARWHEAD. Minimum 0 at (1, ..., 1, 0)."""
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@benchmark(4)
def liarwhd(x: Array) -> Array:
    """LIARWHD. Minimum 0 at all ones."""
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


@benchmark(1, least=2)
def eg2(x: Array) -> Array:
    """EG2. Many local minima."""
    return jnp.sin(x[-1] ** 2) / 2 + jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1))
