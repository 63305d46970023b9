"""Sums of one term over each variable p and its successor q."""

import jax.numpy as jnp
from jax import Array

from jaxcg.problems.blocks import freudenstein_roth_term
from jaxcg.problems.problem import benchmark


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
