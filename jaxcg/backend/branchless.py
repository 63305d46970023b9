"""`jax.vmap` that leaves shared data shared in a branch.

Where members disagree on a condition, JAX gives each its own copy of all that the branches read.
That multiplies a large matrix by the size of the batch, and fails for one split over a mesh.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxcg.backend import internals, interpreter


def selecting(function: Callable[..., Any], always: bool = False) -> Callable[..., Any]:
    """`function`, which runs every branch and selects: where members disagree, or `always`."""

    def selected(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        outputs = _evaluate(closed, jax.tree.leaves(args), always)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return selected


def _evaluate(closed: core.ClosedJaxpr, inputs: list[Any], always: bool) -> list[Any]:
    return interpreter.evaluate(closed, inputs, functools.partial(_apply, always))


def _apply(always: bool, equation: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    # A choice between platforms is made by the compiler, and the others' branches may not lower.
    is_choice = name == "cond" and not params.get("branches_platforms")
    if not (is_choice and (always or internals.is_mapped(operands[0]))):
        return interpreter.bind(equation, operands)
    index, *rest = operands
    chosen, *others = (_evaluate(branch, rest, always) for branch in params["branches"])
    for k, outputs in enumerate(others, 1):
        is_taken = lax.eq(index, jnp.full_like(index, k))
        chosen = [jnp.where(is_taken, new, old) for new, old in zip(outputs, chosen, strict=True)]
    return chosen
