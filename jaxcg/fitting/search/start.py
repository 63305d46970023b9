"""A fit whose start is not given: first from ones, and again from wherever a search does better."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import tree
from jaxcg.driver.task import Program, checked_limits, compiled
from jaxcg.fitting import evaluation, parameters
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.fitting.search import rounds, runners, sample
from jaxcg.fitting.search.rounds import QUICK, THOROUGH, TIE, Lead, Proposal
from jaxcg.fitting.search.sample import Case
from jaxcg.fitting.task import Fitting, take
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.oracle.capture import capture
from jaxcg.oracle.function import Function
from jaxcg.results import printing
from jaxcg.results.status import Status
from jaxcg.sweep import engine

# A plain fit from ones that needs more evaluations than this is lost, and searching is quicker.
# With many parameters each costs more, and there are fewer, down to the second number.
FIRST_FIT, LEAST_FIT = 400, 20
# So many rows of a batch are searched first, and their answers are tried on the others.
PILOTS = 8
# A pilot whose doubt is below this is probably a false alarm, and gets only a quick search.
PLAINLY_WRONG = 2
# More rows than this take longer from Python than the search takes to compile.
MOST_ON_HOST = 128
# The search may spend this share of what is left of `maxfev`. The rest is for the last fit.
SPENT = 0.8
# Inside a trace a fit cannot be taken back. So a new start may be only this much dearer than the
# first fit, which allows for a search on thinned data.
DEARER = 1.05


def fit(fitting: Fitting, starts: Any, given: np.ndarray) -> CurveFit:
    """The fit or fits, where only the `given` columns of `starts` are the user's."""
    with np.errstate(all="ignore"):  # a start of ones often overflows
        is_stepwise = not (
            fitting.is_traced(starts) or (starts.ndim > 1 and fitting.is_compiled(starts))
        )
        trial = fitting.changed(options=Options()) if fitting.is_traced(starts) else fitting
        most = max(int(FIRST_FIT * min(sample.FEW_PARAMETERS / len(given), 1) ** 2), LEAST_FIT)
        first = (_limited(trial, most) if is_stepwise else trial).solve(starts)
        if fitting.is_traced(first) or not printing.is_readable(first.x):
            return _traced(fitting, starts, given, lax.stop_gradient(first))
        if np.all(np.asarray(first.status) == Status.CALLBACK):
            return first
        return _plain(fitting, starts, given, first)


def _limited(fitting: Fitting, most: int) -> Fitting:
    """With `most` evaluations for a fit, unless the user allows fewer."""
    maxfev = fitting.problem.maxfev
    return fitting.changed(maxfev=most) if maxfev is None or float(maxfev) > most else fitting


def _lead(fitting: Fitting, starts: Any, given: np.ndarray, first: CurveFit) -> Lead:
    """With the rows of `starts`, if it has any, in all but `known` and `given`."""
    maxfev, xp = fitting.problem.maxfev, tree.library(first.x)
    budget = SPENT * ((math.inf if maxfev is None else maxfev) - first.nfev.astype(first.x.dtype))
    known = np.ones((PILOTS, len(given)), first.x.dtype)
    return Lead(first.x, first.success, xp.asarray(starts, first.x.dtype), budget, given, known)


def _plain(fitting: Fitting, starts: Any, given: np.ndarray, first: CurveFit) -> CurveFit:
    old = jax.device_get(first)
    lead = _lead(fitting, np.asarray(starts), given, old)
    found = _one(fitting, lead, THOROUGH) if starts.ndim == 1 else _many(fitting, lead)
    best, nfev = old, old.nfev + found.nfev
    if found.is_new.any():
        again = fitting._replace(batching=fitting.batching._replace(checkpoint=None))
        if (maxfev := fitting.problem.maxfev) is not None:
            again = _limited(again, maxfev - np.max(nfev, where=found.is_new, initial=0))
        # Every row is fitted again, since fewer would need another compilation.
        points = np.where(found.is_new[..., None], found.point, old.x).astype(starts.dtype)
        second = again.solve(points)
        new = jax.device_get(second)
        wins = found.is_new & _is_better(new, old, found.margin)
        nfev = nfev + found.is_new * new.nfev
        if wins.all():
            first, best = second, new
        elif wins.any():
            best = jax.tree.map(lambda a, b: np.where(wins, a.T, b.T).T, new, old)
    best = dataclasses.replace(best, nfev=np.asarray(nfev, old.nfev.dtype))
    if isinstance(first.x, jax.Array):
        places = jax.tree.map(lambda a: a.sharding if a.committed else None, first)
        best = jax.tree.map(jax.device_put, best, places)
    return dataclasses.replace(best, searched=bool(starts.ndim > 1 or found.nfev))


def _is_better(new: CurveFit, old: CurveFit, margin: Any) -> Any:
    """A tie goes to a success, and then to the new fit, which is the plainer."""
    margin = np.where(new.success, margin, np.where(old.success, -TIE, 0))
    return np.isfinite(np.asarray(new.cost)) & ~(new.cost > (1 + margin) * old.cost)


