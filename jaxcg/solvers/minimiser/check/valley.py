"""Follows a flat or falling direction that `newton` has met."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.minimiser.check.site import Site
from jaxcg.solvers.minimiser.check.state import LOOKING, SCANNING, Check, Finding
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import STALE, Precision
from jaxcg.solvers.verdict import scan
from jaxcg.tree import Vector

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
    point, (move, g) = site.point, site.displacement(check.scale, trial)
    rise, gg, uu = trial.fun - point.fun, tree.dot(g, g), tree.dot(move, move)
    # A scan may leap over most of a dip, so it takes any fall that would earn another check.
    rounding = site.plan.eps * jnp.sqrt(uu) * jnp.sqrt(abs(point.fun)) + site.scatter
    least = jnp.minimum(STALE * limits.appreciable + rounding / 2, limits.appreciable)
    falls = (rise < -least) & jnp.isfinite(rise + gg)
    now = scan.Scan(move, check.work[1], check.probes, check.rise)
    now = scan.take(now, point.fun, rise, g, limits.appreciable, site.plan.eps)
    ends, no = scan.is_over(now) & ~falls, jnp.asarray(False)
    is_endless = (rise <= limits.appreciable) & (uu * site.plan.eps**SINGULAR > limits.appreciable)
    check = check._replace(
        task=jnp.where(ends, LOOKING, check.task),
        probes=jnp.where(ends, 0, now.probes),
        rise=now.rise,
        decrease=jnp.where(falls, -rise, 0),
        is_level=no,
        work=(
            tree.where(falls, move, now.move),
            now.first,
            tree.where(is_endless, move, check.work[2]),
        ),
    )
    return check, Finding(falls, no, no)


def undetermined(site: Site, check: Check, task: Array) -> Vector:
    """Not zero for each variable that is held or in a valley, if the check ends in this task."""
    valley = tree.where(task >= SCANNING, check.work[2], tree.zeros_like(check.scale))
    least = site.plan.eps**0.25 * tree.max_norm(valley)
    return jax.tree.map(
        lambda u, s: ((abs(u) > least) | (s == 0)).astype(u.dtype), valley, check.scale
    )
