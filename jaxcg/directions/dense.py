"""Self-scaled BFGS: all curvature seen, kept as one n by n matrix."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.directions.engine import Heading, Move, Preconditioner, unit_step
from jaxcg.directions.products import Products
from jaxcg.tree import Vector


class Memory(NamedTuple):
    """An approximation of the inverse Hessian."""

    matrix: Array
    empty: Array  # the matrix is still the identity, and has no scale


def _times(matrix: Array, u: Array) -> Array:
    if u.size <= 32:
        return jnp.sum(matrix * u[:, None], axis=0)
    with jax.named_scope(xla.DIRECTION):
        return jnp.dot(matrix, u, precision=lax.Precision.HIGHEST)


@dataclasses.dataclass(frozen=True)
class Dense:
    """The engine for a single vector of moderate length."""

    exacting, stores = False, True

    def init(self, x: Vector, preconditioned: bool) -> Memory:
        return Memory(jnp.eye(x.size, dtype=x.dtype), jnp.asarray(True))

    def restart(
        self, memory: Memory, g: Vector, forget: Array, precondition: Preconditioner
    ) -> tuple[Vector, Memory]:
        memory = tree.where(forget, self.init(g, False), memory)
        return -_times(memory.matrix, g), memory

    def update(
        self, memory: Memory, move: Move, precondition: Preconditioner
    ) -> tuple[Vector, Heading, Memory]:
        hg, y = _times(memory.matrix, move.g), move.g - move.p
        # The last direction was -H p, which saves a product.
        hy = _times(memory.matrix, y) if move.projected else jnp.where(memory.empty, y, hg + move.d)
        yhy, ghy = tree.dots(hy, y, move.g)
        learns, scale, along_d, inverse = _weights(move.products, yhy, memory.empty)

        # The BFGS update of scale * H is the symmetric sum u w' + w u'.
        u = jnp.where(learns, inverse * move.d, 0)
        w = jnp.where(learns, along_d * move.d - scale * hy, 0)
        matrix = scale * memory.matrix + u[:, None] * w[None, :] + w[:, None] * u[None, :]

        gd = move.products.gd
        correction = jnp.where(learns, (along_d * gd - scale * ghy) * u + inverse * gd * w, 0)
        d = -scale * hg - correction
        return d, unit_step(tree.dot(move.g, d)), Memory(matrix, memory.empty & ~learns)


def _weights(p: Products, yhy: Array, empty: Array) -> tuple[Array, ...]:
    """Whether to learn from a move, the factor on the old matrix, and the weights of d."""
    learns = (p.dy > 0) & (yhy > 0)
    # Two estimates of how much too small the matrix is: y's / y'Hy, and s'inverse(H)s / y's.
    inverse = 1 / p.dy
    by_y, by_s = p.step * (p.dy / yhy), p.step * (-p.pd * inverse)
    # BFGS soon corrects a matrix that is too large, but not one that is too small.
    scale = jnp.where(empty, by_y, jnp.maximum(jnp.sqrt(by_y * by_s), 1))
    return learns, jnp.where(learns, scale, 1), (p.step + scale * (yhy * inverse)) / 2, inverse
