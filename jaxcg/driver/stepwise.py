"""A solve whose loop runs in Python, around a stored solver. All of it is in NumPy's arrays."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.driver import observers, unstored
from jaxcg.driver.stored import Stored
from jaxcg.driver.task import Task
from jaxcg.inputs.bounds import exact_bounds, flat_bounds
from jaxcg.inputs.callbacks import InPython
from jaxcg.inputs.limits import Limits, check_limits, fill_limits
from jaxcg.inputs.options import Options, check
from jaxcg.inputs.space import Space, in_float64, on_host
from jaxcg.oracle import python
from jaxcg.oracle.capture import Call, UntraceableError, capture
from jaxcg.oracle.compiled import Compiled
from jaxcg.oracle.differences import EPS, Steps
from jaxcg.oracle.function import Function
from jaxcg.oracle.python import Site
from jaxcg.results.status import Status
from jaxcg.solvers import contract
from jaxcg.solvers.algorithm import Algorithm, Problem
from jaxcg.solvers.contract import End, Progress, Solver


def traced(task: Task, call: Call, limits: Limits) -> Any:
    """The result for captured functions and checked limits. None if no stored solver serves."""
    start = on_host(task.x0)
    space = Space.flat(start)
    oracles = [Compiled(call, function, space) for function in call.functions]
    problem = problem_of(task, space, space.pack(start), jax.device_get(limits), oracles)
    own = functools.partial(unstored.find, call, task.algorithm, task.x0, limits)
    end = loop(task.algorithm, problem, own if task.algorithm.seeks_sparsity(space.size) else None)
    return end and report(task.algorithm, problem, end)


def in_python(task: Task) -> Any:
    """The result in float64. Each function that JAX can trace still gets its exact derivatives."""
    with (task.steps or Steps()).with_workers() as steps:
        site = site_of(task._replace(steps=steps))
        oracles = [_oracle(function, site, len(task.functions) > 1) for function in task.functions]
        return from_site(task, site, oracles)


def site_of(task: Task) -> Site:
    """Where Python calls the functions of `task`."""
    space, x0 = in_float64(task.x0)
    box = flat_bounds(exact_bounds(task.limits.bounds, space), space)
    maxfev = check_limits(task.limits).maxfev
    return Site(space, box.clip(x0), task.args, box, maxfev, task.steps or Steps())


def from_site(task: Task, site: Site, oracles: Sequence[Any]) -> Any:
    """`in_python`, with the oracles made."""
    limits = check_limits(task.limits)._replace(bounds=exact_bounds(task.limits.bounds, site.space))
    problem = problem_of(task, site.space, site.x0, limits, oracles)
    if (end := loop(task.algorithm, problem)) is None:
        raise ValueError(
            "JAX cannot trace the function, and a solver that forms no Jacobian, such as 'cg', "
            "needs its products with that. Write it with jax.numpy, or pass solver='direct'."
        )
    is_differenced = isinstance(oracles[0], python.Objective) and oracles[0].is_differenced
    if is_differenced and end.status != Status.NON_FINITE_START:  # none is taken across a fixed one
        end = end._replace(jac=np.where(site.box.lower == site.box.upper, np.nan, end.jac))
    result = report(task.algorithm, problem, end)
    remark = _remark(task.functions, oracles)
    if (eps := max(oracle.eps for oracle in oracles)) > EPS:
        remark += (
            f"\nThe values have noise of up to {eps:.0e} of their size, which limits the answer."
        )
    return dataclasses.replace(result, _remark=remark)


def _oracle(function: Function, site: Site, may_trace: bool) -> Any:
    try:
        if may_trace:
            with jax.enable_x64(True):
                x0 = site.space.unpack(site.x0)
                call = capture((function,), Options(), x0, site.args, optional=True, as_given=True)
                return Compiled(call, call.functions[0], site.space)
    except UntraceableError:
        pass
    return python.oracle(function, site)


def _remark(functions: Sequence[Function], oracles: Sequence[Any]) -> str:
    if len(functions) == 1:
        source = "finite differences" if oracles[0].is_differenced else "its own gradient"
        return f"Used {source}, in float64: the function ran in Python, not traced by JAX."
    pairs = zip(functions, oracles, strict=True)
    names = ", ".join(f.name for f, oracle in pairs if not isinstance(oracle, Compiled))
    return f"JAX could not trace {names}, so the solve ran in Python, in float64."


def problem_of(
    task: Task, space: Space, x0: np.ndarray, limits: Limits, oracles: Sequence[Any]
) -> Problem:
    """The problem on the host, for checked limits. Python calls its callback."""
    options, data = check(task.options), ()
    callback = options.callback and InPython(options.callback)
    if options.precondition or callable(options.method.rule):  # these are compiled with the solver
        args, alone = task.args if options.precondition else (), options._replace(callback=None)
        with jax.enable_x64(space.dtype == np.float64):
            _, options, data, *_ = capture((), alone, space.unpack(x0), args)
    call = Call(task.functions, options._replace(callback=callback), jax.device_get(data))
    return Problem(space, x0, fill_limits(limits, x0, space), tuple(oracles), call)


def loop(
    algorithm: Algorithm, problem: Problem, own: Callable[[], Solver | None] | None = None
) -> End | None:
    """The end of an observed solve. None if the algorithm is matrix-free.

    If `own` finds a solver that takes its own readings, that serves in place of the stored one.
    """
    if (recipe := algorithm.stored(problem)) is None:
        return None
    is_metered = isinstance(problem.oracles[0], python.Objective)
    if solver := own and own():
        recipe = recipe._replace(read=lambda _: None)
    solver = solver or (_Metered if is_metered else Stored)(recipe, problem)
    watched = observers.observed(solver, algorithm, problem)
    end = algorithm.conclude(problem, watched.finish(contract.step_through(watched, recipe.read)))
    scalars = ("fun", "grad_norm", "status", "nit", "nfev")
    return end._replace(**{name: getattr(end, name)[()] for name in scalars})


def report(algorithm: Algorithm, problem: Problem, end: End) -> Any:
    """The user's result, on the host or inside a trace."""
    history = observers.unpacked(end.history, problem.space)
    return algorithm.report(problem, end._replace(history=history))


