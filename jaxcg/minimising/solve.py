"""One solve without constraints, whole or stepwise."""

from collections.abc import Callable
from typing import Any

from jaxcg import tree
from jaxcg.backend import xla
from jaxcg.driver import stepwise, whole
from jaxcg.driver.derivatives import implicit
from jaxcg.inputs import call
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check
from jaxcg.inputs.problem import prepare
from jaxcg.inputs.space import Space, on_host
from jaxcg.minimising import plain, traced
from jaxcg.results.minimum import Result

# Each step of a stepwise solve copies the history. Up to this many entries that costs little.
MOST_HISTORY = 2**15


def solve(
    fun: Callable[..., Any], options: Options, x0: Any, args: Any, limits: Limits, jit: bool | None
) -> Result:
    """`minimize` of functions that JAX can trace, for a checked start and limits."""
    return run(call.capture(fun, options, x0, args, as_given=True), options, x0, args, limits, jit)


def run(
    now: call.Call,
    options: Options,
    x0: Any,
    args: Any,
    limits: Limits,
    jit: bool | None,
) -> Result:
    """`solve`, with the functions captured. A callback not among them is called as it is."""
    callback = None if now.options.callback else options.callback

    def in_steps() -> tuple[Result, int] | None:
        checked, start = check(options), on_host(x0)
        space = Space.flat(start)
        if jit is None and not (callback or gains_stepwise(checked, space)):
            return None
        source = traced.source(now, space)
        run = plain.start(source, checked, space.pack(start), args, limits)
        checked = checked._replace(callback=callback or traced.callback(now))
        return plain.complete(run, source, checked, may_compile=jit is None), run.steps

    if callback and (found := in_steps()):
        return xla.hand_back(found[0], (x0, now.args))  # type: ignore[no-any-return]
    result: Result = call.run(solve_whole, now, x0, limits, None, jit=jit, in_steps=in_steps)
    return result


def gains_stepwise(options: Options, space: Space) -> bool:
    """A preconditioner is compiled with its solver in any case, and large arrays are copied."""
    small = space.size <= stepwise.MOST_PADDED and options.history * space.size <= MOST_HISTORY
    return small and options.precondition is None


def solve_whole(
    fun: Any, options: Options, x0: Any, args: tuple[Any, ...], limits: Limits, lanes: int | None
) -> Result:
    """One solve as one program, with its derivatives: a `call.Driver`."""
    with tree.mesh_of(x0):
        problem = prepare(fun, options, x0, args, limits)

        def run() -> Result:
            return whole.solve(problem.solver(), problem.evaluate, lanes, options.progress)  # type: ignore[no-any-return]

        return implicit.attach(problem, implicit.opaque(run))
