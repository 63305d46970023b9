"""L D L' of a symmetric block-tridiagonal matrix in plain JAX, by cyclic reduction.

Every other block is eliminated at once, which leaves a matrix of the same form and half the size
(Heller, 1976). So n blocks take log n steps. That is only another order of the pivots, and any
order suits a quasi-definite matrix.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_einsum = functools.partial(jnp.einsum, precision="highest")


class Level(NamedTuple):
    """The elimination of the even blocks, each of which is ``L diag(pivots) L'``."""

    inverse: Array  # of L
    pivots: Array
    before: Array  # for each odd block, its coupling to the even one before it, times that inverse
    after: Array


def filler(like: Array) -> float:
    """A diagonal entry for padding. It is positive, and is never the least pivot."""
    return float(jnp.finfo(like.dtype).max) ** 0.5


def factor(diagonal: Array, below: Array) -> list[Level]:
    """For the blocks on the diagonal, and the one fewer below it."""
    if len(diagonal) % 2 == 0:
        unit = jnp.eye(diagonal.shape[1], dtype=diagonal.dtype)[None]
        diagonal = jnp.concatenate([diagonal, filler(unit) * unit])
        below = jnp.concatenate([below, 0 * unit])
    inverse, pivots = _eliminate(diagonal[::2])
    before = _einsum("nij,nkj->nik", inverse[:-1], below[::2])
    after = _einsum("nij,njk->nik", inverse[1:], below[1::2])
    level = Level(inverse, pivots, before, after)
    if len(diagonal) == 1:
        return [level]

    def through(left: Array, pivots: Array, right: Array) -> Array:
        return _einsum("nij,nik->njk", left, right / pivots[:, :, None])

    rest = diagonal[1::2] - through(before, pivots[:-1], before) - through(after, pivots[1:], after)
    return [level, *factor(rest, -through(before[1:], pivots[1:-1], after[:-1]))]


def _eliminate(blocks: Array) -> tuple[Array, Array]:
    """Gaussian elimination of each ``[block I]``."""
    width = blocks.shape[1]

    def column(k: Array, rows: Array) -> Array:
        shares = jnp.where(jnp.arange(width)[None] > k, rows[:, :, k] / rows[:, k, k, None], 0)
        return rows - shares[:, :, None] * rows[:, k, None]

    unit = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)
    rows = lax.fori_loop(0, width - 1, column, jnp.concatenate([blocks, unit], 2))
    return rows[:, :, width:], jnp.diagonal(rows[:, :, :width], axis1=1, axis2=2)


def solve(levels: list[Level], rhs: Array) -> Array:
    """The solution for a right-hand side with a row for each block."""
    if not levels:
        return rhs
    (inverse, pivots, before, after), count = levels[0], len(rhs)
    rhs = jnp.pad(rhs, ((0, 1 - count % 2), (0, 0)))
    y = _einsum("nij,nj->ni", inverse, rhs[::2]) / pivots
    rest = rhs[1::2] - _einsum("nij,ni->nj", before, y[:-1]) - _einsum("nij,ni->nj", after, y[1:])
    odd = solve(levels[1:], rest)
    pull = jnp.pad(_einsum("nij,nj->ni", before, odd), ((0, 1), (0, 0)))
    pull += jnp.pad(_einsum("nij,nj->ni", after, odd), ((1, 0), (0, 0)))
    even = _einsum("nij,ni->nj", inverse, y - pull / pivots)
    both = jnp.stack([even, jnp.pad(odd, ((0, 1), (0, 0)))], 1)
    return both.reshape(-1, rhs.shape[1])[:count]