class _Metered(Stored):
    """Its evaluations are the calls of an objective in Python, those for differences included."""

    def progress(self, state: Any) -> Progress:
        return super().progress(state)._replace(nfev=np.int32(self._problem.oracles[0].calls))  # type: ignore[arg-type]

    def finish(self, state: Any) -> End:
        end, objective = super().finish(state), self._problem.oracles[0]
        is_spent = objective.is_spent or objective.calls >= self._problem.limits.maxfev
        is_cut = is_spent and end.status not in (Status.CONVERGED, Status.TARGET_REACHED)
        counts: Any = np.int32(
            [Status.MAX_EVALUATIONS if is_cut else end.status, objective.calls, objective.njev]
        )
        return end._replace(status=counts[0], nfev=counts[1], njev=counts[2])


def oracles_at(task: Task, x: Any) -> tuple[Site, list[Any]]:
    """The oracles of `in_python`, for Python to ask at `x` after the solve."""
    site = site_of(task._replace(x0=x, steps=task.steps and task.steps._replace(workers=None)))
    return site, [_oracle(function, site, k > 0) for k, function in enumerate(task.functions)]


def oracle_at(task: Task, call: Call | None, x: Any) -> tuple[Any, np.ndarray]:
    """The oracle of the first function, for Python to ask at `x`, and that as a flat vector."""
    if call is None:
        site, (oracle,) = oracles_at(task._replace(functions=task.functions[:1]), x)
        return oracle, site.x0
    space = Space.flat(x := on_host(x))
    return Compiled(call, call.functions[0], space), space.pack(x)
