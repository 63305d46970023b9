"""The linear model of a large problem whose Jacobian is sparse: its normal equations, factored."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.linalg.factor import length, norm, reciprocal
from jaxcg.linalg.ldl import Factor
from jaxcg.linalg.normal import Normal
from jaxcg.oracle.sparsity import Sparsity
from jaxcg.solvers.least_squares.direct import Direct, within
from jaxcg.solvers.least_squares.linear_model import Newton, Point, Region, Step, Traits, held_by

# Added to the diagonal of J'J, whose columns have norm 1. It is above the rounding of float64.
RIDGE = 2e-15
# The typical error of rounding to the nearest number, in units of eps.
ONE_ROUNDING = 0.25
# How often a step is aimed anew, with the variables that it took beyond their bounds held there.
MOST_AIMS = 8


class Entries:
    """A `LinearModel`, but for its step.

    A point's `triangle` has J's entries and the residuals, in columns of norm 1.
    """

    pattern: Sparsity
    traits: Traits

    def is_done(self, point: Point, newton: Newton, rounding: Array) -> Array:
        is_done = Direct(self.traits, None).is_done(point, newton, rounding)
        # Among so many residuals some would go on rounding a little better for ever.
        noise = self.traits.share(point.norms > 0) * (ONE_ROUNDING * rounding) ** 2
        return is_done | (newton.decrement <= noise)

    def rank(self, point: Point, least: float) -> Array:
        return jnp.sum(point.norms > 0)

    def size(self, point: Point) -> Array:
        return norm(self._times(point, point.x))

    def newton_without(self, point: Point, held: Array) -> None:
        return None

    def slopes_without(self, point: Point, held: Array) -> Array:
        return point.cosines

    def shortcut(self, point: Point, region: Region) -> None:
        return None

    def blank(self, x: Array) -> tuple[Array, Array]:
        return jnp.zeros(len(self.pattern.rows), x.dtype), jnp.zeros(self.pattern.shape[0], x.dtype)

    def at(self, x: Array, reading: tuple[Array, Array], *, hot: bool = False) -> Point:
        """The reading is the residuals and J's entries."""
        (r, entries), pattern = reading, self.pattern
        sums = jax.ops.segment_sum(abs(entries), pattern.columns, len(x))  # squares may overflow
        entries *= reciprocal(sums)[pattern.columns]
        norms = jnp.sqrt(jax.ops.segment_sum(entries**2, pattern.columns, len(x)))
        entries *= reciprocal(norms)[pattern.columns]
        residual_norm = norm(r)
        r *= reciprocal(residual_norm)
        cosines = pattern.transposed_times(entries, r)
        return Point.of(x, residual_norm, sums * norms, cosines, (entries, r))

    def _times(self, point: Point, d: Array) -> Array:
        return self.pattern.times(point.triangle[0], point.norms * d)


@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(Entries):
    """A `LinearModel` by the normal equations."""

    pattern: Sparsity
    equations: Normal
    traits: Traits
    box: Box | None

    def propose(self, point: Point, region: Region, rounding: Array) -> tuple[Newton, Step]:
        x, box, equations = point.x, self.box, self.equations
        bound = held_by(box, point)
        held = bound | (point.norms == 0)
        # A step d is u = d / unit, and the region is a ball in u / sizes.
        unit = point.residual_norm * reciprocal(point.norms)
        sizes = jnp.where(held, 1, point.norms * reciprocal(region.scale))
        zeros = jnp.zeros_like(x)

        def solve(damping: Array, held: Array, at: Array) -> tuple[Array, Factor]:
            return self._solve(point, damping / sizes / sizes, held, at)

        def damped(damping: Array) -> tuple[Array, Array]:
            u, factor = solve(damping, held, zeros)
            v = u / sizes * reciprocal(norm(u / sizes)) / sizes
            return u / sizes, jnp.sum(v * equations.solve(factor, v))

        u, factor = self._solve(point, zeros, held, zeros)
        decrement = -jnp.sum(point.cosines * u)
        is_known = (factor.positive == len(x)) & (decrement >= 0)
        newton = Newton(
            step=jnp.where(is_known, u * unit, jnp.inf),
            decrement=jnp.where(is_known, jnp.minimum(decrement, 1), 1),
            pivot=jnp.where(is_known, jnp.sqrt(factor.least), 0),
            dropped=held & ~bound,
            dubious=jnp.zeros_like(is_known),
        )
        slope = norm(jnp.where(held, 0, point.cosines * sizes))
        u, damping = within(damped, region.radius, jnp.where(is_known, u / sizes, jnp.inf), slope)
        trial = x + u * sizes * unit
        if box is not None:

            def aim(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                trial, held, count = carry
                held, inside = held | (trial != box.clip(trial)), box.clip(trial)
                u, _ = solve(damping, held, (inside - x) * reciprocal(unit))
                return jnp.where(held | ~jnp.isfinite(u), inside, x + u * unit), held, count + 1

            trial, _, _ = lax.while_loop(
                lambda c: jnp.any(c[0] != box.clip(c[0])) & (c[2] < MOST_AIMS),
                aim,
                (trial, held, 0),
            )
            trial = box.clip(trial)
        move = (trial - x) * reciprocal(point.residual_norm)
        change = self._times(point, move)
        predicted = -2 * tree.dot(point.cosines, point.norms * move) - tree.dot(change, change)
        return newton, Step(trial, predicted, length(region.scale * move), damping > 0)

    def _solve(self, point: Point, damping: Array, held: Array, at: Array) -> tuple[Array, Factor]:
        """The best u under this damping of each variable, if it is 0 or `at` where `held`."""
        pattern, equations, entries = self.pattern, self.equations, point.triangle[0]
        gradient = point.cosines
        if self.box is not None:
            pushed = pattern.times(entries, jnp.where(held, at, 0))
            gradient += pattern.transposed_times(entries, pushed)
            entries = jnp.where(held[pattern.columns], 0, entries)
        ridge = RIDGE + Direct(self.traits, self.box).negligible ** 2
        damping = jnp.minimum(damping + ridge, jnp.finfo(damping.dtype).max)
        factor = equations.factor(entries, jnp.where(held, 1, damping))
        return equations.solve(factor, jnp.where(held, 0, -gradient)), factor
