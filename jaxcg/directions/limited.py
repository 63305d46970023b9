"""L-BFGS: the curvature along the last few steps."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.directions.engine import Heading, Move, Preconditioner, unit_step
from jaxcg.tree import Vector


class Memory(NamedTuple):
    """A ring of pairs (s, y): steps and the changes of gradient along them."""

    s: Vector  # each leaf has a leading axis of slots
    y: Vector
    sy: Array  # s_i'y_i
    sg: Array  # s_i'g, from which the next s_i'y follows by a subtraction
    inverse: Array  # of the triangle s_i'y_j, i no later than j; zero in an empty slot
    scale: Array  # of the preconditioner where the pairs say nothing
    learnt: Array  # pairs since all were forgotten


def _contract(a: Array, b: Array, axes: int) -> Array:
    with jax.named_scope(xla.DIRECTION):
        return jnp.tensordot(a, b, axes, precision=lax.Precision.HIGHEST)


def _project(rows: Vector, u: Vector) -> Array:
    def project(stack: Array, a: Array) -> Array:
        if tree.is_sharded(a):  # JAX contracts no explicitly sharded axis, but it sums one
            return jnp.sum(stack * a[None], axis=range(1, stack.ndim))
        return _contract(stack, a, a.ndim)

    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(project, rows, u)))


def _combine(weights: Array, rows: Vector) -> Vector:
    return jax.tree.map(lambda stack: _contract(weights, stack, 1), rows)


def _store(rows: Vector, slot: Array, u: Vector, wanted: Array) -> Vector:
    return jax.tree.map(
        lambda stack, a: lax.dynamic_update_index_in_dim(stack, jnp.where(wanted, a, 0), slot, 0),
        rows,
        u,
    )


@dataclasses.dataclass(frozen=True)
class Limited:
    """The engine that keeps `pairs` pairs.

    It applies the BFGS updates by the two-loop recursion (Nocedal, 1980), with each loop written
    as two matrix products and a triangular solve (Byrd, Nocedal and Schnabel, 1994). The inverse
    of the triangle is kept up to date, so that no loop over the pairs remains.
    """

    pairs: int
    exacting, stores = False, True

    def init(self, x: Vector, preconditioned: bool) -> Memory:
        m, dtype = self.pairs, tree.dtype(x)
        rows = jax.tree.map(lambda a: lax.broadcast(jnp.zeros_like(a), (m,)), x)
        slots = jnp.zeros(m, dtype)
        return Memory(
            rows, rows, slots, slots, jnp.zeros((m, m), dtype), jnp.ones((), dtype), jnp.int32(0)
        )

    def restart(
        self, memory: Memory, g: Vector, forget: Array, precondition: Preconditioner
    ) -> tuple[Vector, Memory]:
        memory = memory._replace(
            sg=_project(memory.s, g),
            inverse=jnp.where(forget, 0, memory.inverse),
            scale=jnp.where(forget, 1, memory.scale),
            learnt=jnp.where(forget, 0, memory.learnt),
        )
        return self._direction(memory, g, precondition), memory

    def update(
        self, memory: Memory, move: Move, precondition: Preconditioner
    ) -> tuple[Vector, Heading, Memory]:
        memory = self._learn(memory, move, precondition)
        d = self._direction(memory, move.g, precondition)
        return d, unit_step(tree.dot(move.g, d)), memory

    def _direction(self, memory: Memory, g: Vector, precondition: Preconditioner) -> Vector:
        alpha = _contract(memory.inverse, memory.sg, 1)
        q = tree.subtract(g, _combine(alpha, memory.y))
        r = tree.scale(-memory.scale, q if precondition is None else precondition(q))
        weights = _contract(memory.sy * alpha + _project(memory.y, r), memory.inverse, 1)
        return tree.subtract(r, _combine(weights, memory.s))

    def _learn(self, memory: Memory, move: Move, precondition: Preconditioner) -> Memory:
        """Put the new pair in place of the oldest. If it is no use, only empty that slot."""
        p = move.products
        y = tree.subtract(move.g, move.p)
        sy = p.step * p.dy
        scale = sy / tree.dot(y, y if precondition is None else precondition(y))
        learns = (sy > 0) & (scale > 0) & jnp.isfinite(scale + 1 / sy)

        slot = lax.rem(memory.learnt, jnp.int32(self.pairs))
        here = jnp.arange(self.pairs, dtype=jnp.int32) == slot
        s = _store(memory.s, slot, tree.scale(p.step, move.d), learns)
        sg = _project(s, move.g)
        # The inverse of a triangle's trailing block is the trailing block of its inverse.
        inverse = jnp.where(here[:, None] | here[None, :], 0, memory.inverse)
        along_y = _project(s, y) if move.projected else sg - memory.sg
        column = jnp.where(here, 1, -_contract(inverse, along_y, 1)) / sy
        return Memory(
            s=s,
            y=_store(memory.y, slot, y, learns),
            sy=jnp.where(here & learns, sy, memory.sy),
            sg=sg,
            inverse=jnp.where(here[None, :] & learns, column[:, None], inverse),
            scale=jnp.where(learns, scale, memory.scale),
            learnt=memory.learnt + learns.astype(jnp.int32),
        )
