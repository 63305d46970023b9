"""Minimisation under constraints, for the driver: which solver serves, and what it reads."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.directions.method import Method
from jaxcg.inputs.box import Box
from jaxcg.inputs.limits import Limits, pad_limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Point, VectorOracle
from jaxcg.oracle.objective import Objective
from jaxcg.results.constrained import ConstrainedResult
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import (
    MOST_PADDED,
    Algorithm,
    Conditions,
    Problem,
    Recipe,
    count_of,
    padded,
)
from jaxcg.solvers.constrained.base import Constrained, Reading, Request, Rows
from jaxcg.solvers.constrained.lagrangian import Lagrangian
from jaxcg.solvers.constrained.sqp import SQP
from jaxcg.solvers.contract import End, Read
from jaxcg.solvers.interior import algorithm as interior
from jaxcg.solvers.minimiser import algorithm as minimiser
from jaxcg.solvers.minimiser.state import Plan
from jaxcg.tree import Vector

# SQP takes a tenth of the evaluations, but a step costs n^2 for each active row or bound. It serves
# up to FEW variables, and up to MANY if there is a row for every CROWDED of them: a penalty on so
# many rows converges slowly. Its Jacobian has at most this many entries.
FEW, MANY, CROWDED, MOST_ENTRIES = 256, 768, 8, 2**18
# A penalty is badly conditioned, so the default inner method stores a matrix up to this many
# variables, and this many pairs beyond.
MOST_DENSE, PAIRS = 512, 10
# The cost of a step grows so fast with the size that padding stops at the next multiple of this.
STRIDE = 128


@dataclasses.dataclass(frozen=True)
class ConstrainedMinimisation(Algorithm):
    """Its oracles are the objective and then each constraint, whose entries are called rows."""

    def seeks_sparsity(self, size: int) -> bool:
        return size > interior.FEW

    def whole(self, problem: Problem) -> tuple[Constrained, Read]:
        if sparse := _sparse(problem):
            limits = _completed(problem.limits, problem.x0, len(problem.x0))
            return sparse.solver(problem, limits, _eps(problem)), sparse.read
        options, x0, m = problem.call.bound_options(), problem.x0, _count(problem)
        dense = is_dense(options, len(x0), m)
        options = options._replace(method=_with_memory(options.method, len(x0)))
        plan = minimiser.make_plan(options, problem.space, x0, 0, _eps(problem))
        limits = _completed(problem.limits, x0, len(x0))
        solver = _solver(plan, x0, limits, m, dense, minimiser.blank_aux(problem.oracles[0]))
        return solver, _reader(problem)

    def stored(self, problem: Problem) -> Recipe | None:
        if _sparse(problem):
            return None
        options, x0, m = problem.call.options, problem.x0, _count(problem)
        n, dense, read = len(x0), is_dense(options, len(x0), m), _reader(problem)
        size = minimiser.size_for(options, n, _padded)
        rows = max(_padded(m), min(2 * size, STRIDE))
        zeros: Any = np.zeros(size, x0.dtype)
        each = np.zeros(rows, x0.dtype)
        jacobian = np.zeros((rows, size), x0.dtype) if dense else zeros
        return Recipe(
            _stored,
            (_eps(problem), options.precondition and problem.space, rows, dense),
            (tree.pad(x0, size), count_of(problem, n), _completed(problem.limits, x0, size)),
            Reading(
                None, zeros[0], zeros, None, Rows(each, each - np.inf, each + np.inf), jacobian
            ),
            lambda asked: read(
                Request(asked.x[:n], *(a if a is None else a[:m] for a in asked[1:]))
            ),
            n <= MOST_PADDED,
            minimiser.searching(options, _with_memory(options.method, size)),
        )

    def conditions(self, problem: Problem, end: End) -> Conditions:
        """The Lagrangian stays stationary, and the active rows stay active."""
        objective, n, multipliers = problem.oracles[0], len(end.x), end.own.multipliers
        rows, scale = end.own.point.rows, _scale(problem, end)
        # The rows that could not be met count too, so that their limits get no derivative but NaN.
        unmet = jnp.where(end.status == int(Status.INFEASIBLE), rows.excess, 0)
        is_low = (multipliers > 0) | (unmet < 0)
        is_active = (multipliers != 0) | (rows.lower == rows.upper) | (unmet != 0)

        def stationarity(z: Array) -> tuple[Array, Array, Any]:
            x, y = z[:n], z[n:]
            now, (values, pull) = objective.gradient(x), _pullback(problem, x)
            gap = jnp.where(is_active, values - jnp.where(is_low, *_limits(problem, x)), 0)
            of_rows = jnp.where(is_active, -gap, y / scale[n:] / scale[n:])
            residual = jnp.concatenate([now.jac - pull(jnp.where(is_active, y, 0)), of_rows])
            return residual, now.fun - tree.dot(y, gap), now.aux

        box, endless = problem.limits.bounds, jnp.full_like(multipliers, jnp.inf)
        if box is not None:
            sides = (jnp.broadcast_to(side, (n,)) for side in box)
            box = Box(*(jnp.concatenate(p) for p in zip(sides, (-endless, endless), strict=True)))
        z = jnp.concatenate([end.x, multipliers])
        found = Conditions(stationarity, z, "symmetric", _eps(problem), box, scale)
        return found._replace(is_sparse=self.seeks_sparsity(n))

    def at(self, end: End, z: Vector) -> End:
        return end._replace(x=z[: len(end.x)], own=end.own._replace(multipliers=z[len(end.x) :]))

    def report(self, problem: Problem, end: End) -> ConstrainedResult:
        found, xp = end.own, tree.library(end.x)
        rows, tally, shapes = found.point.rows, found.tally, _shapes(problem.oracles[1:])
        with np.errstate(all="ignore"):
            excess = abs(rows.values - rows.values.clip(rows.lower, rows.upper))
            excess = xp.where(xp.isnan(excess), np.inf, excess)
            worst = xp.argmax(xp.where(xp.isinf(excess), np.inf, excess / found.units))
        if tree.is_traced(end.jac):  # a zero, whose derivative is NaN after a failure
            excess += jnp.nan_to_num(end.jac - lax.stop_gradient(end.jac))[0]
        return ConstrainedResult(
            **minimiser.fields(problem, end, tally.nrestart, tally.nfallback),
            multipliers=_split(found.multipliers, shapes),
            violation=excess.max(),
            worst=worst.astype(np.int32),
        )


def is_dense(options: Options, n: int, m: int) -> bool:
    """Whether SQP serves n variables and m rows: unless they are many, or a method is chosen."""
    is_default = _is_default(options.method) and not (options.line_search or options.precondition)
    is_small = n <= FEW or n <= min(MANY, CROWDED * m)
    return is_default and is_small and n * m <= MOST_ENTRIES


def _sparse(problem: Problem) -> interior.Sparse | None:
    """The problem for the interior-point method, if that serves it."""
    (objective, *constraints), options, n = problem.oracles, problem.call.options, len(problem.x0)
    is_chosen = not _is_default(options.method) or options.line_search or options.precondition
    if is_chosen or n <= interior.FEW or not isinstance(objective, Objective):
        return None

    def rows(x: Array) -> Array:
        return _stack(problem, [oracle.values(x) for oracle in constraints])  # type: ignore[no-any-return]

    given = [oracle.returned(problem.start).warm for oracle in constraints]
    warm = None if given[0] is None else _stack(problem, list(map(jnp.ravel, given)))
    return interior.find(objective, rows, _limits(problem, problem.start), warm, problem.x0)


def _is_default(method: Method) -> bool:
    return method.rule == "auto" and method.memory is None and method.restart is None


def _with_memory(method: Method, n: int) -> Method:
    return Method(memory=n if n <= MOST_DENSE else PAIRS) if _is_default(method) else method


def _padded(n: int) -> int:
    return min(padded(n), -(-n // STRIDE) * STRIDE)


def _completed(limits: Limits, x0: Any, size: int) -> Limits:
    """With bounds and a gtol in every case, so that few solvers serve all."""
    gtol = np.asarray(-1, x0.dtype) if limits.gtol is None else limits.gtol
    return pad_limits(limits, x0, size, pins=True)._replace(gtol=gtol)


def _solver(
    plan: Plan, x0: Array, limits: Limits, m: int, dense: bool, aux: Any = None
) -> Constrained:
    limits = limits._replace(gtol=jnp.asarray(limits.gtol))
    x0, zeros, each = limits.bounds.clip(x0), jnp.zeros_like(x0), jnp.zeros(m, x0.dtype)
    jacobian = jnp.zeros((m, len(x0)), x0.dtype) if dense else zeros
    blank = Reading(zeros, zeros[0], zeros, aux, Rows(each, each, each), jacobian)
    common = (x0, limits, blank, plan.eps, plan.max_norm)
    return SQP(*common) if dense else Lagrangian(*common, plan)


def _stored(
    settings: tuple[float, Space | None, int, bool], call: Call, inputs: Any
) -> Constrained:
    (eps, space, rows, dense), (x0, n, limits) = settings, inputs
    plan = minimiser.make_plan(call.bound_options(), space or Space.flat(x0), x0, 0, eps)
    return _solver(dataclasses.replace(plan, size=n), x0, limits, rows, dense)


def _eps(problem: Problem) -> float:
    return float(max(oracle.eps for oracle in problem.oracles))


def _count(problem: Problem) -> int:
    """The number of rows. With no entries at all, one row is left open."""
    return max(sum(oracle.count for oracle in problem.oracles[1:]), 1)


def _shapes(constraints: Sequence[VectorOracle]) -> list[tuple[int, ...]]:
    return [oracle.types.shape for oracle in constraints]


def _split(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """One array for each constraint, from one entry for each row and perhaps some padding."""
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [rows[a:b].reshape(shape) for (a, b), shape in zip(edges, shapes, strict=True)]


def _stack(problem: Problem, parts: Sequence[Any], fill: float = 0) -> Any:
    """An array with a first axis for each constraint's rows, as one."""
    xp = tree.library(problem.x0)
    stacked = xp.concatenate(parts).astype(problem.space.dtype)
    return stacked if len(stacked) else xp.full((1, *stacked.shape[1:]), fill, stacked.dtype)


