"""The linear model of a descent on a sparse square Jacobian, which needs only its LU factors.

The normal equations of a fine mesh have no digits left for its smooth modes. So the damped step is
sought in an extended Krylov space of J'J (Druskin and Knizhnerman, 1998). Its negative powers hold
Newton's step and the directions in which J is nearly singular, and its positive ones the gradient.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.linalg.factor import length, norm, reciprocal
from jaxcg.linalg.linear_cg import Operator
from jaxcg.linalg.lu import Square
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import Newton, Point, Region, Step, Traits
from jaxcg.solvers.least_squares.sparse import Entries
from jaxcg.solvers.roots.verdict import finite

# How many powers of each sign span the space.
POWERS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Subspace(Entries):
    """A `LinearModel` without bounds."""

    pattern: Sparsity
    square: Square
    traits: Traits

    def propose(self, point: Point, region: Region, rounding: Array) -> tuple[Newton, Step]:
        (entries, r), pattern = point.triangle, self.pattern
        # A step d is u = d / unit, in which the region is a ball and the Jacobian is A.
        unit = point.residual_norm * reciprocal(region.scale)
        sizes = point.norms * reciprocal(region.scale)

        def times(u: Array) -> Array:
            return pattern.times(entries, sizes * u)

        def solve(b: Array) -> Array:
            return self.square.solve(entries, b) * reciprocal(sizes)

        def inverse(u: Array) -> Array:
            return solve(self.square.solve(entries, u * reciprocal(sizes), transposed=True))

        def normal(u: Array) -> Array:
            return sizes * pattern.transposed_times(entries, times(u))

        basis = jnp.zeros((2 * POWERS, len(r)), r.dtype)
        basis = _extended(basis, 0, solve(r), inverse)
        basis = _extended(basis, POWERS, sizes * point.cosines, normal)
        small, zeros = Direct(self.traits, None), jnp.zeros(len(basis), r.dtype)
        reduced = small.at(zeros, (r, jax.vmap(times)(basis)))
        newton, step = small.propose(reduced, region._replace(scale=zeros + 1), rounding)

        # The rounding of x alone would undo a smaller gain. With no step, the descent ends.
        is_worthwhile = step.predicted > rounding**2
        trial = point.x + jnp.where(is_worthwhile, unit * _combined(step.x, basis), 0)
        move = (trial - point.x) * reciprocal(point.residual_norm)
        change = self._times(point, move)
        predicted = -tree.dot(change, 2 * r + change)
        return (
            newton._replace(step=unit * _combined(newton.step, basis), dropped=point.norms == 0),
            Step(trial, predicted, length(region.scale * move), step.damped),
        )


def _combined(weights: Array, basis: Array) -> Array:
    return jnp.dot(weights, basis, precision="highest")


def _extended(basis: Array, first: int, start: Array, operator: Operator) -> Array:
    """`basis`, with the orthonormal rows from `first` on that Arnoldi's method makes of `start`."""

    def add(k: Array, basis: Array) -> Array:
        v = finite(lax.cond(k == first, lambda _: start, operator, basis[k - 1]))
        for _ in range(2):
            v *= reciprocal(norm(v))
            v -= _combined(_combined(v, basis.T), basis)
        # What the second pass halves was all rounding (Kahan and Parlett).
        return basis.at[k].set(jnp.where(norm(v) > 0.5, v / norm(v), 0))

    return lax.fori_loop(first, first + POWERS, add, basis)  # type: ignore[no-any-return]
