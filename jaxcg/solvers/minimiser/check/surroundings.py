"""Looks far from a point in a flat valley, for signs that a model has collapsed.

Nearby, that cannot be told from a redundant parameter. But a model that has all but left its data
lies in a mere dimple of a plateau: far off, the value has hardly risen, and has no slope. And one
that has widened into a constant has variables that ran off together. They can be brought part of
the way back for next to nothing, but not all of it, as they could if only their ratios mattered.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.solvers.minimiser.check.plateau import LEAP
from jaxcg.solvers.minimiser.check.site import Site
from jaxcg.solvers.minimiser.check.state import Check, Finding
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import Precision
from jaxcg.tree import Vector

# On a plateau the value has risen by no more than this share of itself, or of what was foretold.
LEVEL = 0.03
# The looks, in order. The gradient at the first points across the valley, and the next two go that
# way and the opposite one. The last is repeated, until x is back at the size of the start.
AT_RANDOM, ACROSS, OPPOSITE, NEAR_ZERO, RETREATING = range(5)


def probe(site: Site, check: Check) -> Vector:
    """The next point to look at."""
    x, look = site.point.x, check.probes
    way = tree.where(look == AT_RANDOM, site.noise(check.scale), check.work[1])
    rise = jnp.where(look == AT_RANDOM, LEVEL, 1) * abs(site.point.fun)
    length = jnp.sqrt(2 * rise / (tree.dot(way, way) + jnp.finfo(rise.dtype).tiny))
    length = jnp.where(look == OPPOSITE, -length, length)
    aside = tree.add(x, length, tree.multiply(check.scale, way))
    least = jnp.where(look == NEAR_ZERO, 0, LEAP * tree.max_norm(x))
    multiple = _multiple(site, look)
    shrunk = jax.tree.map(lambda x: jnp.where(abs(x) > least, multiple * x, x), x)
    return tree.where(look < NEAR_ZERO, aside, shrunk)


def _multiple(site: Site, look: Array) -> Array:
    return jnp.exp(math.log(LEAP) * jnp.maximum(look - NEAR_ZERO, 1).astype(site.point.fun.dtype))


def take(site: Site, check: Check, trial: Point, limits: Precision) -> tuple[Check, Finding]:
    """Take in a look. The work's second place keeps the way along the valley, then across it."""
    point, look, extent = site.point, check.probes, site.start.extent
    move, g = site.displacement(check.scale, trial)
    rise, gg, uu = trial.fun - point.fun, tree.dot(g, g), tree.dot(move, move)
    slight = LEVEL * jnp.minimum(uu / 2, abs(point.fun))
    # A constant is no plateau.
    is_dimple = (abs(rise) < slight) & (gg < limits.negligible) & (site.start.steepest > 0)
    changes = ~(abs(rise) <= limits.appreciable)
    is_dimple &= changes | (look < NEAR_ZERO)  # the valley itself may lead to zero
    has_run_off = changes & ((look > RETREATING) | (abs(rise) < LEVEL * slight))
    is_level = jnp.where(look < RETREATING, is_dimple, has_run_off) & ~limits.is_near_zero
    # A lower point that far away belongs to another minimum, unless this one is on a plateau.
    falls = is_level & changes & (rise < 0) & jnp.isfinite(rise + gg)
    retreats = (_multiple(site, look + 1) * tree.max_norm(point.x) > extent) & (extent > 0)
    retreats &= (look == NEAR_ZERO) | ~changes
    stays = ~is_level & (look >= NEAR_ZERO) & ~retreats
    way = check.work[1]
    ww, wg = tree.dots(way, way, g)
    way = tree.where((look == AT_RANDOM) & jnp.isfinite(gg), tree.add(g, -wg / ww, way), way)
    check = check._replace(
        probes=look + 1,
        decrease=jnp.where(falls, -rise, 0),
        is_level=is_level,
        work=(move, way, check.work[2]),
    )
    return check, Finding(is_level | stays, stays, stays)
