"""Finds how much decrease is left, by solving for the Newton step.

This is linear CG in the measured scale, with each product by the Hessian taken as a difference of
gradients. The probes are long enough to rise far above rounding, which the last steps of a solve
are not, so it sees along a valley where they cannot. With bounds, the step stays in the box, and CG
starts anew whenever it meets a side.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import PAST
from jaxcg.linalg import linear_cg
from jaxcg.linalg.linear_cg import Iterate
from jaxcg.solvers.minimiser.check.site import Site, in_scale
from jaxcg.solvers.minimiser.check.state import Check, Finding
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import FLAT, Precision
from jaxcg.tree import Vector

# Rounding makes CG take more than n steps. It gets this many for each variable and these to spare,
STEPS_PER_VARIABLE, SPARE_STEPS = 3, 30
# but on a large problem no more than this many beyond the evaluations that the solve has made. Once
# the point is known to be no minimum, it gets the spare ones alone.
LARGE_SPARE_STEPS = 100
# Where x is coarse the verdict turns on whether there is a flat valley: it takes this many to see.
COARSE_STEPS = 3
# A probe raises the value by about eps to this power of itself: 25 roundings in float32.
RISE = 0.8
# The gradient that counts as negligible grows in proportion to the steps beyond this many. A hidden
# valley in a small problem shows before then, and a large problem would take long to no purpose.
EASING = 10
# In the scale, the diagonal of the inverse Hessian is at least 1. An estimate is raised to this.
LEAST_INVERSE = 0.1


def begin(site: Site, check: Check, limits: Precision) -> Check:
    """Start to solve, in a sound scale."""
    g, fun = tree.multiply(check.scale, site.point.jac), site.point.fun
    return check._replace(
        length=_length(site, limits, jnp.ones_like(fun)),
        # What earlier checks met still counts unless the solve has gone far since.
        softest=jnp.where(check.last - fun > abs(fun), 1, check.softest),
        work=tuple(linear_cg.begin(g, _preconditioner(site, check, site.point.x))),
    )


def _length(site: Site, limits: Precision, curvature: Array) -> Array:
    """Short, for the objective to be quadratic; but the flatter it is, the more rounding tells."""
    eps = site.plan.eps
    flatness = 1 / jnp.clip(curvature, eps**FLAT, 1)
    rise = (
        eps**RISE * abs(limits.fun) * jnp.sqrt(flatness) + limits.noise_floor / eps**FLAT * flatness
    )
    return jnp.sqrt(rise / site.live)


def _preconditioner(site: Site, check: Check, x: Vector) -> linear_cg.Operator | None:
    """Keeps to the variables that are free to move at `x`, or applies the engine's matrix."""
    if site.box is not None:
        return partial(site.box.reduced, x)
    if (inverse := check.inverse) is None:
        return None
    diagonal = jnp.sum(jnp.where(np.eye(len(x), dtype=bool), inverse, 0), 0)
    return lambda g: jnp.sum(inverse * g[:, None], 0) + jnp.maximum(LEAST_INVERSE - diagonal, 0) * g


def probe(site: Site, check: Check) -> Vector:
    """The point, moved along CG's direction."""
    # In units of the probe's length, the square of a small direction does not underflow.
    unit = tree.scale(1 / check.length, Iterate(*check.work).direction)
    step = check.length * lax.rsqrt(tree.dot(unit, unit) / site.live)
    return tree.add(site.point.x, step, tree.multiply(check.scale, unit))


def take(site: Site, check: Check, trial: Point, limits: Precision) -> tuple[Check, Finding]:
    """Take in a probe."""
    point, box, scale, now = site.point, site.box, check.scale, Iterate(*check.work)
    # The move as rounding and the bounds left it, and in units of the probe's length.
    s = tree.scale(1 / check.length, in_scale(tree.subtract(trial.x, point.x), scale))
    y = tree.scale(1 / check.length, tree.multiply(scale, tree.subtract(trial.jac, point.jac)))
    slope, curvature = linear_cg.along(now, s, y)
    finite = jnp.isfinite(trial.fun) & jnp.isfinite(curvature)
    # Where the model has no minimum, go on downhill as far as if its curvature were positive.
    magnitude = jnp.maximum(abs(curvature), site.plan.eps * site.live)
    step, x, stopped = jnp.where(finite, -slope / magnitude, 0), point.x, jnp.asarray(False)
    if box is not None:
        x, move = tree.add(x, 1, tree.multiply(scale, now.u)), tree.multiply(scale, s)
        room = jnp.maximum(box.reach(x, move), 0) * (1 + PAST * site.plan.eps)
        step, stopped = jnp.clip(step, 0, room), step > room
        x = tree.add(x, step, move)
    divisor = jnp.where(stopped, np.inf, curvature)  # an infinite one forgets the last direction
    now = linear_cg.advance(now, s, y, step, divisor, _preconditioner(site, check, x))
    left = now.gradient
    if box is not None:
        now, left = now._replace(direction=box.unblocked(x, now.direction)), box.reduced(x, left)
    check = check._replace(
        probes=check.probes + 1,
        length=_length(site, limits, curvature / site.live),
        decrease=check.decrease - jnp.where(finite, step * (slope + step * magnitude / 2), 0),
        softest=jnp.fmin(check.softest, curvature / site.live),
        work=tuple(now),
    )
    return check, _finding(site, check, limits, tree.dot(left, left), finite, curvature > 0)


def _finding(
    site: Site, check: Check, limits: Precision, gg: Array, finite: Array, convex: Array
) -> Finding:
    """What is known, with this square of the model's gradient and after such a probe."""
    size, small = site.plan.size, check.decrease <= limits.appreciable
    found = finite & (gg <= limits.negligible * (1 + (check.probes.astype(gg.dtype) / EASING) ** 2))
    found &= ~limits.is_coarse | (gg == 0) | (check.probes >= jnp.minimum(size, COARSE_STEPS))
    enough = STEPS_PER_VARIABLE * jnp.minimum(size, 2**28) + SPARE_STEPS
    most = jnp.minimum(enough, (LARGE_SPARE_STEPS + site.nfev) >> 1)
    most = jnp.where(small, most, jnp.minimum(most, SPARE_STEPS))
    return Finding(
        over=found | ~(finite & convex) | (check.probes >= most),
        slight=found & small & ~limits.hides_a_slope(check.softest),
        final=check.decrease <= limits.visible,
    )
