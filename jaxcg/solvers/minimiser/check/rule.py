"""The rule, and the order of the check's tasks.

1. `scaling` measures each variable's unit.
2. `plateau` moves far each variable that the objective hardly feels.
3. `newton` solves for the Newton step, unless the gradient is negligible in those units.
4. `newton` solves again from a random gradient, for a direction that is flat or curves down.
5. `valley` follows it, if either solve has met one, and `surroundings` then looks far around.
6. `plateau` tries the variables that matter least near zero.

A point is a minimum if none of these finds an appreciable decrease. Otherwise the
iteration goes on along the step that was found, and fails if the next check finds it no lower.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.contract import first_of
from jaxcg.solvers.minimiser.check import newton, plateau, scaling, surroundings, valley
from jaxcg.solvers.minimiser.check.site import Site, in_scale
from jaxcg.solvers.minimiser.check.state import (
    LEAPING,
    LOOKING,
    PERTURBING,
    REACHING,
    SAMPLING,
    SCALING,
    SCANNING,
    SOLVING,
    Check,
    Finding,
    Survey,
)
from jaxcg.solvers.minimiser.state import Point
from jaxcg.solvers.minimiser.stopping import STALE, Precision
from jaxcg.tree import Vector

# An entry of the inverse Hessian beyond this, in the scale, is junk whose products would overflow.
MOST_INVERSE = 1e15


def begin(site: Site, check: Check, scale: Vector, length: Array) -> Check:
    """A new check, with a guess at the scale and the length of a probe."""
    zeros, survey = tree.zeros_like(scale), Survey(*check.work)
    return check._replace(
        task=jnp.int32(SCALING),
        probes=jnp.int32(0),
        met_edge=jnp.asarray(False),
        length=length,
        decrease=jnp.zeros_like(length),
        scale=scale,
        inverse=_convert(check.inverse, check.scale, scale),
        work=tuple(survey._replace(squares=zeros, turn=zeros if site.judges else survey.turn)),
    )


def ask(site: Site, check: Check) -> Vector:
    """Where to probe."""
    x = scaling.probe(site, check)
    if site.judges:
        x = tree.where(check.task == REACHING, plateau.probe(site, check), x)
        x = tree.where(_solves(check.task), newton.probe(site, check), x)
        x = tree.where(check.task == SCANNING, valley.probe(site, check), x)
        x = tree.where(check.task == LOOKING, surroundings.probe(site, check), x)
        x = tree.where(check.task == LEAPING, plateau.aim(site, check), x)
    return x


def tell(site: Site, check: Check, trial: Point) -> tuple[Check, Array, Array]:
    """Take in a probe. Returns the check, whether it is over, and the status of the solve."""
    no, task, old = jnp.asarray(False), check.task, check.scale
    now = check, Finding(no, no, no)
    now = tree.when(task == SCALING, lambda now: scaling.take(site, now[0], trial), now)
    if site.judges:
        now = tree.when(task == REACHING, lambda now: plateau.take(site, now[0], trial), now)
        now = tree.when(task == LEAPING, lambda now: plateau.land(site, now[0], trial), now)
    check, found = now
    check = check._replace(inverse=_convert(check.inverse, old, check.scale))
    limits = site.precision(check.scale)
    if not site.judges:
        return _conclude(site, check, task, limits, found.over, no, no)
    now = check, found._replace(unresolved=no)
    now = tree.when(_solves(task), lambda now: newton.take(site, now[0], trial, limits), now)
    now = tree.when(task == SCANNING, lambda now: valley.take(site, now[0], trial, limits), now)
    check, found = tree.when(
        task == LOOKING, lambda now: surroundings.take(site, now[0], trial, limits), now
    )

    # Where the gradient has nothing to offer, any probe that is lower shows the way on.
    fall, g = site.point.fun - trial.fun, tree.multiply(old, site.gradient)
    is_still = (task == SCALING) & (check.blame != RUNNING) & (tree.dot(g, g) <= limits.negligible)
    falls = (is_still | (task == PERTURBING)) & (fall > limits.appreciable + site.scatter)
    falls &= jnp.isfinite(fall) & ~site.has_vanished
    move = tree.where(
        falls, in_scale(tree.subtract(trial.x, site.point.x), check.scale), check.work[0]
    )
    check = check._replace(
        task=jnp.where(falls, task, check.task),
        decrease=jnp.where(falls, fall, check.decrease),
        work=(move, *check.work[1:]),
    )
    found = tree.where(falls, Finding(~no, no, no, no), found)

    stale = _is_stale(site, check, limits)
    vanished = site.has_vanished & (check.blame != RUNNING)
    passes = (found.slight & (found.final | stale)) | (vanished & (task == SCALING))
    # At a value of zero that is hard won, only a variable that never moved can hide a saddle.
    is_least = limits.is_zero & ~vanished & (site.start.felt == site.plan.size)
    if site.box is not None:  # nor can a corner that holds every variable
        is_least |= tree.max_norm(site.noise(check.scale)) == 0
    scans = found.unresolved & (
        (task == PERTURBING) | (stale & (check.blame == int(Status.STALLED)))
    )
    may_leap = tree.max_norm(plateau.leap(site, check)) > 0
    after = first_of(
        (scans, jnp.int32(SCANNING)),
        (passes & (task < PERTURBING) & ~is_least, jnp.int32(PERTURBING)),
        (passes & (task != LEAPING) & may_leap, jnp.int32(LEAPING)),
        otherwise=jnp.int32(SAMPLING),
    )
    goes_on = after != SAMPLING
    check = check._replace(
        task=jnp.where(goes_on, after, check.task), probes=jnp.where(goes_on, 0, check.probes)
    )
    begins = _solves(check.task) & (check.task != task)
    check = tree.when(begins, lambda check: newton.begin(site, check, limits), check)
    check = tree.when(scans, lambda check: valley.begin(site, check, limits), check)
    over = found.over & ~goes_on
    marks = tree.where(
        passes & ~scans & ~begins, valley.undetermined(site, check, task), check.work[2]
    )
    check = check._replace(
        scale=tree.where(over, _release(site, check), check.scale), work=(*check.work[:2], marks)
    )
    seen = falls | ((task > PERTURBING) & (check.decrease > 0))
    return _conclude(site, check, task, limits, over, passes & ~goes_on, seen)


def _solves(task: Array) -> Array:
    return (task == SOLVING) | (task == PERTURBING)


def _is_stale(site: Site, check: Check, limits: Precision) -> Array:
    return check.last - site.point.fun <= STALE * limits.appreciable


def _conclude(
    site: Site,
    check: Check,
    task: Array,
    limits: Precision,
    over: Array,
    passes: Array,
    seen: Array,
) -> tuple[Check, Array, Array]:
    """What `tell` returns, after a probe for this task."""
    fun, concludes = site.point.fun, over & (check.blame != RUNNING)
    # A lower point that was `seen` earns another check, unless the last one was never reached.
    fails = jnp.where(seen, fun - check.last > check.decrease / 4, _is_stale(site, check, limits))
    is_stranded = check.is_level & (check.decrease == 0) & (site.start.felt == 0)
    fails |= ((task == LOOKING) & ~seen) | is_stranded
    status = first_of(
        (passes, Status.CONVERGED), (concludes & fails, check.blame), otherwise=jnp.int32(RUNNING)
    )
    last = jnp.where(concludes, fun - jnp.where(seen, check.decrease / 2, 0), check.last)
    return check._replace(task=jnp.where(over, SAMPLING, check.task), last=last), over, status


def _convert(inverse: Array | None, old: Vector, new: Vector) -> Array | None:
    """An inverse Hessian in a new scale."""
    if inverse is None:
        return None
    factors = in_scale(old, new)
    inverse = inverse * factors[:, None] * factors[None, :]
    return jnp.where(abs(inverse) < MOST_INVERSE, inverse, 0)


def _release(site: Site, check: Check) -> Vector:
    """The scale, with the least that lets it move for each variable that is held."""
    least = site.plan.eps**0.5 / check.length
    return jax.tree.map(
        lambda s, x: jnp.where(s == 0, least * abs(x), s), check.scale, site.point.x
    )
