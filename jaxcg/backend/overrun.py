"""Keeps XLA's programs for a CPU from reading outside their arrays.

With AVX-512, a `pad` that XLA fuses with the arithmetic before it can lose the mask of a load, and
read as far outside the array as the padding is long. The gradient of long, overlapping slices has
such pads. A pad of an array that is stored keeps its mask.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxcg.backend import cost

# A read this far outside stays within the alignment of the array, and a store would cost a pass.
HARMLESS = 2


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which stores what it pads far."""

    def safe(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return functools.wraps(function)(safe)


def _pads_far(equation: Any) -> bool:
    if equation.primitive is not lax.pad_p:
        return False
    sides = zip(equation.params["padding_config"], equation.outvars[0].aval.shape, strict=True)
    return any(max(low, high) > HARMLESS for (low, high, _), n in [*sides][-1:] if n >= 16)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation. It is the same object if it has no such pad."""
    if type(value) is tuple:
        return tuple(map(_rewritten, value))
    jaxpr = getattr(value, "jaxpr", value)
    if not isinstance(jaxpr, core.Jaxpr) or not any(_pads_far(e) for e, _ in cost.equations(jaxpr)):
        return value
    equations = []
    for equation in jaxpr.eqns:
        if _pads_far(equation):
            operand, filler = equation.invars
            stored = core.Var(operand.aval)
            barrier: Any = {"primitive": lax.optimization_barrier_p, "params": {}}
            equations.append(equation.replace(invars=[operand], outvars=[stored], **barrier))
            equations.append(equation.replace(invars=[stored, filler]))
        else:
            params = {name: _rewritten(param) for name, param in equation.params.items()}
            equations.append(equation.replace(params=params))
    new = jaxpr.replace(eqns=equations)
    return new if jaxpr is value else core.ClosedJaxpr(new, value.consts)
