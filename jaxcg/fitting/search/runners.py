"""The search of one fit, set going from Python or inside a trace."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxcg.backend import cost, interpreter
from jaxcg.driver.derivatives import implicit
from jaxcg.fitting.evaluation import Traced
from jaxcg.fitting.search import readers, rounds, sample, spectrum, symmetry, terms
from jaxcg.fitting.search.landscape import Landscape
from jaxcg.fitting.search.rounds import QUICK, Effort, Lead, Proposal
from jaxcg.fitting.search.sample import Case
from jaxcg.oracle.capture import Call

# A model that costs more than this, about a millisecond, is searched only if its fit is in doubt.
DEAR = 2e6


def on_host(
    traced: Traced | None,
    model: Callable[..., Any],
    x: Any,
    case: Case,
    loss: str,
    lead: Lead,
    effort: Effort | None,
) -> Any:
    """The `Proposal` for a `model` and its trace. With no `effort`, only the doubt."""
    lead = lead._replace(**{k: getattr(lead, k).astype(float) for k in ("first", "start", "known")})
    case = Case._make(np.asarray(a, float) for a in case)
    with jax.enable_x64(traced is None or traced.wide):
        if traced is None:
            reader = readers.in_python(model, x, case, np.stack([lead.first, lead.start]))
            eps = float(np.finfo(float).eps)
        else:
            closed = traced.flat.closed
            compiled = traced.call.kept(_compiled, closed)
            reader = functools.partial(compiled.reader, jax.tree.leaves(traced.call.args))
            eps = float(np.finfo(np.float32).eps) if traced.flat.narrows else traced.flat.eps
            effort = effort and (QUICK if _is_dear(closed) else effort)
        land = sample.landscape(case, loss, reader, eps, np)
        if effort is None:
            return _doubt(land, lead)
        return _by_terms(land, effort, lead) if _is_wanted(land, effort, lead) else _none(lead)


def _by_terms(land: Landscape, effort: Effort, lead: Lead) -> Proposal:
    """A sum of peaks is searched as such. The rounds then run only if they may do better."""
    if len(land.axes) > 1 or len(lead.first) <= sample.FEW_PARAMETERS:
        return rounds.search(land, effort, lead)
    spent = 0

    def read(points: Any, wanted: Any) -> Any:
        nonlocal spent
        spent += len(points)
        return land.read(points, wanted)

    counted = land._replace(read=read)
    found = terms.find(counted)
    if found.peaks:
        best = spectrum.search(counted, found, lead, lambda: spent > lead.budget / 2)
        if found.are_all(land.lower < land.upper) or land.doubt(best.residuals[0]) <= 1:
            return rounds.proposal(land, best, np.True_, np.int32(spent))
        lead = lead._replace(known=np.concatenate([best.points, lead.known[1:]]))
    rest = rounds.search(land, effort, lead._replace(budget=lead.budget - spent))
    return rest._replace(nfev=rest.nfev + np.int32(spent))


def _compiled(_: Call, closed: core.ClosedJaxpr) -> readers.Compiled:
    return readers.Compiled(closed)


def _is_dear(closed: core.ClosedJaxpr) -> bool:
    """A loop, such as an integrator's, may take very long at wild parameters."""
    loops = any(e.primitive.name == "while" for e, _ in cost.equations(closed.jaxpr))
    return loops or cost.estimate(closed.jaxpr) * readers.share_read(closed) > DEAR


def _doubt(land: Landscape, lead: Lead) -> tuple[Any, Any]:
    """That of the first fit, and the plainest parameters for its curve that need no search."""
    xp, reading = land.xp, land.read(lead.first[None], land.lower < land.upper)[0]
    point, needs_search = symmetry.plainer(land, lead.first, reading)
    stands = (lead.is_sound & ~needs_search) | ~xp.any(land.weights > 0)
    return xp.where(stands, land.doubt(reading[-1]), math.inf), point


def _is_wanted(land: Landscape, effort: Effort, lead: Lead) -> Any:
    can_pay = lead.budget >= rounds.least_budget(effort, len(lead.first))
    wanted = can_pay & (land.lower < land.upper).any() & (land.weights > 0).any()
    if effort.patience:
        return wanted
    doubt, point = _doubt(land, lead)
    return wanted & ((doubt > 1) | (point != lead.first).any())


def _none(lead: Lead) -> Proposal:
    return Proposal(lead.first, np.False_, np.int32(0), lead.first.dtype.type(0))


def search(call: Call, x0: Any, _: Any, loss: str, effort: Effort) -> Proposal:
    """A `Program`, for a function that returns the flat model, the `Case` and the `Lead`.

    Mapped members are searched quickly and in turn, so that most are soon done with.
    """

    def one(effort: Effort, operands: Any) -> Proposal:
        x0, args = operands
        land, lead, model = _in_trace(call, x0, args, loss, sample.MOST_POINTS)
        effort = QUICK if _is_dear(model) else effort
        wanted = _is_wanted(land, effort, lead)
        return lax.cond(wanted, lambda: rounds.search(land, effort, lead), lambda: _none(lead))  # type: ignore[no-any-return]

    # JAX traces the plain form even if it is mapped. The jit lets that trace serve the rule too.
    once = jax.jit(one, static_argnums=0)
    run = jax.custom_batching.custom_vmap(functools.partial(once, effort))

    @run.def_vmap
    def in_turn(_: int, mapped: Any, operands: Any) -> tuple[Proposal, Proposal]:
        leaves, structure = jax.tree.flatten(operands)
        own = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(mapped)) if flag}
        found = lax.map(
            lambda own: once(
                QUICK, jax.tree.unflatten(structure, (dict(enumerate(leaves)) | own).values())
            ),
            own,
        )
        return found, Proposal(True, True, True, True)

    return implicit.opaque(lambda: run((x0, call.args)))  # type: ignore[no-any-return]


def doubt(call: Call, x0: Any, _: Any, loss: str, effort: Effort) -> Any:
    """A `Program` like `search`, for the doubt of the first fit and its plainer point."""
    return _doubt(*_in_trace(call, x0, call.args, loss, math.inf)[:2])


def _in_trace(
    call: Call, x0: Any, args: Any, loss: str, most: float
) -> tuple[Landscape, Lead, core.ClosedJaxpr]:
    fun = call.functions[0].fun
    values, case, lead = fun(x0, *args)
    model = interpreter.pruned(jax.make_jaxpr(lambda p, *args: fun(p, *args)[0])(x0, *args))
    eps = float(jnp.finfo(jnp.result_type(values, 1.0)).eps)
    return sample.landscape(case, loss, readers.in_trace(model, args), eps, jnp, most), lead, model
