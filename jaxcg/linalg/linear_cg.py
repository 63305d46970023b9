"""Linear conjugate gradients on ``q(u) = g'u + u'Hu / 2``: a whole solve, or one step of it.

With single steps the caller multiplies by H in its own way, and decides how far to go.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.tree import Vector

Operator = Callable[[Vector], Vector]


class Iterate(NamedTuple):
    """A point of the model q."""

    u: Vector
    gradient: Vector  # of q at u
    direction: Vector  # conjugate to those before


def begin(g: Vector, precondition: Operator | None = None) -> Iterate:
    """The iterate at u = 0."""
    return Iterate(tree.zeros_like(g), g, tree.scale(-1, precondition(g) if precondition else g))


def along(now: Iterate, s: Vector, y: Vector) -> tuple[Array, Array]:
    """The slope and the curvature along `s`, a multiple of the direction, for which y = Hs.

    The best step is minus their ratio.
    """
    slope, curvature = tree.dots(s, now.gradient, y)
    return slope, curvature


def advance(
    now: Iterate,
    s: Vector,
    y: Vector,
    step: Array,
    curvature: Array,
    precondition: Operator | None = None,
) -> Iterate:
    """The iterate `step` times `s` further on.

    Hestenes and Stiefel's form keeps the next direction conjugate even if rounding has bent `s`.
    """
    gradient = tree.add(now.gradient, step, y)
    z = precondition(gradient) if precondition else gradient
    direction = tree.add(tree.scale(tree.dot(z, y) / curvature, s), -1, z)
    return Iterate(tree.add(now.u, step, s), gradient, direction)


def solve(
    matrix: Operator, b: Vector, aim: Any, steps: int, precondition: Operator | None = None
) -> Vector:
    """The u with ``matrix(u) = b``, to a residual of `aim` times b or for at most `steps` steps."""
    enough = aim**2 * tree.dot(b, b)

    def proceeds(carry: tuple[Iterate, Array]) -> Array:
        now, count = carry
        return (tree.dot(now.gradient, now.gradient) > enough) & (count < steps)

    def step(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, count = carry
        y = matrix(now.direction)
        slope, curvature = along(now, now.direction, y)
        return advance(
            now, now.direction, y, -slope / curvature, curvature, precondition
        ), count + 1

    return lax.while_loop(proceeds, step, (begin(tree.scale(-1, b), precondition), jnp.int32(0)))[
        0
    ].u
