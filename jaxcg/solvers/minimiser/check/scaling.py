"""Finds the unit of each variable from gradients alone.

A probe moves every variable at once, by the same multiple of its scale and with a random sign. The
change in its own derivative then shows each one's stiffness w, which is 1 if the scale is right.
Dividing the scale by the root of w, again and again, equilibrates the Hessian (Ruiz, 2001; with
random probes, Bradley and Murray, 2011).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.results.status import RUNNING
from jaxcg.solvers.minimiser.check import plateau
from jaxcg.solvers.minimiser.check.site import Site, in_scale, noise
from jaxcg.solvers.minimiser.check.state import REACHING, SILENT, SOLVING, Check, Finding, Survey
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import Precision
from jaxcg.tree import Vector

# Numbers are uneven if the largest is this many times their geometric mean. For a million normal
# ones the factor is 10.
UNEVEN = 40.0
# A stiffness goes with the square of a unit. Up to this factor, a new scale is not worth a restart.
UNEVEN_STIFFNESS = 300.0
# The scale is sound when every stiffness is within this factor of 1.
SOUND = 100.0
# A round changes a scale by at most this factor, since rounding may hide all of a small change.
MOST_CHANGE = 1e4
# Each of the first rounds halves the error in the exponent. Later ones go less far, or they would
# overshoot for ever on a quartic. The last one is enough for units that differ by 1e30.
BOLD_ROUNDS, ROUNDS = 4, 12
# After a probe that is not finite, the next is shorter by the root of this.
OUTSIDE = 1e4
# The solve is on a plateau if the objective has ceased to feel more than one variable in this many.
# A few loose particles in a packing make none.
PLATEAU = 10


def is_uneven(u: Vector, factor: float = UNEVEN) -> Array:
    """Whether the entries that are not zero differ by orders of magnitude."""

    def log2(a: Array) -> Array:  # read from the bits, to within 0.1; and 0 for 0
        bits = lax.bitcast_convert_type(abs(a).astype(jnp.float32), jnp.int32)
        return bits.astype(a.dtype) / 2**23

    logs = jax.tree.map(log2, u)
    total, count, largest = tree.summarise([logs, jax.tree.map(lambda a: a > 0, logs)], [logs])
    return largest - total / count.astype(total.dtype) > math.log2(factor)


def first_guess(site: Site, scale: Vector) -> tuple[Vector, Array]:
    """`scale`, made large enough to move every variable, and the length of a probe in it."""
    x, fun = site.point.x, site.point.fun
    # This scale may be far too small for a large variable, which must not lengthen the whole probe.
    largest, length = jnp.maximum(site.start.fun, abs(fun)), _length(site, fun, scale)
    length = jnp.where(largest > 0, jnp.minimum(length, _length(site, largest, None)), length)
    least = site.plan.eps**0.5 / length
    return jax.tree.map(lambda s, a: jnp.maximum(s, least * abs(a)), scale, x), length


def _length(site: Site, fun: Array, scale: Vector | None) -> Array:
    """Long enough to change both the value and x in the first half of their digits."""
    eps = site.plan.eps
    length = eps**0.25 * jnp.sqrt((abs(fun) + site.stand_in) / site.live)
    if scale is not None:
        length += eps**0.5 * tree.max_norm(in_scale(site.point.x, scale))
    return length + float(jnp.finfo(fun.dtype).tiny) ** 0.5 / eps


def probe(site: Site, check: Check) -> Vector:
    """The point, moved at random. A variable that is held, by a bound or not, stays where it is."""
    x, box = site.point.x, site.box

    def size(s: Array, a: Array) -> Array:
        return jnp.where(s == 0, 0, jnp.maximum(check.length * s, site.plan.eps**0.5 * abs(a)))

    step = tree.multiply(jax.tree.map(size, check.scale, x), noise(x, site.nfev))
    if box is not None:
        step = box.inward(x, step, site.pressed)
    return tree.add(x, 1, step)


def _stiffness(point: Point, scale: Vector, trial: Point) -> Vector:
    """The change of each derivative over that of its variable, in the scale."""

    def ratio(scale: Array, x: Array, g: Array, new_x: Array, new_g: Array) -> Array:
        return jnp.where(new_x == x, 0, abs(scale * (new_g - g) / ((new_x - x) / scale)))

    return jax.tree.map(ratio, scale, point.x, point.jac, trial.x, trial.jac)


def needs_measuring(point: Point, scale: Vector, trial: Point) -> Array:
    """Whether one probe finds the scale so uneven that a new one is worth a restart."""
    return is_uneven(_stiffness(point, scale, trial), UNEVEN_STIFFNESS) | ~jnp.isfinite(trial.fun)


class _Totals(NamedTuple):
    """Sums over the variables.

    If a stiffness is all coupling to other variables, the scale is too small by that factor. So the
    first two are bounds.
    """

    gg: Array  # the most that the square of the scaled gradient can be
    size: Array  # and the least that the square of x can
    felt: Array  # how many variables the objective depends on,
    soft: Array  # how many of those have too small a scale,
    stretched: Array  # and how many of these were moved by much of their size
    wild: Array  # how many have too large a scale
    suspects: Array  # how many await their turn in `plateau`,
    held: Array  # have a minimum at infinity,
    silent: Array  # or made no difference there


def take(site: Site, check: Check, trial: Point) -> tuple[Check, Finding]:
    """Take in a probe. A check for a verdict goes on to another task, if that is needed."""
    plan, point, survey = site.plan, site.point, Survey(*check.work)
    # A stiffness may be small by chance, and the more variables, the smaller the least of them.
    per_round = sum(jnp.int32(plan.size >= 10**k) for k in range(9)) + 1
    done, place = lax.div(check.probes, per_round), lax.rem(check.probes, per_round)
    weight = 1 / (place + 1).astype(point.fun.dtype)
    stiffness = _stiffness(point, check.scale, trial)

    def average(old: Array, w: Array, g: Array) -> Array:
        # With no slope either, a square that underflowed would read as a variable that is not felt.
        least = jnp.where((g == 0) & (w != 0), np.asarray(MOST_CHANGE**-8, w.dtype), 0)
        return old + weight * (jnp.maximum(w * w, least) - old)

    ww = jax.tree.map(average, survey.squares, stiffness, point.jac)
    ww = _less_rounding(site, check, ww, trial) if site.judges else ww
    turn = plateau.suspects(site, check, ww, trial) if site.judges else tree.zeros_like(ww)
    seen = _total(site, check, ww, turn)

    finite = jnp.isfinite(trial.fun) & ~jnp.isnan(seen.size)
    local, judges = finite & (seen.wild == 0), (check.blame != RUNNING) & site.judges
    limits = Precision(point.fun, site.start.fun, seen.size, plan.eps)
    doubts, is_last = (
        judges & finite & (seen.suspects > 0) & ~limits.is_zero,
        place + 1 == per_round,
    )
    # Among many variables some look flat to any one probe, so there a suspect must last the round.
    is_ripe = is_last | (plan.size <= plateau.FEW)
    reaches, turn = doubts & is_ripe, tree.where(is_ripe | (not site.judges), turn, survey.turn)
    even = local & (seen.soft == 0) & ~doubts
    ends = (~finite | is_last | (judges & even & (check.inverse is not None))) & ~reaches
    is_level = _is_on_a_plateau(site, seen)
    judges &= ~doubts & ~is_level
    # A stretched probe may reach past a plateau's edge, and feel a stiffness that is not here.
    flat = judges & local & (seen.gg <= limits.negligible) & (seen.stretched == 0)
    solves, ends = judges & ends & even & ~flat, ends | flat

    power = jnp.where(done < BOLD_ROUNDS, -1 / 4, np.float32(-1 / 6))

    def mend(ww: Array, scale: Array, g: Array, turn: Array) -> Array:
        ww = jnp.where(finite, jnp.where(_is_measured(ww, scale, g, turn), ww, 1), OUTSIDE**2)
        ww = jnp.clip(ww, MOST_CHANGE**-4, MOST_CHANGE**4).astype(jnp.float32)
        return jnp.where(ends, scale * jnp.exp(power * jnp.log(ww)).astype(scale.dtype), scale)

    scale = jax.tree.map(mend, ww, check.scale, site.gradient, turn)
    probes = jnp.where(ends, (done + 1) * per_round, check.probes + 1)
    survey = survey._replace(squares=tree.where(ends, tree.zeros_like(ww), ww))
    check = check._replace(
        task=jnp.where(reaches, REACHING, jnp.where(solves, SOLVING, check.task)),
        probes=jnp.where(reaches | solves, 0, probes),
        length=jnp.where(ends, _length(site, point.fun, scale), check.length),
        is_level=is_level,
        met_edge=check.met_edge | ~finite,
        scale=scale,
        work=tuple(survey._replace(turn=turn) if site.judges else survey),
    )
    over = flat | (ends & (even | (done + 1 >= ROUNDS)) & ~solves)
    return check, Finding(over, flat, flat)


def _less_rounding(site: Site, check: Check, squares: Vector, trial: Point) -> Vector:
    """`squares`, with 1 where a derivative is mere rounding, which a larger scale would magnify.

    That shows in any units: it is about as large as its changes, and lacks half its bits. A
    variable far from zero may be on a plateau instead, so it first has its turn there.
    """
    point, kind, reach = site.point, jnp.finfo(site.point.fun.dtype), plateau.LARGE * check.length
    tail = 2 ** (kind.nmant + round(math.log2(site.plan.eps) / 2)) - 1

    def mend(ww: Array, turn: Array, scale: Array, x: Array, g: Array, new_g: Array) -> Array:
        here, there = (lax.bitcast_convert_type(a, np.dtype(f"int{kind.bits}")) for a in (g, new_g))
        scatters = (abs(scale * g) < reach * jnp.sqrt(ww)) & (ww < SOUND**-2)
        is_due = (turn < 0) | (abs(x) <= reach * scale)
        return jnp.where(is_due & scatters & ((here | there) & tail == 0), 1, ww)

    known = squares, Survey(*check.work).turn, check.scale
    return jax.tree.map(mend, *known, point.x, point.jac, trial.jac)


def _is_measured(ww: Array, scale: Array, g: Array, turn: Array) -> Array:
    """A variable keeps its scale if it is not felt, or if a larger one might throw it far out."""
    return ((ww != 0) | (g != 0)) & (scale != 0) & (turn <= 0)


def _total(site: Site, check: Check, ww: Vector, turn: Vector) -> _Totals:
    def terms(ww: Array, scale: Array, x: Array, g: Array, turn: Array) -> _Totals:
        size, is_measured = abs(in_scale(x, scale)), _is_measured(ww, scale, g, turn)
        soft = is_measured & (ww < SOUND**-2)
        return _Totals(
            gg=jnp.where(scale * g == 0, 0, (scale * g) ** 2 / jnp.minimum(ww, 1)),
            size=(size * jnp.sqrt(jnp.minimum(ww, 1))) ** 2,
            felt=(ww != 0) | (g != 0) | (scale == 0),
            soft=soft,
            stretched=soft & (size < plateau.LARGE * check.length),
            wild=~(ww <= SOUND**2),
            suspects=turn > 0,
            held=scale == 0,
            silent=turn == SILENT,
        )

    vectors = (ww, check.scale, site.point.x, site.gradient, turn)
    by_leaf = map(terms, *map(jax.tree.leaves, vectors))
    return _Totals(*tree.summarise(list(zip(*by_leaf, strict=True))))


def _is_on_a_plateau(site: Site, seen: _Totals) -> Array:
    """Whether variables have been silenced, so that their zero derivatives mean nothing."""
    lost = site.start.felt - seen.felt > site.plan.size // PLATEAU
    lost |= (seen.held > 0) & (seen.silent > 0)  # as a peak's height is once it has left the data
    if site.box is not None:  # an amplitude on its bound may well silence other variables
        lost &= tree.summarise([site.box.is_on(site.point.x)])[0] == 0
    return lost & (site.point.fun != 0)
