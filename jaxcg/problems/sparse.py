"""Functions with a banded or arrow-shaped Hessian. Subscripts start at 1.

The first are chains: sums of one term over each variable p and its successor q.
"""

import itertools

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.problem import benchmark, indices, neighbours
from jaxcg.problems.separable import freudenstein_roth_term


@benchmark(0, least=2)
def fletchcr(x: Array) -> Array:
    """Andrei's FLETCHCR, which is not CUTEst's. Minimum 0, on a curve through all ones."""
    p, q = x[:-1], x[1:]
    return jnp.sum(100 * (q - p + 1 - p**2) ** 2)


@benchmark(0, least=2)
def fletchcr_jiang(x: Array) -> Array:
    """FLETCHCR as Jiang, Liao, Yin and Jian (2022) coded it, with a plus in (1 + p)."""
    p, q = x[:-1], x[1:]
    return jnp.sum(100 * (q - p**2) ** 2 + (1 + p) ** 2)


@benchmark(1, least=2)
def gen_quartic(x: Array) -> Array:
    """Generalised quartic. Minimum 0 at 0."""
    p, q = x[:-1], x[1:]
    return jnp.sum(p**2 + (q + p**2) ** 2)


@benchmark(2, least=2)
def gen_tridiagonal_1(x: Array) -> Array:
    """Generalised tridiagonal 1. Convex."""
    p, q = x[:-1], x[1:]
    return jnp.sum((p + q - 3) ** 2 + (p - q + 1) ** 4)


@benchmark(2, least=2)
def engval1(x: Array) -> Array:
    """ENGVAL1. Convex."""
    p, q = x[:-1], x[1:]
    return jnp.sum((p**2 + q**2) ** 2 - 4 * p + 3)


@benchmark(2, least=2)
def engval8(x: Array) -> Array:
    """ENGVAL8. Convex."""
    p, q = x[:-1], x[1:]
    return jnp.sum((p**2 + q**2) ** 2 + 8 * p - 7)


@benchmark(1, least=2)
def cosine(x: Array) -> Array:
    """COSINE. Minimum 1 - n, at many points."""
    p, q = x[:-1], x[1:]
    return jnp.sum(jnp.cos(p**2 - q / 2))


@benchmark(1, least=2)
def sine(x: Array) -> Array:
    """SINE. Minimum 1 - n, at many points."""
    p, q = x[:-1], x[1:]
    return jnp.sum(jnp.sin(p**2 - q / 2))


@benchmark(0, least=2)
def edensch(x: Array) -> Array:
    """EDENSCH. Minimum about 6 n + 3.2846."""
    p, q = x[:-1], x[1:]
    return 16 + jnp.sum((p - 2) ** 4 + (p * q - 2 * q) ** 2 + (q + 1) ** 2)


@benchmark(lambda i: 0.5 * (i == 1) - 2 * (i == 2), least=2)
def freuroth(x: Array) -> Array:
    """FREUROTH, the chained Freudenstein and Roth. Several local minima."""
    p, q = x[:-1], x[1:]
    return jnp.sum(freudenstein_roth_term(p, q))


@benchmark(lambda i: i / (i.size + 1), least=2)
def genrose(x: Array) -> Array:
    """CUTEst's GENROSE. Minimum 1 at all ones."""
    p, q = x[:-1], x[1:]
    return 1 + jnp.sum(100 * (q - p**2) ** 2 + (q - 1) ** 2)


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


# The weights (b, c) of DIXMAANA to D. E to H and I to L repeat them with powers 1 and 2.
DIXMAAN_WEIGHTS = ((0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))


def _dixmaan(letter: str, power: int, b: float, c: float) -> None:
    """One of the twelve functions of Dixon and Maany, for n = 3 m. Minimum 1 at 0."""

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
    "abcdefghijkl", itertools.product(range(3), DIXMAAN_WEIGHTS), strict=True
):
    _dixmaan(_letter, _power, *_weights)
