"""The uncertainty of fitted parameters, and which of them have none worth stating."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.linalg.factor import reciprocal
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import Point


class Spread(NamedTuple):
    """A covariance, as the standard errors and the correlations, which no units can overflow."""

    stderr: Array
    correlation: Array
    undetermined: Array

    def flagged(self, known: Array) -> tuple[Array, Array]:
        """The standard errors and the covariance: infinite if undetermined, NaN unless `known`."""
        xp = self.stderr.__array_namespace__()
        stderr = xp.where(known & ~self.undetermined, self.stderr, math.nan)
        with np.errstate(all="ignore"):
            matrix = stderr[:, None] * self.correlation * stderr[None]
        endless = self.undetermined | xp.isinf(stderr)
        on_diagonal = xp.eye(len(stderr), dtype=bool) & endless[None]
        return xp.where(endless, math.inf, stderr), xp.where(on_diagonal, math.inf, matrix)


def from_root(root: Array, unit: Array, undetermined: Array) -> Spread:
    """The spread whose covariance is ``root @ root.T`` for variables measured in `unit`."""
    xp = tree.library(root)
    lengths = xp.sqrt(xp.sum(root**2, 1))
    root = root / xp.where(lengths > 0, lengths, math.inf)[:, None]
    correlation = xp.sum(root[:, None] * root[None], -1)
    return Spread(lengths * unit, correlation, undetermined)


def of_fit(model: Direct, point: Point) -> tuple[Spread, Array]:
    """The inverse of J'J for the variables that are on no bound, and the rank of their columns.

    Where columns depend on each other, the entries for the other variables are still right.
    """
    held = None if model.box is None else model.box.is_on(point.x)
    triangle = point.triangle[0] if held is None else model.without(point, held)[0]
    used = triangle.pivots > 0
    dropped = ~used if held is None else ~used & ~held
    solve = jax.vmap(triangle.solve, 1, 1)

    def with_partners(dropped: Array) -> Array:
        """Each dropped column is a sum of others, and no variable in such a sum is determined."""
        shares = solve(jnp.where(dropped[None], triangle.r, 0))
        return dropped | jnp.any(jnp.abs(shares) > math.sqrt(model.traits.eps), 1)

    undetermined = tree.when(jnp.any(dropped), with_partners, dropped)
    root = solve(jnp.eye(len(used), dtype=point.x.dtype))
    spread = from_root(root, reciprocal(point.norms), undetermined & point.is_finite)
    return spread, jnp.sum(used, dtype=jnp.int32)