def _limits(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The lower and the upper limit of each row. They come with the values, at any `x`."""
    each, xp = [oracle.returned(x) for oracle in problem.oracles[1:]], tree.library(x)

    def side(name: str, fill: float) -> Any:
        full = [xp.broadcast_to(getattr(one, name), one.values.shape).ravel() for one in each]
        return _stack(problem, full, fill)

    return side("lower", -np.inf), side("upper", np.inf)


def _pullback(problem: Problem, x: Array) -> tuple[Array, Any]:
    """The rows, and the sum of their gradients with given weights."""
    constraints = problem.oracles[1:]
    values, pulls = zip(*(oracle.pullback(x) for oracle in constraints), strict=True)

    def pull(weights: Array) -> Array:
        shares = _split(weights, [(oracle.count,) for oracle in constraints])
        return sum(one(share) for one, share in zip(pulls, shares, strict=True))  # type: ignore[return-value]

    return _stack(problem, values), pull


def _reader(problem: Problem) -> Read:
    return functools.partial(_read, problem, _limits(problem, problem.start))


def _read(problem: Problem, limits: tuple[Array, Array], request: Request) -> Reading:
    objective, *constraints = problem.oracles
    point: Point = objective.gradient(request.x)
    if request.multipliers is None:
        values, rows = zip(*(oracle.gradients(request.x) for oracle in constraints), strict=True)
        return Reading(*point, Rows(_stack(problem, values), *limits), _stack(problem, rows))
    stacked, pull = _pullback(problem, request.x)
    with np.errstate(all="ignore"):
        weights = request.multipliers + request.shift(Rows(stacked, *limits))
        return Reading(*point, Rows(stacked, *limits), pull(weights))


def _scale(problem: Problem, end: End) -> Array:
    """The units of x and of the multipliers in which the optimality conditions are balanced."""
    eps, size = _eps(problem), end.own.size
    change = jnp.maximum(tree.max_norm(size * end.jac), abs(end.fun) * eps)
    root = jnp.sqrt(jnp.where(change > 0, change, 1))
    return jnp.concatenate([jnp.where(size > 0, size, 1) / root, root / end.own.units])
