"""The linear model of a small problem: the whole Jacobian, factored.

The step is that of Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.linalg import factor
from jaxcg.linalg.factor import Triangle, length, norm, reciprocal, times
from jaxcg.solvers.least_squares.linear_model import (
    CHANCE,
    Newton,
    Point,
    Region,
    Step,
    Traits,
    held_by,
)

# Moré's: a step within this share of the radius will do, and this many tries nearly always find it.
RADIUS_SLACK, DAMPING_TRIES = 0.1, 10
# With no lower bound on the damping yet, try this share of the upper one.
DAMPING_DROP = 1e-3
# Up to this many residuals, stop at a decrement of one rounding error. With more, the standard
# errors shrink, and so must the decrement.
FEW_RESIDUALS = 16
# In float64 this will do: it puts a parameter within 3e-7 standard errors of its best value.
LEAST_DECREMENT = 4e-15
# So will a larger decrement, if the step would leave seven digits of every parameter as they are.
SETTLED_DECREMENT, SETTLED_SHARE = 1e-11, 1e-7


class _Search(NamedTuple):
    """The search for the damping whose step reaches the radius."""

    u: Array
    damping: Array
    guess: Array
    low: Array
    high: Array
    tries: Array


class Direct(NamedTuple):
    """A `LinearModel` by QR factorisation."""

    traits: Traits
    box: Box | None

    @property
    def negligible(self) -> Array:
        """What rounding leaves of a column of norm 1 that depends on others."""
        return self.traits.eps * (4 + jnp.sqrt(self.traits.points) / 4)

    def is_done(self, point: Point, newton: Newton, rounding: Array) -> Array:
        settled = jnp.all(jnp.abs(newton.step) <= SETTLED_SHARE * jnp.abs(point.x))
        least = jnp.maximum(self.traits.eps, jnp.where(settled, SETTLED_DECREMENT, LEAST_DECREMENT))
        return newton.decrement <= least * jnp.minimum(FEW_RESIDUALS / self.traits.points, 1)

    def rank(self, point: Point, least: float) -> Array:
        return jnp.sum(point.triangle[0].pivots > least)

    def size(self, point: Point) -> Array:
        return norm(times(point.triangle[0].r, point.norms * point.x))

    def blank(self, x: Array) -> tuple[Triangle, Array]:
        return Triangle(jnp.zeros((len(x), len(x) + 1), x.dtype)), jnp.asarray(False)

    def at(self, x: Array, reading: tuple[Array, Array], *, hot: bool = False) -> Point:
        """The reading is the residuals and J's columns, or any with the same inner products."""
        r, columns = reading
        norms, triangle, overlaps = factor.factorise(columns, r, self.negligible, unroll=hot)
        # What is left of a dropped column should be rounding, which knows nothing of the residuals.
        dubious = jnp.any(self.traits.points * overlaps > CHANCE)
        cosines = times(triangle.r.T, triangle.z)
        return Point.of(x, norms[-1], norms[:-1], cosines, (triangle, dubious))

    def newton_without(self, point: Point, held: Array) -> Newton:
        return _newton(point, self.without(point, held)[0], held)

    def slopes_without(self, point: Point, held: Array) -> Array:
        rest = self.without(point, held)[1]
        return times(rest[:-1], rest[-1])

    def without(self, point: Point, held: Array) -> tuple[Triangle, Array]:
        """`factor.orthogonalise` for the variables that are not `held`."""
        least = jnp.where(held, jnp.inf, jnp.full_like(point.x, self.negligible))
        return factor.orthogonalise(point.triangle[0].rows.T, least)

    def shortcut(self, point: Point, region: Region) -> tuple[Newton, Step, Array]:
        newton = _newton(point, point.triangle[0], False)
        step = _step(point, region, point.x + newton.step, jnp.zeros_like(newton.dubious))
        fits = step.length <= (1 + RADIUS_SLACK) * region.radius
        if self.box is not None:
            fits &= jnp.all((step.x > self.box.lower) & (step.x < self.box.upper))
        return newton, step, ~fits

    def newton(self, point: Point) -> tuple[Newton, Array]:
        """The Gauss-Newton step, and the variables that bounds hold in it."""
        held = held_by(self.box, point)
        if self.box is None:
            return _newton(point, point.triangle[0], held), held
        # Among similar columns, a gradient's sign means little until the others have settled.
        held &= self.box.binds(point.x, self.slopes_without(point, held))
        return self.newton_without(point, held), held

    def propose(self, point: Point, region: Region, rounding: Array) -> tuple[Newton, Step]:
        whole, x, (newton, held) = point.triangle[0], point.x, self.newton(point)

        # From here on, a step d is u = d / unit, and the region a ball.
        unit = point.residual_norm * reciprocal(region.scale)
        sizes = point.norms * reciprocal(region.scale)
        scaled = _Scaled(whole.r * sizes[None], whole.z, self.negligible * sizes)
        u, damping = scaled.within(region.radius, newton.step * reciprocal(unit), held)
        trial = x + u * unit
        if self.box is not None:
            lower, upper = ((bound - x) * reciprocal(unit) for bound in self.box)
            u, side = scaled.inside(Box(lower, upper), u, damping, held | (unit == 0))
            trial = self.box.clip(x + u * unit)
            trial = jnp.where(side < 0, self.box.lower, jnp.where(side > 0, self.box.upper, trial))
        return newton, _step(point, region, trial, damping > 0)


