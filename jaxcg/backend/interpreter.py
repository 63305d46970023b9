"""Runs a trace equation by equation, so that a caller can change what some of them do."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxcg.backend import cost

Apply = Callable[[Any, list[Any]], Sequence[Any]]  # from an equation and its operands


def evaluate(
    closed: core.ClosedJaxpr, inputs: Sequence[Any], apply: Apply, enters: bool = True
) -> list[Any]:
    """The outputs of a trace. If it `enters`, a jitted function's equations count as its own."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, core.Literal) else known[var]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if enters and is_plain_call(equation):
            outputs: Sequence[Any] = evaluate(equation.params["jaxpr"], operands, apply)
        else:
            outputs = apply(equation, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def rewriting(
    function: Callable[..., Any],
    is_wanted: Callable[[core.JaxprEqn], bool],
    replace: Callable[[core.JaxprEqn], list[core.JaxprEqn]],
) -> Callable[..., Any]:
    """`function` of arrays, with each equation that `is_wanted` replaced, at any depth."""

    def rewritten(value: Any) -> Any:
        """A jaxpr, or any parameter of an equation. It is the same object if nothing changes."""
        if type(value) is tuple:
            return tuple(map(rewritten, value))
        jaxpr = getattr(value, "jaxpr", value)
        if not isinstance(jaxpr, core.Jaxpr):
            return value
        if not any(is_wanted(equation) for equation, _ in cost.equations(jaxpr)):
            return value
        equations: list[core.JaxprEqn] = []
        for old in jaxpr.eqns:
            new = old.replace(params={name: rewritten(p) for name, p in old.params.items()})
            equations += replace(new) if is_wanted(old) else [new]
        changed = jaxpr.replace(eqns=equations)
        return changed if jaxpr is value else core.ClosedJaxpr(changed, value.consts)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = core.jaxpr_as_fun(rewritten(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def pruned(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """A trace without the equations that no output needs. One that holds arrays stays as it is."""
    if closed.consts:
        return closed
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), True)
    return core.ClosedJaxpr(jaxpr, ())


def bind(equation: core.JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """The outputs of an equation for these operands, with any `changes` to its parameters."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return list(outputs) if primitive.multiple_results else [outputs]


def is_plain_call(equation: core.JaxprEqn) -> bool:
    """Whether this calls a jitted function that says nothing of where its arrays lie."""
    if equation.primitive.name != "jit":
        return False
    placed = (*equation.params["in_shardings"], *equation.params["out_shardings"])
    return not any(isinstance(sharding, jax.sharding.Sharding) for sharding in placed)
