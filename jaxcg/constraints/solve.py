"""One solve with constraints, whole or stepwise."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcg.backend import xla
from jaxcg.constraints import joined, plain, untraced
from jaxcg.constraints.traced import solve_whole
from jaxcg.inputs import call, scipy_style
from jaxcg.inputs import constraints as forms
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check
from jaxcg.inputs.space import Space, on_host
from jaxcg.minimising import traced
from jaxcg.minimising.solve import gains_stepwise
from jaxcg.oracle import fidelity
from jaxcg.oracle.capture import UntraceableError
from jaxcg.results.minimum import Result


def solve(
    fun: Callable[..., Any],
    options: Options,
    x0: Any,
    args: Any,
    limits: Limits,
    constraints: Any,
    jit: bool | None,
) -> Result:
    """`minimize` with constraints in any form, for a checked start and limits."""
    constraints, checked = forms.gather(constraints), check(options)
    constraints = [
        dataclasses.replace(one, fun=fidelity.as_written(one.fun, x0, args, limits.bounds, jit))
        for one in constraints
    ]
    is_plain = not jit and xla.is_outermost()
    # A plain call runs its callback as it is, which suits one written for JAX and any other.
    callback = checked.callback if is_plain and not checked.precondition else None
    if callback:
        checked = checked._replace(callback=scipy_style.in_python(callback))
        options = options._replace(callback=None)
    try:
        now = call.capture(fun, options, x0, args, always=True, optional=is_plain, as_given=True)
        now, captured = joined.capture(now, constraints, x0, args, optional=is_plain, as_given=True)
    except UntraceableError:
        now = None
    if now is None:
        return untraced.solve(fun, checked, x0, args, limits, constraints)

    def in_steps() -> tuple[Result, int] | None:
        start = on_host(x0)
        space = Space.flat(start)
        if checked.precondition:  # it is compiled with its solver in any case
            return None
        reader = plain.reader(now, captured, space)
        if jit is None and not (callback or gains_stepwise(checked, space)):
            return None
        return plain.solve(traced.source(now, space), reader, checked, space.pack(start), limits)

    if callback and (found := in_steps()):
        return xla.hand_back(found[0], (x0, now.args))  # type: ignore[no-any-return]
    result: Result = call.run(
        solve_whole, now, x0, limits, None, captured, jit=jit, in_steps=in_steps
    )
    return result
