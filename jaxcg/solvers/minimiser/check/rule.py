"""The rule, and the order of the check's tasks.

1. `scaling` measures each variable's unit.
2. `plateau` moves far each variable that the objective hardly feels.
3. `newton` solves for the Newton step, unless the gradient is negligible in those units.
4. `plateau` tries the variables that matter least near zero.

A point is a minimum if none of the last three finds an appreciable decrease. Otherwise the
iteration goes on along the step that was found, and fails if the next check finds it no lower.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import tree
from jaxcg.results.status import RUNNING, Status
from jaxcg.solvers.contract import first_of
from jaxcg.solvers.minimiser.check import newton, plateau, scaling
from jaxcg.solvers.minimiser.check.site import Site, in_scale
from jaxcg.solvers.minimiser.check.state import (
    LEAPING,
    REACHING,
    SAMPLING,
    SCALING,
    SOLVING,
    Check,
    Finding,
    Survey,
)
from jaxcg.solvers.minimiser.state import Point
from jaxcg.tree import Vector

# A step that gains this fraction of an appreciable decrease has earned another check.
STALE = 0.25
# An entry of the inverse Hessian beyond this, in the scale, is junk whose products would overflow.
MOST_INVERSE = 1e15


def begin(site: Site, check: Check, scale: Vector, length: Array) -> Check:
    """A new check, with a guess at the scale and the length of a probe."""
    zeros, survey = tree.zeros_like(scale), Survey(*check.work)
    return check._replace(
        task=jnp.int32(SCALING),
        probes=jnp.int32(0),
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
        x = tree.where(check.task == SOLVING, newton.probe(site, check), x)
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
    if site.judges:
        begins, now = (check.task == SOLVING) & (task != SOLVING), (check, found)
        now = tree.when(task == SOLVING, lambda now: newton.take(site, now[0], trial, limits), now)
        check, found = now
        check = tree.when(begins, lambda check: newton.begin(site, check, limits), check)
        check = check._replace(scale=tree.where(found.over, _release(site, check), check.scale))

    fun = site.point.fun
    stale = check.last - fun <= STALE * limits.appreciable
    passes, over = found.slight & (found.final | stale), found.over
    if site.judges:
        leaps = passes & (task != LEAPING) & (tree.max_norm(plateau.leap(site, check)) > 0)
        check = check._replace(
            task=jnp.where(leaps, LEAPING, check.task), probes=jnp.where(leaps, 0, check.probes)
        )
        passes, over = passes & ~leaps, over & ~leaps
    concludes = over & (check.blame != RUNNING)
    status = first_of(
        (passes, Status.CONVERGED),
        (concludes & stale & (task != LEAPING), check.blame),
        otherwise=jnp.int32(RUNNING),
    )
    task = jnp.where(over, SAMPLING, check.task)
    return check._replace(task=task, last=jnp.where(concludes, fun, check.last)), over, status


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
