"""Conjugate gradients preconditioned by all curvature seen, kept as one n by n matrix."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.directions.engine import Heading, Move, Preconditioner
from jaxcg.tree import Vector


class Memory(NamedTuple):
    """An approximation of the inverse Hessian."""

    matrix: Array
    empty: Array  # the matrix is still the identity, and has no scale


def _times(matrix: Array, u: Array) -> Array:
    if u.size <= 32:
        return jnp.sum(matrix * u[:, None], axis=0)
    return jnp.dot(matrix, u, precision=lax.Precision.HIGHEST)


@dataclasses.dataclass(frozen=True)
class Dense:
    """The engine for a single vector of moderate length."""

    aim: float = 1.0

    def init(self, x: Vector, preconditioned: bool) -> Memory:
        return Memory(jnp.eye(x.size, dtype=x.dtype), jnp.asarray(True))

    def update(
        self, memory: Memory, move: Move, precondition: Preconditioner
    ) -> tuple[Heading, Memory]:
        p = move.products
        learns = move.moved & (p.dy > 0)
        y = move.g - move.p
        hy = _times(memory.matrix, y)
        yhy = tree.dot(y, hy)
        scale = jnp.where(
            memory.empty, p.step * p.dy / yhy, jnp.maximum(1, -p.pd / (p.dy / p.step))
        )
        u = move.d / p.dy
        w = (p.step + scale * yhy / p.dy) / 2 * move.d - scale * hy
        scale, u, w = tree.where(learns, (scale, u, w), (1, 0, 0))
        matrix = scale * memory.matrix + u[:, None] * w[None, :] + w[:, None] * u[None, :]
        matrix = jnp.where(move.forget, jnp.eye(y.size, dtype=y.dtype), matrix)
        empty = move.forget | (memory.empty & ~learns)
        d = -_times(matrix, move.g)
        no = jnp.asarray(False)
        one = jnp.ones_like(p.gg)
        return Heading(d, tree.dot(move.g, d), one * jnp.inf, one, empty, no, no), Memory(
            matrix, empty
        )
