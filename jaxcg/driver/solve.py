"""From a `Task` to its result. This is the one place that chooses how a solve runs.

whole     under a transformation, or if it is large: the solver is compiled with the functions.
linked    a small plain call: the functions are compiled in a loop that calls a stored solver.
stepwise  Python runs the loop around a stored solver: for a callback, or what JAX cannot trace.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.backend.native import runtime
from jaxcg.driver import observers, stepwise, whole
from jaxcg.driver.derivatives import implicit
from jaxcg.driver.stored import Stored
from jaxcg.driver.task import Task, checked_limits, compiled, jitted, traced_problem
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import check_jit
from jaxcg.inputs.space import Space, on_host
from jaxcg.oracle import fidelity, padding, sparsity
from jaxcg.oracle.capture import Call, UntraceableError
from jaxcg.oracle.capture import capture as capture_functions
from jaxcg.solvers import contract
from jaxcg.solvers.algorithm import Algorithm, Problem
from jaxcg.solvers.contract import End, Read, Solver

# A step from Python costs some 30 microseconds, so a whole compilation is earned after this many.
# They are counted rather than timed, so that a script gives the same numbers on every run.
EARNED = 20_000
# The rest of a stepwise call costs as much as this many steps.
STEPS_PER_CALL = 32


def solve(task: Task) -> Any:
    """The result, with the derivatives that a transformation may ask for."""
    task = as_written(task)
    return run(task, capture(task))


def as_written(task: Task) -> Task:
    """`task`, in which a function refuses tracers if Python must run it to mean the same."""
    check_jit(task.jit)
    if not task.is_plain:
        return task
    x0, args, bounds, is_differenced = task.x0, task.args, task.limits.bounds, bool(task.steps)
    for k, function in enumerate(task.functions):
        fun = fidelity.as_written(
            function.fun, x0, args, bounds, is_differenced and not function.jac
        )
        if fun is not function.fun:
            functions = (*task.functions[:k], function._replace(fun=fun), *task.functions[k + 1 :])
            task = task._replace(functions=functions)
    return task


def capture(task: Task) -> Call | None:
    """The functions as they are now. None if this plain call must run any of them in Python.

    Any error that they raise on a tracer leads there. One of their own then comes up again.
    """
    is_plain, options = task.is_plain, task.options
    if is_plain and callable(options.callback):
        options = options._replace(callback=None)
    try:
        return capture_functions(
            task.functions, options, task.x0, task.args, optional=is_plain, as_given=True
        )
    except UntraceableError:
        return None


def run(task: Task, call: Call | None) -> Any:
    """`solve`, with the functions from `capture`. Each line adds to the time of a small one."""
    if call is None:
        return stepwise.in_python(task)
    algorithm, x0, limits = task.algorithm, task.x0, checked_limits(task.limits, task.x0)
    if algorithm.seeks_sparsity(sum(map(np.size, jax.tree.leaves(x0)))):
        call = sparsity.pinned(call, x0, algorithm.can_use)
    if not task.is_plain:
        return compiled(in_one_program, call, algorithm, None)(x0, call.args, limits)
    if not (call.functions[0].is_scalar or call.pins.key):
        call = _padded(task, call)
    ways, operands = call.kept(_Ways, algorithm), (x0, call.args, limits)
    if task.jit is None and task.options.callback is None and (way := ways.choose(operands)):
        return way(*operands)
    leaves = jax.tree.leaves(operands)
    with xla.beside(leaves):
        found = None if xla.is_spread(leaves) else stepwise.traced(task, call, limits)
    if found is not None:
        ways.owe(operands, int(found.nfev) + STEPS_PER_CALL)
        return xla.hand_back(found, leaves)
    return run(whole_task := task._replace(jit=True), capture(whole_task))


def _padded(task: Task, call: Call) -> Call:
    """`call` with its data padded, if that lets it share a program with other lengths."""
    if xla.is_spread(jax.tree.leaves((task.x0, call.args))):
        return call
    space = Space.flat(on_host(task.x0))
    most = task.algorithm.most_points(space.size)
    return padding.pad(call, space, most) if most else call


class UnlinkedError(Exception):
    """A plain call cannot be linked. Its argument says whether a stored solver suits it even so."""


class _Ways:
    """The programs for the plain calls of some functions, by the types of their operands."""

    def __init__(self, call: Call, algorithm: Algorithm) -> None:
        self._whole = compiled(in_one_program, call, algorithm, None)
        self._linked = {links: jitted(call, _linked, algorithm, links) for links in (False, True)}
        self._chosen: dict[Hashable, Callable[..., Any]] = {}
        self._owed: dict[Hashable, int] = {}  # the steps that were made from Python instead

    def choose(self, operands: tuple[Any, ...]) -> Callable[..., Any] | None:
        """The function of such operands. None if they are to be solved stepwise."""
        if jax.config.jax_disable_jit or jax.debug_nans.value:  # the user is looking for a fault
            return None
        key = self._key(operands)
        if key not in self._chosen and self._owed.get(key, EARNED) >= EARNED:
            way = self._whole.tuned(operands) if key in self._owed else self._first(operands)
            if way is None:
                self._owed[key] = 0
            else:
                self._chosen[key] = way
        return self._chosen.get(key)

    def owe(self, operands: tuple[Any, ...], steps: int) -> None:
        """Note steps that were made from Python for want of a program."""
        if (key := self._key(operands)) in self._owed:
            self._owed[key] += steps

    def _key(self, operands: tuple[Any, ...]) -> Hashable:
        return self._whole.signature(operands), jax.enable_x64.value

    def _first(self, operands: tuple[Any, ...]) -> Callable[..., Any] | None:
        leaves = jax.tree.leaves(operands)
        if xla.is_spread(leaves):
            return self._whole.tuned(operands)  # type: ignore[no-any-return]
        linked = self._linked[can_link(leaves)]
        try:
            return whole.as_one_call(linked, operands)
        except UnlinkedError as error:
            return None if error.args[0] else self._whole.tuned(operands)


def in_one_program(
    call: Call, x0: Any, limits: Limits, algorithm: Algorithm, lanes: int | None
) -> Any:
    """A whole solve with its derivatives: a `Program`. Mapped, its members share so many lanes."""
    with tree.mesh_of(x0):
        problem = traced_problem(call, x0, limits, algorithm.space)
        end = implicit.opaque(lambda: loop(algorithm, problem, *algorithm.whole(problem), lanes))
        moving = implicit.differentiable(algorithm.conditions(problem, end), end)
        end = algorithm.at(end, moving.z)._replace(aux=moving.aux, jac=moving.jac)
        end = end if moving.value is None else end._replace(fun=moving.value)
        return stepwise.report(algorithm, problem, end)


def _linked(call: Call, x0: Any, limits: Limits, algorithm: Algorithm, links: bool) -> Any:
    """A `Program` that calls the stored solver, if the device `links` to that."""
    problem = traced_problem(call, x0, limits, Space.flat)
    return stepwise.report(algorithm, problem, linked_loop(algorithm, problem, links))


def can_link(operands: Any) -> bool:
    """Whether a program of these can call a stored solver."""
    return runtime.is_on() and xla.platform(jax.tree.leaves(operands)) == "cpu"


def linked_loop(algorithm: Algorithm, problem: Problem, links: bool) -> End:
    """`loop` around the stored solver. It raises `UnlinkedError` if there is none to call."""
    options = problem.call.options
    if options.precondition or callable(options.method.rule):
        raise UnlinkedError(False)  # its solver would be compiled in any case
    recipe = algorithm.stored(problem)
    if not (recipe and recipe.is_small):
        raise UnlinkedError(False)
    if not (links and (solver := Stored(recipe, problem)).is_native):
        raise UnlinkedError(True)
    return loop(algorithm, problem, solver, recipe.read, 1)


def loop(
    algorithm: Algorithm, problem: Problem, solver: Solver, read: Read, lanes: int | None
) -> End:
    """The end of an observed solve inside a trace. It has no derivative."""
    solver = observers.observed(solver, algorithm, problem)
    if problem.call.options.progress:  # a bar follows the members of a batch in step
        end = solver.finish(contract.run(solver.stages(read), solver.begin()))
    else:
        end = whole.solve(solver, read, lanes)
    return algorithm.conclude(problem, end)
