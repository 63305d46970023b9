"""The point under a check, and all else that the check reads but does not change."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.solvers.minimiser.state import Plan, Point, Start
from jaxcg.solvers.minimiser.stopping import Precision
from jaxcg.tree import Vector


class Site(NamedTuple):
    """Where the iteration stopped."""

    plan: Plan
    box: Box | None
    judges: bool  # False with gtol, when only the scale is wanted
    point: Point
    start: Start
    nfev: Array

    @property
    def live(self) -> Array:
        """The number of variables, as a float."""
        return jnp.asarray(self.plan.size, self.point.fun.dtype)

    @property
    def gradient(self) -> Vector:
        """The gradient, without what bounds hold back."""
        point = self.point
        return point.jac if self.box is None else self.box.reduced(point.x, point.jac)

    def precision(self, scale: Vector) -> Precision:
        """What can be told from rounding here, if `scale` is sound."""
        x = in_scale(self.point.x, scale)
        (size,) = tree.summarise([tree.multiply(x, x)])
        return Precision(self.point.fun, self.start.fun, size, self.plan.eps)


def in_scale(u: Vector, scale: Vector) -> Vector:
    """A change of x in units of `scale`, or 0 where that is."""
    return jax.tree.map(lambda a, s: jnp.where(s == 0, 0, a / s), u, scale)


def places(leaf: Array) -> Array:
    """The place of each entry in the flattened `leaf`."""
    place = jnp.zeros_like(leaf, jnp.uint32)
    for axis in range(leaf.ndim):
        stride = np.uint32(math.prod(leaf.shape[axis + 1 :]) % 2**32)
        place += stride * lax.broadcasted_iota(jnp.uint32, leaf.shape, axis)
    return place
