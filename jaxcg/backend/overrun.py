"""Keeps XLA's programs for a CPU from reading outside their arrays.

With AVX-512, a `pad` that XLA fuses with the arithmetic before it can lose the mask of a load, and
read as far outside the array as the padding is long. The gradient of long, overlapping slices has
such pads. A pad of an array that is stored keeps its mask.
"""

from collections.abc import Callable
from typing import Any

from jax import lax
from jax.extend import core

from jaxcg.backend import cost, interpreter

# A read this far outside stays within the alignment of the array, and a store would cost a pass.
HARMLESS = 2


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which stores what it pads far."""
    return interpreter.rewriting(function, _pads_far, _stored_first)


def _pads_far(equation: core.JaxprEqn) -> bool:
    if equation.primitive is not lax.pad_p:
        return False
    sides = zip(equation.params["padding_config"], cost.shape(equation.outvars[0]), strict=True)
    return any(max(low, high) > HARMLESS for (low, high, _), n in [*sides][-1:] if n >= 16)


def _stored_first(pad: core.JaxprEqn) -> list[core.JaxprEqn]:
    operand, filler = pad.invars
    stored = core.Var(operand.aval)
    return [
        pad.replace([operand], [stored], lax.optimization_barrier_p, {}),
        pad.replace([stored, filler]),
    ]
