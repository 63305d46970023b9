"""From products with a matrix: the norms of its rows, a scaling, and solves that CG cannot make.

Each solve ends at a residual of `aim` times the right-hand side, or after `steps` steps.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from jaxcg import tree
from jaxcg.linalg.linear_cg import Operator
from jaxcg.tree import Vector

# Where BiCGSTAB converges at all it seldom takes more than this many steps for each variable.
BICGSTAB_STEPS = 2
# Norms are estimated from this many products with random vectors. Nine in ten are then within 40%.
PROBES = 8
# Each round of balancing halves the logarithm of the ratio of the rows' sizes. It ends at a ratio
# that the noise in their estimates could make, so that it leaves a well-scaled matrix alone.
BALANCING_ROUNDS, EVEN = 10, 32


def row_norms(matrix: Operator, like: Vector) -> Vector:
    """An estimate of the norm of each row, for a matrix that multiplies vectors `like` this."""

    def probe(k: Array, total: Vector) -> Vector:
        return jax.tree.map(jnp.hypot, total, matrix(jax.tree.map(lambda a: _noise(a, k), like)))

    zeros = tree.zeros_like(jax.eval_shape(matrix, like))
    return tree.scale(1 / math.sqrt(PROBES), lax.fori_loop(0, PROBES, probe, zeros))


def _noise(like: Array, seed: Array) -> Array:
    """Numbers of mean 0 and variance 1, from a hash: `jax.random` would cost more than a product.

    They lie near -1 and 1, which makes the estimate of a short row good, but are not equal in size,
    so that none cancels exactly.
    """
    bits = lax.iota(jnp.uint32, like.size).reshape(like.shape) * PROBES + seed.astype(jnp.uint32)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's finaliser
        bits = (bits ^ (bits >> shift)) * jnp.uint32(multiplier)
    uniform = (bits >> 8).astype(jnp.int32).astype(like.dtype) / 2**24 - 0.5
    return jnp.where(uniform < 0, -0.875, 0.875).astype(like.dtype) + uniform / 2 + 0 * like


def scaled(rows: Vector, matrix: Operator, columns: Vector) -> Operator:
    """`matrix`, with its rows and columns times these factors."""
    return lambda u: tree.multiply(rows, matrix(tree.multiply(columns, u)))


def shrink(factor: Array, size: Array) -> Array:
    """`factor` over the square root of `size`, where there is one."""
    return jnp.where((size > 0) & (size < jnp.inf), factor * lax.rsqrt(size), factor)


def balance(
    matrix: Operator,
    like: Vector,
    symmetric: bool,
    sizes: Callable[[Operator, Vector], Vector] = row_norms,
) -> tuple[Vector, Vector]:
    """Ruiz's factors for the rows and the columns of a square matrix, which make them all alike."""

    def improve(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        factors, _, rounds = carry
        now = scaled(factors[0], matrix, factors[1])
        both = (sizes(now, like),) * 2
        if not symmetric:
            both = both[0], sizes(lambda v: jax.linear_transpose(now, like)(v)[0], like)
        least = tree.least(jax.tree.map(lambda a: jnp.where(a > 0, a, jnp.inf), both))
        uneven = tree.max_norm(both) > EVEN * least
        return tree.where(uneven, jax.tree.map(shrink, factors, both), factors), uneven, rounds + 1

    first = (jax.tree.map(jnp.ones_like, like),) * 2, jnp.asarray(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < BALANCING_ROUNDS), improve, first)[0]


class _Lanczos(NamedTuple):
    """The state of MINRES. Each pair holds the last value and the present one."""

    u: Vector
    basis: tuple[Vector, Vector]
    directions: tuple[Vector, Vector]
    cosines: tuple[Array, Array]  # of the rotations that make the tridiagonal matrix triangular
    sines: tuple[Array, Array]
    beta: Array
    residual: Array
    steps: Array


def minres(matrix: Operator, b: Vector, aim: Any, steps: int) -> Vector:
    """Paige and Saunders's MINRES, for a symmetric matrix, which may be singular."""
    size, zeros = tree.norm(b), tree.zeros_like(b)

    def over(v: Vector, divisor: Array) -> Vector:
        return tree.scale(jnp.where(divisor == 0, 0, 1 / divisor), v)

    def advance(now: _Lanczos) -> _Lanczos:
        u, (v0, v1), (w0, w1), (c0, c1), (s0, s1), beta, residual, count = now
        v = tree.add(matrix(v1), -beta, v0)
        alpha = tree.dot(v, v1)
        v = tree.add(v, -alpha, v1)
        new_beta = tree.norm(v)
        diagonal = c1 * alpha - c0 * s1 * beta
        pivot = jnp.hypot(diagonal, new_beta)
        w = over(tree.add(tree.add(v1, -s0 * beta, w0), -s1 * alpha - c0 * c1 * beta, w1), pivot)
        c, s = over((diagonal, new_beta), pivot)
        pairs = (v1, over(v, new_beta)), (w1, w), (c1, c), (s1, s)
        return _Lanczos(tree.add(u, c * residual, w), *pairs, new_beta, -s * residual, count + 1)

    zero, one = jnp.zeros_like(size), jnp.ones_like(size)
    pairs = (zeros, over(b, size)), (zeros, zeros), (one, one), (zero, zero)
    first = _Lanczos(zeros, *pairs, zero, size, jnp.int32(0))
    return lax.while_loop(
        lambda now: (abs(now.residual) > aim * size) & (now.steps < steps), advance, first
    ).u


def general(matrix: Operator, b: Vector, aim: Any, steps: int) -> Vector:
    """BiCGSTAB, which is quick but can break down, and then least squares for what it leaves."""
    u = bicgstab(matrix, b, tol=aim, maxiter=min(BICGSTAB_STEPS * tree.size(b), steps))[0]
    size, rest = tree.norm(b), tree.subtract(b, matrix(u))
    u, rest = tree.where(tree.norm(rest) < size, (u, rest), (tree.zeros_like(b), b))

    def symmetric(pair: Vector) -> Vector:
        return matrix(pair[1]), jax.linear_transpose(matrix, b)(pair[0])[0]

    _, more = minres(symmetric, (rest, tree.zeros_like(b)), aim * size / tree.norm(rest), steps)
    return tree.add(u, 1, more)
