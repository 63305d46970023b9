"""The linear model of a large problem: products with the Jacobian, which is never formed.

The step is Steihaug's: conjugate gradients on the linear problem (CGLS), stopped at the edge of the
region. The columns' norms scale it, so that it is free of units too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import Box
from jaxcg.linalg import krylov
from jaxcg.linalg.factor import norm, reciprocal
from jaxcg.oracle.residuals import Residuals
from jaxcg.solvers.least_squares.linear_model import (
    Newton,
    Point,
    Region,
    Step,
    Traits,
    held_by,
    sound_pivot,
    weak_pivot,
)

# A column is scaled as if it had at least this share of its largest norm. One that fades further
# would take CG to the region's edge at once, before the other variables have moved.
FADED = 0.1
# CG cuts the gradient by as much as the model has been right, within these limits.
LOOSEST, TIGHTEST = 0.1, 1e-4
# A decrement can hide behind a small gradient if J is nearly singular. So before CG says that
# there is none, it takes the gradient down to its rounding, or to this.
THOROUGH = 1e-11
# Beyond this decrement, nothing is left to hide.
WHOLE = 0.999
# Rounding makes CG take several times n steps. The cap ends a hopeless solve on a large problem.
STEPS_PER_VARIABLE, MAX_STEPS = 20, 10_000
# A step that bounds have bent is halved until it keeps this share of its first-order decrease.
KEPT, HALVINGS = 0.1, 20


class _Solve(NamedTuple):
    """The state of CGLS."""

    u: Array
    gradient: Array  # the model's, at u
    direction: Array
    slope: Array  # the gradient's squared norm
    decrement: Array
    pivot: Array
    steps: Array
    at_edge: Array


class Iterative(NamedTuple):
    """A `LinearModel` in memory linear in the size of the problem."""

    residuals: Residuals
    traits: Traits
    box: Box | None

    def is_done(self, point: Point, newton: Newton, rounding: Array) -> Array:
        return newton.decrement <= self._enough(rounding)

    def _enough(self, rounding: Array) -> Array:
        share = min(self.residuals.size / self.residuals.count, 1)
        return jnp.maximum(self.residuals.eps, share * rounding**2)

    def rank(self, point: Point, least: float) -> Array:
        return jnp.sum(point.norms > 0)

    def size(self, point: Point) -> Array:
        return norm(self.residuals.products(point.x)[1](point.x))

    def newton_without(self, point: Point, held: Array) -> None:
        return None

    def slopes_without(self, point: Point, held: Array) -> Array:
        return point.cosines

    def blank(self, x: Array) -> None:
        return None

    def at(self, x: Array, reading: None, *, hot: bool = False) -> Point:
        """It takes no reading, since it needs products with the Jacobian wherever it stands."""
        r, _, backward = self.residuals.products(x)
        residual_norm = norm(r)
        norms = krylov.row_norms(backward, r)
        return Point.of(
            x,
            residual_norm,
            norms,
            backward(r * reciprocal(residual_norm)) * reciprocal(norms),
            None,
        )

    def shortcut(self, point: Point, region: Region) -> None:
        return None

    def propose(self, point: Point, region: Region, rounding: Array) -> tuple[Newton, Step]:
        x, box = point.x, self.box
        r, forward, backward = self.residuals.products(x)
        r = r * reciprocal(point.residual_norm)
        held = held_by(box, point)
        faded = point.norms < FADED * region.scale
        unit = jnp.where(held, 0, reciprocal(jnp.where(faded, FADED * region.scale, point.norms)))
        solve, finished = self._solve(
            lambda u: forward(unit * u),
            lambda v: unit * backward(v),
            point.cosines * (point.norms * unit),
            region._replace(scale=region.scale * unit),
            rounding,
        )
        step = solve.u * unit * point.residual_norm
        # CG cannot count the columns that rounding hides, so a sign of them leaves the rest open.
        # One is that the terms of J x cancel.
        moving = jnp.where(held, 0, x)
        cancelled = norm(forward(moving)) / norm(point.norms * moving)
        eps = self.residuals.eps
        finished &= (solve.pivot > weak_pivot(eps)) & ~(cancelled < sound_pivot(eps))
        newton = Newton(
            step=jnp.where(finished, step, jnp.inf),
            decrement=jnp.where(finished, solve.decrement, 1),
            pivot=jnp.fmin(solve.pivot, cancelled),
            dropped=((point.norms == 0) | faded) & ~held,
            dubious=jnp.zeros_like(finished),
        )

        def attempt(share: Array) -> tuple[Array, Array, Array, Array]:
            trial = x + share * step if box is None else box.clip(x + share * step)
            change = forward((trial - x) * reciprocal(point.residual_norm))
            first, second = tree.dots(change, r, change)
            return share, trial, -2 * first - second, -2 * first

        def is_poor(carry: tuple[Array, Array, Array, Array]) -> Array:
            share, _, predicted, linear = carry
            return (predicted < KEPT * jnp.abs(linear)) & (share > 2.0**-HALVINGS)

        tried = attempt(jnp.ones_like(point.residual_norm))
        if box is not None:
            tried = lax.while_loop(is_poor, lambda carry: attempt(carry[0] / 2), tried)
        _, trial, predicted, _ = tried
        moved = norm(region.scale * (trial - x)) * reciprocal(point.residual_norm)
        return newton, Step(trial, predicted, moved, solve.at_edge)

    def _solve(
        self,
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
        gradient: Array,
        region: Region,
        rounding: Array,
    ) -> tuple[_Solve, Array]:
        """CGLS for residuals and columns of norm 1, and whether its decrement is complete."""
        eps, n, m = self.residuals.eps, self.residuals.size, self.residuals.count
        slope, enough = tree.dot(gradient, gradient), self._enough(rounding)
        rough = slope * jnp.clip(region.mismatch, TIGHTEST, LOOSEST) ** 2
        thorough = max(eps * math.sqrt(max(n / m, 1)), THOROUGH) ** 2
        # The verdict takes any decrement up to this for none, once steps have stopped paying.
        doubtful = jnp.fmin(jnp.where(jnp.isfinite(region.radius), enough, 1), WHOLE)

        def is_finished(s: _Solve) -> Array:
            return (s.slope <= thorough) | ((s.slope <= rough) & (s.decrement > doubtful))

        def proceeds(s: _Solve) -> Array:
            limit = min(STEPS_PER_VARIABLE * n, MAX_STEPS)
            return ~is_finished(s) & ~s.at_edge & (s.steps < limit) & jnp.isfinite(s.slope)

        def advance(s: _Solve) -> _Solve:
            image = forward(s.direction)
            curvature = tree.dot(image, image)
            room = _room(region.scale * s.u, region.scale * s.direction, region.radius)
            best = s.slope * reciprocal(curvature)
            length = jnp.where(room < best, room, best)
            # Taken afresh from the residuals, it would have new rounding errors at each step.
            gradient = s.gradient + length * backward(image)
            slope = tree.dot(gradient, gradient)
            return _Solve(
                u=s.u + length * s.direction,
                gradient=gradient,
                direction=slope / s.slope * s.direction - gradient,
                slope=slope,
                decrement=s.decrement + length * (2 * s.slope - length * curvature),
                pivot=jnp.fmin(s.pivot, jnp.sqrt(curvature / tree.dot(s.direction, s.direction))),
                steps=s.steps + 1,
                at_edge=room < best,
            )

        zero = jnp.zeros_like(slope)
        start = _Solve(0 * gradient, gradient, -gradient, slope, zero, zero + 1, zero, zero > 0)
        last = lax.while_loop(proceeds, advance, start)
        return last, is_finished(last) & ~last.at_edge


def _room(u: Array, direction: Array, radius: Array) -> Array:
    """The multiple of `direction` that takes `u` to the sphere of this radius."""
    along, squared = tree.dots(direction, u, direction)
    slack = jnp.maximum(radius**2 - tree.dot(u, u), 0)
    return (jnp.sqrt(along**2 + squared * slack) - along) / squared
