"""Minimisation within bounds, for the driver."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree
from jaxcg.directions import auto
from jaxcg.directions.method import Method, build
from jaxcg.inputs.limits import pad_limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import Space
from jaxcg.oracle.capture import Call
from jaxcg.oracle.function import Point
from jaxcg.results.minimum import Result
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
from jaxcg.solvers.contract import End, Read
from jaxcg.solvers.minimiser.solver import Minimiser
from jaxcg.solvers.minimiser.state import Plan
from jaxcg.tree import Vector

# The pairs that the default stores are rounded up to one of these, so that few solvers serve all.
PAIRS = (0, 5, 10, 20, 40)


@dataclasses.dataclass(frozen=True)
class Minimisation(Algorithm):
    """Its one oracle is the objective."""

    def space(self, x0: Any) -> Space:
        return Space.of(x0)

    def whole(self, problem: Problem) -> tuple[Minimiser, Read]:
        (objective,), x0 = problem.oracles, problem.x0
        options = problem.call.bound_options()
        plan = make_plan(options, problem.space, x0, objective.cost, objective.eps)
        return Minimiser(plan, problem.limits, x0, blank_aux(objective)), objective.gradient

    def stored(self, problem: Problem) -> Recipe:
        (objective,), options, x0 = problem.oracles, problem.call.options, problem.x0
        n, size = len(x0), size_for(options, len(x0), padded)
        method = _with_memory(options.method, n, size, objective.cost, x0.dtype.itemsize)
        zeros = np.zeros(size, x0.dtype)
        return Recipe(
            _stored,
            (objective.eps, options.precondition and problem.space),
            (tree.pad(x0, size), count_of(problem, n), pad_limits(problem.limits, x0, size)),
            Point(zeros, zeros[0], zeros, None),
            lambda x: objective.gradient(x[:n]),
            n <= MOST_PADDED,
            searching(options, method),
        )

    def conditions(self, problem: Problem, end: End) -> Conditions:
        (objective,), limits = problem.oracles, problem.limits

        def stationarity(x: Vector) -> tuple[Vector, Any, Any]:
            point = objective.gradient(x)
            return point.jac, point.fun, point.aux

        return Conditions(
            stationarity, end.x, "positive", objective.eps, limits.bounds, gtol=limits.gtol,
            precondition=_preconditioner(problem.call.bound_options(), problem.space),
            value=objective.alone and objective.value,
        )  # fmt: skip

    def report(self, problem: Problem, end: End) -> Result:
        has_gtol = problem.limits.gtol is not None
        is_flat = any(getattr(oracle, "is_flat", False) for oracle in problem.oracles)
        if is_flat and not has_gtol and end.status == Status.CONVERGED:  # differences on a plateau
            end = end._replace(status=np.int32(Status.STALLED))  # type: ignore[arg-type]
        nrestart, nfallback, flags, cause = end.own
        if flags is not None:
            flags = jax.tree.map(
                lambda a, x: a if a.shape == x.shape else a[: len(x)], flags, end.x
            )
            flags = jax.tree.map(lambda a, x: a.astype(x.dtype), flags, end.x)
            flags = jax.tree.map(lambda a: a != 0, problem.space.unpack(flags))
        common = fields(problem, end, nrestart, nfallback)
        return Result(**common, undetermined=flags, _cause=cause, _has_gtol=has_gtol)


def fields(problem: Problem, end: End, nrestart: Any, nfallback: Any) -> dict[str, Any]:
    """Those that every `Result` has."""
    space, common = problem.space, ("fun", "grad_norm", "status", "nit", "nfev", "aux", "history")
    return {name: getattr(end, name) for name in common} | {
        "x": space.unpack(end.x),
        "jac": space.unpack(end.jac, conjugate=True),
        "nrestart": nrestart,
        "nfallback": nfallback,
        "active": problem.active(end.x),
        "_njev": end.njev,
    }


def blank_aux(objective: Any) -> Any:
    """Zeros shaped like the aux of an objective inside a trace."""
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), objective.aux_types)


def size_for(options: Options, n: int, padded: Callable[[int], int]) -> int:
    """A preconditioner knows no padding, and Beale's method restarts every n steps."""
    return n if options.precondition or options.method.rule == "beale" else padded(n)


def searching(options: Options, method: Method) -> Options:
    """Of checked `options`, those that a stored solver reads, with this `method`."""
    return Options(method, options.line_search, float(options.norm), options.precondition)


def make_plan(options: Options, space: Space, x: Vector, cost: float, eps: float) -> Plan:
    """The plan for bound options, points like `x`, and an objective of this cost and rounding."""
    method: Method = options.method
    engine, own_search = build(method, x, cost, options.precondition is not None)
    return Plan(
        engine=engine,
        line_search=options.line_search or own_search,
        rescales=method.rule == "auto" and options.precondition is None,
        lenient=method.rule == "auto" and options.line_search is None,
        max_norm=options.norm == math.inf,
        eps=eps,
        size=tree.size(x),
        precondition=_preconditioner(options, space),
    )


def _preconditioner(options: Options, space: Space) -> Callable[[Vector, Vector], Vector] | None:
    return options.precondition and functools.partial(_precondition, options.precondition, space)


def _precondition(function: Callable[..., Any], space: Space, x: Vector, g: Vector) -> Vector:
    returned = function(space.unpack(x), space.unpack(g))
    space.check(returned, "What precondition returns")
    z = space.pack(returned)
    # Where it is not positive definite, or not finite, do without it.
    gz = tree.dot(g, z)
    return tree.where((gz > 0) & jnp.isfinite(gz), z, g)


def _with_memory(method: Method, n: int, size: int, cost: float, itemsize: int) -> Method:
    """`method`, with the memory that it would choose for the n live variables."""
    if method.rule != "auto" or method.restart is not None:
        return method
    memory = method.memory
    if memory is None:
        memory = auto.default_memory(n, cost, itemsize)
        if memory < n <= MOST_PADDED:
            memory = next(pairs for pairs in PAIRS if pairs >= memory)
    return Method(memory=size if memory >= n else memory)


def _stored(settings: tuple[float, Space | None], call: Call, inputs: Any) -> Minimiser:
    (eps, space), (x0, n, limits) = settings, inputs
    plan = make_plan(call.bound_options(), space or Space.flat(x0), x0, 0, eps)
    return Minimiser(dataclasses.replace(plan, size=n), limits, x0)
