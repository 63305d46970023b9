"""Tells a minimum at infinity from a plateau, along variables that the objective hardly feels.

Derivatives cannot: both are flat. So each such variable is moved alone to smaller and smaller
multiples of itself, and then to larger ones, until the value changes appreciably. If it falls, the
solve goes on from there. If it rises, the variable is as good as at its best, and is held, unless
that wakes another such variable: two that hide each other make a plateau.

A flat valley may be a plateau too, along which no variable is flat alone, as when a sigmoid has
become a step through one point. So the last probe of all is a leap towards zero. If that lands
lower, a short nudge the same way tells a plateau from a true minimum beside a deeper one.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg import tree
from jaxcg.solvers import precision
from jaxcg.solvers.minimiser.check.site import Site, in_scale, places
from jaxcg.solvers.minimiser.check.state import (
    REACHING,
    SCALING,
    SILENT,
    TRIED,
    Check,
    Finding,
    Survey,
)
from jaxcg.solvers.minimiser.state import Point
from jaxcg.tree import Vector

# The first multiples are close, lest one should leap over the dip in a logarithm's objective.
MULTIPLES = (0.7, 0.5, 0.35, 0.2, 0.06, 0.015, 2e-3, 2e-4, 2e-5, 1.5, 2.5, 6, 30, 300, 1e4, -1, -4)
# A variable may be on a plateau if its stiffness is below this,
SOFT = 1e-4
# unless it is merely near zero. So it must be this many times as large as the probe,
LARGE = 4
# or else the probe must have cut its derivative to this fraction, as on the way out along a tail.
FADED = 0.01
# Variables take turns in this many groups: or, in a problem of more than FEW, move all together.
TURNS, FEW = 8, 64
# A rise that agrees with a parabola to this fraction shows a variable that is only badly scaled.
PARABOLIC = 0.03
# The leap takes a variable to this multiple of itself, unless by its scale that would add this
# many times the value. Coupling to other variables can make a scale much too small.
LEAP, HEAVY = 0.03, 1000
# The nudge is this fraction of the leap. The leap has left a true minimum if, by the curvature that
# the nudge finds, it should have risen this many times as far as it fell. On plateaus that ratio is
# below 0.3, and among the ripples of Ackley's and Rastrigin's functions above 14.
NUDGE, STEEP = 1e-3, 3


def suspects(site: Site, check: Check, squares: Vector, trial: Point) -> Vector:
    """The survey's turns, with one for each variable that seems not to matter at its own size."""
    point, turns = site.point, jnp.where(site.plan.size <= FEW, np.uint32(TURNS), np.uint32(1))
    # In a large problem no variable matters alone, so each is held to its part.
    share = precision.share(point.fun, site.plan.eps) / jnp.maximum(site.live / FEW, 1)

    def mark(
        turn: Array, ww: Array, scale: Array, x: Array, g: Array, free: Array, new_g: Array
    ) -> Array:
        size = abs(x) / scale
        flat = (ww < SOFT**2) & (jnp.sqrt(ww) * size * size + abs(g * x) < share) & (free == g)
        flat &= (size > LARGE * check.length) | ((abs(new_g) <= FADED * abs(g)) & (x != 0))
        group = (places(x) & (turns - 1)).astype(jnp.int32)
        return jnp.where(flat & (turn == 0), (group + 1).astype(x.dtype), turn)

    known = Survey(*check.work).turn, squares, check.scale
    return jax.tree.map(mark, *known, point.x, point.jac, site.gradient, trial.jac)


def _movers(check: Check) -> Vector:
    turn = Survey(*check.work).turn
    (now,) = tree.summarise(maxima=[turn])
    return jax.tree.map(lambda turn: turn == now, turn)


def _multiple(check: Check) -> Array:
    return jnp.asarray(MULTIPLES, check.length.dtype).at[check.probes].get(mode="clip")


def probe(site: Site, check: Check) -> Vector:
    """The point, with the next multiple of the variables whose turn it is."""
    multiple = _multiple(check)
    return jax.tree.map(lambda x, m: jnp.where(m, multiple * x, x), site.point.x, _movers(check))