def _newton(point: Point, free: Triangle, held: Array | bool) -> Newton:
    pivots = free.pivots
    return Newton(
        step=-free.solve(free.z) * point.residual_norm * reciprocal(point.norms),
        decrement=jnp.sum(free.z**2),
        pivot=jnp.min(jnp.where(pivots > 0, pivots, 1)),
        dropped=(pivots == 0) & jnp.logical_not(held),
        dubious=point.triangle[1],
    )


def _step(point: Point, region: Region, trial: Array, damped: Array) -> Step:
    """The step to `trial`, which rounding has made a little other than the one that was meant."""
    triangle, move = point.triangle[0], (trial - point.x) * reciprocal(point.residual_norm)
    change = times(triangle.r, point.norms * move)
    predicted = -jnp.sum(change * (2 * triangle.z + change))
    return Step(trial, predicted, length(region.scale * move), damped)


class _Scaled(NamedTuple):
    """The problem of making ``|z + R u|**2 + damping |u|**2`` least."""

    r: Array
    z: Array
    noise: Array  # in each column

    def solve(self, damping: Array, held: Array, at: Array) -> tuple[Array, Triangle]:
        """The best u that is equal to `at` where `held`."""
        at = jnp.where(held, at, 0)
        above = jnp.where(held[:, None], 0, self.r.T)
        above = jnp.concatenate([above, (self.z + times(self.r, at))[None]])
        # No less than the noise, so that dependent columns have an answer.
        weights = jnp.sqrt(damping + self.noise**2)
        weights = jnp.where(held | (weights == 0), 1, weights)
        below = jnp.eye(len(at) + 1, len(at), dtype=at.dtype) * weights[None]
        triangle = factor.triangulate(jnp.concatenate([above, below], 1))
        return at - triangle.solve(triangle.z), triangle

    def within(self, radius: Array, newton: Array, held: Array) -> tuple[Array, Array]:
        """The best u no longer than `radius`, and its damping."""

        def solve(damping: Array) -> tuple[Array, Array]:
            u, triangle = self.solve(damping, held, jnp.zeros_like(newton))
            return u, jnp.sum(triangle.solve(u / norm(u), transposed=True) ** 2)

        return within(solve, radius, newton, norm(jnp.where(held, 0, times(self.r.T, self.z))))

    def inside(self, box: Box, aim: Array, damping: Array, held: Array) -> tuple[Array, Array]:
        """Head for `aim`. Hold each variable that meets its bound, and aim anew with the others.

        Clipping alone would leave the others where they suit a step that was not taken. Returns u,
        and -1 or 1 for the variables that met a lower or an upper bound.
        """

        def crossing(aim: Array, side: Array) -> Array:
            crosses = jnp.where(aim < box.lower, -1, jnp.where(aim > box.upper, 1, 0))
            return jnp.where(held | (side != 0), 0, crosses).astype(aim.dtype)

        def meet(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            u, aim, side = carry
            crosses = crossing(aim, side)
            share = jnp.where(crosses != 0, (box.clip(aim) - u) / (aim - u), jnp.inf)
            first = (crosses != 0) & ~(share > jnp.min(share))
            u = jnp.where(first, box.clip(aim), box.clip(u + jnp.min(share) * (aim - u)))
            side = jnp.where(first, crosses, side)
            return u, self.solve(damping, held | (side != 0), u)[0], side

        zeros = jnp.zeros_like(aim)
        _, aim, side = lax.while_loop(
            lambda carry: jnp.any(crossing(*carry[1:]) != 0), meet, (zeros, aim, zeros)
        )
        return aim, side


def within(
    solve: Callable[[Array], tuple[Array, Array]], radius: Array, newton: Array, slope: Array
) -> tuple[Array, Array]:
    """The best step no longer than `radius`, and its damping. `slope` is the gradient's norm.

    `solve` takes a damping to its step, and to ``v' (J'J + damping)^-1 v`` for its direction v.
    """

    def misses(search: _Search) -> Array:
        excess = norm(search.u) / radius - 1
        fits = (excess <= RADIUS_SLACK) & ((excess >= -RADIUS_SLACK) | (search.tries == 0))
        return ~fits & (search.tries < DAMPING_TRIES) & (radius > 0)

    def improve(search: _Search) -> _Search:
        _, _, guess, low, high, tries = search
        between = jnp.maximum(DAMPING_DROP * high, jnp.sqrt(low) * jnp.sqrt(high))
        damping = jnp.where((guess > low) & (guess < high), guess, between)
        u, rate = solve(damping)
        size = norm(u)
        # Newton's method on 1 / size, which is nearly linear in the damping.
        guess = damping + (size / radius - 1) / rate
        low, high = tree.where(size > radius, (damping, high), (low, damping))
        return _Search(u, damping, guess, low, high, tries + 1)

    zero = jnp.zeros_like(radius)
    start = _Search(newton, zero, zero, zero, slope / radius, jnp.zeros_like(radius, jnp.int32))
    found = lax.while_loop(misses, improve, start)
    shrink = jnp.minimum((1 + RADIUS_SLACK) * radius * reciprocal(norm(found.u)), 1)
    u = found.u * shrink
    return jnp.where(jnp.isfinite(u), u, 0), found.damping
