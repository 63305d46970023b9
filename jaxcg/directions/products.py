"""What a rule reads and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Products(NamedTuple):
    """The inner products after a step: all that a rule may read.

    ``g`` is the new gradient, ``p`` the previous one, ``y = g - p``, and ``d`` the direction just
    searched, so that `gy` is ``g'y``. With a preconditioner the products are those of the
    variables in which it is the identity, so any rule is preconditioned as it stands.

    Attributes:
        step: The step taken along ``d``; the move was ``s = step * d``.
        fun: The value of the objective at the new point.
        previous_fun: Its value at the previous point.
    """

    gg: Array
    gy: Array
    gd: Array
    yy: Array
    dy: Array
    dd: Array
    pp: Array
    gp: Array
    py: Array
    pd: Array
    step: Array
    fun: Array
    previous_fun: Array

    @classmethod
    def from_vectors(
        cls,
        g: ArrayLike,
        p: ArrayLike,
        d: ArrayLike,
        *,
        step: float = 1.0,
        fun: float = 0.0,
        previous_fun: float = 0.0,
    ) -> "Products":
        """The products of three real vectors, for trying a rule by hand.

        >>> from jaxcg import Products
        >>> float(Products.from_vectors(g=[0.5, 2], p=[2, 0], d=[-2, 0.6]).gy)
        3.25
        """
        v = {name: jnp.asarray(u, float) for name, u in zip("gpd", (g, p, d), strict=True)}
        v["y"] = v["g"] - v["p"]
        inner = [jnp.sum(v[name[0]] * v[name[1]]) for name in cls._fields if len(name) == 2]
        return cls._make([*inner, *jnp.asarray([step, fun, previous_fun], float)])


class Direction(NamedTuple):
    """The coefficients of the new direction ``-spectral * g + beta * d + theta * y``."""

    beta: ArrayLike = 0.0
    theta: ArrayLike = 0.0
    spectral: ArrayLike = 1.0


Rule = Callable[..., Direction]


def complete(
    *,
    gg: Array,
    gp: Array,
    gd: Array,
    pp: Array,
    pd: Array,
    dd: Array,
    step: Array,
    fun: Array,
    previous_fun: Array,
) -> Products:
    """Derive the products with y from the rest, which saves three passes over the vectors."""
    gy, py, dy = gg - gp, gp - pp, gd - pd
    yy = jnp.fmax(gy - py, dy * (dy / dd))  # Cauchy-Schwarz bounds the loss to cancellation
    return Products(gg, gy, gd, yy, dy, dd, pp, gp, py, pd, step, fun, previous_fun)