def take(site: Site, check: Check, trial: Point) -> tuple[Check, Finding]:
    """Take in a probe."""
    point, turn, movers = site.point, Survey(*check.work).turn, _movers(check)
    s = tree.subtract(trial.x, point.x)
    waiting = jax.tree.map(lambda turn, moves: (turn > 0) & ~moves, turn, movers)
    rise, share = trial.fun - point.fun, precision.share(point.fun, site.plan.eps)

    def wakes(waits: Array, scale: Array, x: Array, g: Array) -> Array:
        return (waits | (scale == 0)) & (abs(x * g) > rise)

    awake = jax.tree.map(wakes, waiting, check.scale, point.x, trial.jac)
    here, there, others, woken = tree.summarise(
        [tree.multiply(s, point.jac), tree.multiply(s, trial.jac), waiting, awake]
    )
    falls, rises = (rise < -share) & jnp.isfinite(rise + there), rise > share
    # A rise on the downhill side lies beyond a dip, and so may one on the far side of zero.
    uphill = (here > 0) | ((here == 0) & (_multiple(check) > 0))
    # If nothing at all was felt at the start, either is the plateau's edge.
    uphill |= site.start.felt == 0
    holds = rises & uphill & ~(abs(rise - (here + there) / 2) < PARABOLIC * rise)
    ends = rises | (check.probes + 1 == len(MULTIPLES))

    def rescale(scale: Array, s: Array, moves: Array) -> Array:
        scale = jnp.where(falls & (s != 0), abs(s) / jnp.sqrt(-rise), scale)
        return jnp.where(holds & moves, 0, scale)

    scale = jax.tree.map(rescale, check.scale, s, movers)
    found = jnp.where(rises & ~(holds & (woken > 0)), TRIED, SILENT).astype(rise.dtype)
    turn = jax.tree.map(lambda turn, moves: jnp.where(ends & moves, found, turn), turn, movers)
    check = check._replace(
        task=jnp.where(ends & (others == 0), np.int32(SCALING), np.int32(REACHING)),
        probes=jnp.where(ends, 0, check.probes + 1),
        decrease=jnp.where(falls, -rise, 0),
        scale=scale,
        work=tuple(Survey(in_scale(s, scale), tree.zeros_like(s), turn)),
    )
    return check, Finding(falls, jnp.asarray(False), jnp.asarray(False))


def leap(site: Site, check: Check) -> Vector:
    """A move of the variables that matter least at their own size, if they may matter little."""

    def lightness(x: Array, scale: Array) -> Array:
        return jnp.where(abs(x) > LARGE * check.length * scale, scale / abs(x), 0)

    x = site.point.x
    light = jax.tree.map(lightness, x, check.scale)
    (most,) = tree.summarise(maxima=[light])
    goes = (most * jnp.sqrt(HEAVY * abs(site.point.fun)) > 1) & (site.plan.size <= FEW)
    return jax.tree.map(lambda x, w: jnp.where(goes & (2 * w > most), (LEAP - 1) * x, 0), x, light)


def aim(site: Site, check: Check) -> Vector:
    """The point after the leap, and then after the nudge."""
    fraction = jnp.where(check.probes == 0, 1, jnp.asarray(NUDGE, check.length.dtype))
    return tree.add(site.point.x, fraction, leap(site, check))


def land(site: Site, check: Check, trial: Point) -> tuple[Check, Finding]:
    """Take in the leap, or the nudge."""
    point, fall, nudges = site.point, site.point.fun - trial.fun, check.probes > 0
    falls = ~nudges & (fall > precision.share(point.fun, site.plan.eps)) & jnp.isfinite(fall)
    s = tree.subtract(trial.x, point.x)
    (curvature,) = tree.summarise([tree.multiply(s, tree.subtract(trial.jac, point.jac))])
    stays = jnp.where(nudges, curvature > 2 * NUDGE**2 * STEEP * check.decrease, ~falls)
    check = check._replace(
        probes=check.probes + 1,
        decrease=jnp.where(stays, 0, jnp.where(nudges, check.decrease, fall)),
        work=(tree.where(nudges, check.work[0], in_scale(s, check.scale)), *check.work[1:]),
    )
    return check, Finding(~falls, stays, stays)