def _case(data: Data, f_scale: Any, lower: Any, upper: Any, xp: Any) -> Case:
    sigma = 1.0 if data.sigma is None else data.sigma
    if data.whitener is not None:  # correlations hardly move a basin
        sigma = 1 / xp.sqrt(xp.sum(data.whitener**2, 0))
    f_scale = 1.0 if f_scale is None else f_scale
    arrays = sample.axes(data.x, data.y.shape, xp), data.y, sigma, f_scale, lower, upper
    return Case._make(map(xp.asarray, arrays))


def _one(fitting: Fitting, lead: Lead, effort: rounds.Effort | None) -> Any:
    """The search for one fit, from Python. With no `effort`, only the doubt of the first fit."""
    problem, data = fitting.problem, fitting.problem.data.on_host()
    case = _case(data, problem.f_scale, *parameters.sides(problem.bounds, lead.first), np)
    return runners.on_host(
        fitting.trace(lead.first), problem.model, data.x, case, problem.loss, lead, effort
    )


def _many(fitting: Fitting, lead: Lead) -> Proposal:
    """Rows that are not in doubt are left as they are, unless the batch is small."""
    count, is_compiled = len(lead.first), fitting.is_compiled(lead.first)
    on_host = fitting.changed(data=fitting.problem.data.on_host())
    found = Proposal(lead.first.copy(), *(np.zeros(count, t) for t in (bool, np.int32, float)))

    def of_row(k: int, effort: rounds.Effort | None) -> Any:
        own = lead._replace(**{name: getattr(lead, name)[k] for name in Lead._fields[:-2]})
        return _one(on_host.rows(k, lead.first), own, effort)

    def note(rows: Any, new: Proposal) -> None:
        found.point[rows], found.is_new[rows] = new.point, new.is_new
        found.nfev[rows], found.margin[rows] = found.nfev[rows] + new.nfev, new.margin

    if count <= PILOTS:
        doubts, plainer = np.full(count, math.inf), lead.first
    elif is_compiled:
        doubts, plainer = jax.device_get(_in_trace(runners.doubt, fitting, lead))
    else:
        doubts, plainer = map(np.array, zip(*(of_row(k, None) for k in range(count)), strict=True))
    is_moved = (plainer != lead.first).any(1) & np.isfinite(plainer).all(1)
    note(is_moved, Proposal(plainer[is_moved], True, 0, DEARER - 1))
    doubtful = np.argsort(-doubts, stable=True)[: np.sum(doubts > 1)]
    ranks = np.geomspace(1, max(len(doubtful) - PILOTS + 1, 1), PILOTS).astype(int) - 1
    pilots = doubtful[(ranks + np.arange(PILOTS))[: len(doubtful)]]
    for k in pilots:
        note(k, of_row(k, THOROUGH if doubts[k] > PLAINLY_WRONG else QUICK))
    # If no pilot gained, the pattern in the residuals is the model's fault and not the start's.
    rest = np.setdiff1d(doubtful, pilots)
    if not (len(rest) and found.is_new[pilots].any()):
        return found
    lead = lead._replace(known=found.point[pilots])
    if is_compiled and len(rest) > MOST_ON_HOST:
        lead = lead._replace(budget=np.where(np.isin(np.arange(count), rest), lead.budget, 0))
        note(rest, take(jax.device_get(_in_trace(runners.search, fitting, lead)), rest))
    else:
        for k in rest:
            note(k, of_row(k, QUICK))
    return found


def _traced(fitting: Fitting, starts: Any, given: np.ndarray, first: CurveFit) -> CurveFit:
    """The last fit is the only one that is returned, so that it alone has derivatives."""
    found: Proposal = _in_trace(runners.search, fitting, _lead(fitting, starts, given, first))

    def cost(params: Any, data: Data) -> Any:
        return jnp.sum(fitting.problem.misfit(params, *data).residuals ** 2) / 2

    old, new = (fitting.each(cost, points, True) for points in (first.x, found.point))
    is_new = found.is_new & jnp.isfinite(new) & ~(new > (DEARER + found.margin) * old)
    last = fitting.solve(jnp.where(is_new[..., None], found.point, starts))
    return dataclasses.replace(last, nfev=last.nfev + found.nfev + first.nfev, searched=True)


def _in_trace(program: Program, fitting: Fitting, lead: Lead) -> Any:
    """One of the `runners`, for a fit or for each of a batch."""
    problem = fitting.problem
    sides = parameters.sides(problem.bounds, lead.first)
    arrays = (tuple(problem.data), problem.f_scale, *sides, lead)

    def describe(params: Any, data: Any, f_scale: Any, lower: Any, upper: Any, lead: Lead) -> Any:
        data = Data(*data)
        values = evaluation.flat(problem.model, data.y.shape, params, data.x)
        return values, _case(data, f_scale, lower, upper, jnp), lead

    functions = (Function(describe),)
    if lead.first.ndim == 1:
        call = capture(functions, Options(), lead.first, arrays)
        search = compiled(program, call, problem.loss, THOROUGH)
        return search(lead.first, call.args, checked_limits(Limits()))
    own = [0 if side.ndim > 1 else None for side in sides]
    axes = (tuple(fitting.axes), None, *own, Lead(0, 0, 0, 0, None, None))
    options = Options(progress=problem.options.progress and program is runners.search)
    task = problem.task(lead.first)._replace(
        functions=functions, args=arrays, limits=Limits(), options=options
    )
    batching = engine.Batching(axes, mesh=fitting.batching.mesh)
    return engine.solve(task, batching, program, problem.loss, QUICK)
