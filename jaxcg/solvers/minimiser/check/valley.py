"""Follows a flat or falling direction that `newton` has met, and then looks around.

A model that has all but left its data leaves a flat valley too, at the bottom of a mere dimple in a
plateau. That shows far off in a random direction: the value has not risen, and has no slope.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.minimiser.check.site import Site, in_scale
from jaxcg.solvers.minimiser.check.state import LOOKING, SCANNING, Check, Finding
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import STALE, Precision
from jaxcg.solvers.verdict import scan
from jaxcg.tree import Vector

# The look goes where the value should have risen by this share. On a plateau it has risen by no
# more than the same share of that.
LOOK = 0.03
# A direction is undetermined if the scan finds its curvature below eps to this power.
SINGULAR = 0.75


def begin(site: Site, check: Check, limits: Precision) -> Check:
    """Start to scan the direction that `newton` has left in the work's last place."""
    eps, direction = site.plan.eps, check.work[2]
    least = eps**0.5 * jnp.sqrt(limits.size) + eps**0.25 * jnp.sqrt(site.stand_in)
    move, first, probes, rise = scan.begin(direction, check.softest, limits.appreciable, least, eps)
    work = move, first, tree.zeros_like(move)
    return check._replace(task=jnp.int32(SCANNING), probes=probes, rise=rise, work=work)


def probe(site: Site, check: Check) -> Vector:
    """The point, after the move."""
    return tree.add(site.point.x, 1, tree.multiply(check.scale, check.work[0]))


def take(site: Site, check: Check, trial: Point, limits: Precision) -> tuple[Check, Finding]:
    """Take in a probe. The work's last place keeps the longest level move."""
    point, box, scale, looks = site.point, site.box, check.scale, check.task == LOOKING
    move = in_scale(tree.subtract(trial.x, point.x), scale)  # as the bounds left it
    g = tree.multiply(scale, trial.jac if box is None else box.reduced(trial.x, trial.jac))
    rise, gg, uu = trial.fun - point.fun, tree.dot(g, g), tree.dot(move, move)
    # A scan may leap over most of a dip, so it takes any fall that would earn another check.
    rounding = site.plan.eps * jnp.sqrt(uu) * jnp.sqrt(abs(point.fun)) + site.scatter
    least = jnp.minimum(STALE * limits.appreciable + rounding / 2, limits.appreciable)
    falls = (rise < -least) & jnp.isfinite(rise + gg)
    now = scan.Scan(move, check.work[1], check.probes, check.rise)
    now = scan.take(now, point.fun, rise, g, limits.appreciable, site.plan.eps)

    starts = ~looks & scan.is_over(now)
    far = tree.scale(jnp.sqrt(2 * LOOK * abs(point.fun) / site.live), site.noise(scale))
    look = tree.where(starts, far, tree.scale(-1, check.work[0]))
    is_endless = (
        ~looks & (rise <= limits.appreciable) & (uu * site.plan.eps**SINGULAR > limits.appreciable)
    )
    is_level = looks & _is_level(site, limits, rise, gg, uu)
    check = check._replace(
        task=jnp.where(starts, LOOKING, check.task),
        probes=jnp.where(starts, 0, jnp.where(looks, check.probes + 1, now.probes)),
        rise=now.rise,
        decrease=jnp.where(falls, -rise, 0),
        work=(
            tree.where(falls, move, tree.where(starts | looks, look, now.move)),
            now.first,
            tree.where(is_endless, move, check.work[2]),
        ),
    )
    # A lower point that far away belongs to another minimum, unless this one is a dimple.
    falls &= ~looks | is_level
    stays = looks & ~is_level & (check.probes == 2)
    check = check._replace(decrease=jnp.where(falls, check.decrease, 0), is_level=is_level)
    return check, Finding(falls | is_level | stays, stays, stays)


def undetermined(site: Site, check: Check, task: Array) -> Vector:
    """Not zero for each variable that is held or in a valley, if the check ends in this task."""
    valley = tree.where(task >= SCANNING, check.work[2], tree.zeros_like(check.scale))
    least = site.plan.eps**0.25 * tree.max_norm(valley)
    return jax.tree.map(
        lambda u, s: ((abs(u) > least) | (s == 0)).astype(u.dtype), valley, check.scale
    )


def _is_level(site: Site, limits: Precision, rise: Array, gg: Array, uu: Array) -> Array:
    """Whether a look has found a plateau. A constant is none."""
    is_level = (abs(rise) < LOOK * uu / 2) & (gg < LOOK**4 * uu)
    return is_level & (site.start.steepest > 0) & ~limits.is_near_zero
