"""Forward derivatives in which zero times anything is zero.

Where a value is finite only as a limit, as is ``1 / (1 + exp(z))`` once exp(z) overflows, or
``(x / e) ** n`` at x = 0, the chain rule multiplies zero by infinity. The NaN then spreads even to
variables that the term does not depend on. A derivative that is truly infinite stays so.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxcg.backend import interpreter


def jvp(function: Callable[[Array], Array], x: Array, tangent: Array) -> tuple[Array, Array]:
    """Like `jax.jvp`. What happens inside loops and branches stays as it is."""
    nested = jax.make_jaxpr(lambda x, v: jax.jvp(function, (x,), (v,)))(x, tangent)
    flat = jax.make_jaxpr(lambda *given: interpreter.evaluate(nested, given, interpreter.bind))
    closed = flat(x, tangent)
    primal = _ancestors(closed.jaxpr, closed.jaxpr.outvars[0])

    def apply(equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
        outputs, name = interpreter.bind(equation, operands), equation.primitive.name
        if name not in ("mul", "div") or equation.outvars[0] in primal:
            return outputs
        if any(isinstance(atom, core.Literal) for atom in equation.invars):
            return outputs
        if not jnp.issubdtype(outputs[0].dtype, jnp.floating):
            return outputs
        # A derivative overflows a little before its value does, so nearly zero must do as well.
        small = float(jnp.finfo(outputs[0].dtype).tiny) ** 0.5
        first, second = map(jnp.abs, operands)
        vanishes = lax.bitwise_or(
            first < small, second < small if name == "mul" else second > 1 / small
        )
        return [jnp.where(vanishes & ~jnp.isfinite(outputs[0]), 0, outputs[0])]

    value, derivative = interpreter.evaluate(closed, [x, tangent], apply)
    return value, derivative


def _ancestors(jaxpr: core.Jaxpr, output: Any) -> set[Any]:
    found = {output} if isinstance(output, core.Var) else set()
    for equation in reversed(jaxpr.eqns):
        if not found.isdisjoint(equation.outvars):
            found.update(atom for atom in equation.invars if isinstance(atom, core.Var))
    return found
