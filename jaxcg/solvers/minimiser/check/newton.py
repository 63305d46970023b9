"""Finds how much decrease is left, by solving for the Newton step.

This is linear CG in the measured scale, with each product by the Hessian taken as a difference of
gradients. The probes are long enough to rise far above rounding, which the last steps of a solve
are not, so it sees along a valley where they cannot. With bounds, the step stays in the box, and CG
starts anew whenever it meets a side.

The gradient has no part along a direction that a symmetry hides, as at a saddle. So a second solve
has a random right-hand side. Like Lanczos's method, it meets any curvature that is not positive.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.inputs.box import PAST
from jaxcg.linalg import linear_cg
from jaxcg.linalg.linear_cg import Iterate
from jaxcg.linesearch.bracket import ROUNDING
from jaxcg.solvers.minimiser.check.scaling import SOUND
from jaxcg.solvers.minimiser.check.site import Site, in_scale
from jaxcg.solvers.minimiser.check.state import PERTURBING, Check, Finding
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import FLAT, Precision
from jaxcg.solvers.verdict import scan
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
# The random solve ends when this share of one variable's part is left, in which a direction hides
# by about that chance. On a large problem it gets these steps, and a 16th of the evaluations made.
UNSEEN, RANDOM_STEPS = 0.01, 6


def begin(site: Site, check: Check, limits: Precision) -> Check:
    """Start to solve, in a sound scale."""
    g, fun = tree.multiply(check.scale, site.point.jac), site.point.fun
    length, perturbs = _length(site, limits, jnp.ones_like(fun)), check.task == PERTURBING
    random = tree.scale(-length, site.noise(check.scale))
    if site.box is not None:
        random = jax.tree.map(jnp.where, site.pressed, g, random)
    g = tree.where(perturbs, random, g)
    return check._replace(
        probes=jnp.int32(0),
        length=length,
        decrease=jnp.zeros_like(fun),
        resolved=jnp.zeros_like(fun),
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
    return jnp.sqrt((rise + _noise(site, limits)) / site.live)


def _noise(site: Site, limits: Precision) -> Array:
    """The scatter of the values, if it is more than their rounding and too little for a jump."""
    least = ROUNDING * site.plan.eps * abs(limits.fun)
    is_noise = (site.scatter > least) & (site.scatter < site.plan.eps**0.25 * abs(limits.fun))
    return jnp.where(is_noise, site.scatter, 0)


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
    # A curvature that no sound scale allows is that of a wall, and the slope may last up to it.
    is_walled = (curvature > SOUND * site.live**2) & (
        -slope * check.length > 2 * limits.appreciable
    )
    magnitude = jnp.where(is_walled, -slope / check.length, magnitude)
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
    decrement = -jnp.where(finite, step * (slope + step * magnitude / 2), 0)
    curvature, perturbs = curvature / site.live, check.task == PERTURBING
    unresolved = finite & scan.is_unresolved(curvature, site.plan.eps)
    check = check._replace(
        probes=check.probes + 1,
        length=_length(site, limits, curvature),
        decrease=check.decrease + jnp.where(perturbs, 0, decrement),
        resolved=check.resolved + jnp.where(unresolved, 0, decrement),
        softest=jnp.fmin(check.softest, curvature),
    )
    gg = tree.dot(left, left)
    found = _finding(site, check, limits, gg, finite & ~is_walled, curvature)
    found = tree.where(perturbs, _perturbed(site, check, limits, gg, finite, unresolved), found)
    direction = tree.where(perturbs, s, now.u)  # which is mostly along any flat direction
    now = now._replace(direction=tree.where(found.over, direction, now.direction))
    return check._replace(work=tuple(now)), found


def _perturbed(
    site: Site, check: Check, limits: Precision, gg: Array, finite: Array, unresolved: Array
) -> Finding:
    """What the random solve has shown."""
    most = jnp.minimum(site.plan.size, RANDOM_STEPS + (site.nfev >> 4))
    solved = gg <= (UNSEEN * _length(site, limits, jnp.ones_like(gg))) ** 2
    over = unresolved | solved | ~finite | (check.probes >= most)
    return Finding(over, over, over, over & scan.is_unresolved(check.softest, site.plan.eps))


def _finding(
    site: Site, check: Check, limits: Precision, gg: Array, finite: Array, curvature: Array
) -> Finding:
    """What is known, with this square of the model's gradient and after such a probe."""
    size, small = site.plan.size, check.decrease <= limits.appreciable
    found = finite & (gg <= limits.negligible * (1 + (check.probes.astype(gg.dtype) / EASING) ** 2))
    found &= ~limits.is_coarse | (gg == 0) | (check.probes >= jnp.minimum(size, COARSE_STEPS))
    enough = STEPS_PER_VARIABLE * jnp.minimum(size, 2**28) + SPARE_STEPS
    most = jnp.minimum(enough, (LARGE_SPARE_STEPS + site.nfev) >> 1)
    most = jnp.where(small, most, jnp.minimum(most, SPARE_STEPS))
    over, sound = (
        found | ~(finite & (curvature > 0)) | (check.probes >= most),
        ~limits.hides_a_slope(check.softest),
    )
    # Along a redundant parameter the gradient is all rounding, which no step removes.
    unresolved = finite & scan.is_unresolved(abs(check.softest), site.plan.eps)
    unresolved &= (found | (curvature <= 0) | (size <= check.probes)) & (
        check.resolved <= limits.appreciable
    )
    # Noise in the gradient keeps CG from its end, but not from the decrement.
    noisy = (
        finite
        & over
        & (check.probes >> 1 >= size)
        & ~scan.is_unresolved(check.softest, site.plan.eps)
    )
    noisy &= _noise(site, limits) > 0
    smooth = ~site.may_be_a_kink
    return Finding(
        over=over,
        slight=(found | (noisy & smooth)) & small & sound,
        final=found & (check.decrease <= limits.visible),
        unresolved=over & unresolved & smooth & sound & ~(found & small),
    )
