"""An estimate of what a traced function costs, from its shapes alone."""

import math
from collections.abc import Iterator

import numpy as np
from jax.extend import core

from jaxcg.backend import internals

# Our own primitives: a whole solve, and the call of a `native.function.Function`.
SOLVE, NATIVE_CALL = "jaxcg_solve", "jaxcg_call"
# Weights are in additions of one entry.
_WEIGHTS = {
    **dict.fromkeys(["div", "sqrt", "rsqrt", "gather", "dynamic_slice", "cumsum"], 4),
    **dict.fromkeys(["exp", "exp2", "expm1", "tanh", "logistic", "erf", "scatter-add"], 10),
    **dict.fromkeys(["log", "log1p", "sin", "cos", "tan", "atan", "atan2", "pow"], 30),
    **dict.fromkeys(["fft", "sort", "lgamma", "digamma", "triangular_solve"], 50),
    **dict.fromkeys(["cholesky", "lu", "qr", "eigh", "svd"], 200),
    **dict.fromkeys(["broadcast_in_dim", "reshape", "squeeze", "slice", "convert_element_type"], 0),
}
# A while loop's length is unknown until it runs.
_ASSUMED_TRIPS = 20
# An objective that cannot be inspected is taken to cost this much a variable: a large problem then
# stores ten steps, as L-BFGS usually does.
ASSUMED_PER_VARIABLE = 500


def equations(jaxpr: core.Jaxpr, repeats: int = 1) -> Iterator[tuple[core.JaxprEqn, int]]:
    """Every equation at any depth, with how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        name = equation.primitive.name
        members = math.prod(equation.params["batch"].shape) if name == SOLVE else 1
        trips = {"scan": equation.params.get("length"), "while": _ASSUMED_TRIPS}.get(name)
        for inner in internals.bodies(equation):
            yield from equations(inner, repeats * (trips or members))


def primitives(jaxpr: core.Jaxpr) -> set[str]:
    """The names of those at any depth."""
    return {internals.name(equation) for equation, _ in equations(jaxpr)}


def has_reverse_rule(jaxpr: core.Jaxpr) -> bool:
    """Whether it calls a `jax.custom_vjp`, and so has no derivative in forward mode."""
    return "custom_vjp_call" in primitives(jaxpr)


def shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    """That of an array or a `Ref`. Anything else counts as a scalar."""
    return getattr(variable.aval, "shape", ())


def dtype(variable: core.Var | core.Literal) -> np.dtype:
    """That of an array or a `Ref`. Anything else counts as void."""
    return getattr(variable.aval, "dtype", np.dtype("V"))


def entries(variable: core.Var | core.Literal) -> int:
    """How many it has, by its `shape`."""
    return math.prod(shape(variable))


def work(equation: core.JaxprEqn) -> float:
    """The cost of one equation, without that of any equations inside it."""
    if internals.bodies(equation) and equation.primitive.name != "scatter-add":
        return 0
    sizes = [entries(v) for v in (*equation.invars, *equation.outvars)]
    name = equation.primitive.name
    if name == NATIVE_CALL:
        return float(equation.params["function"].cost)
    if name == "dot_general":
        # Reading the operands, and multiplications that run several times as fast as a pass.
        return sum(sizes) + math.sqrt(math.prod(sizes)) / 4
    if name == "conv_general_dilated":
        features = shape(equation.invars[1])[equation.params["dimension_numbers"].rhs_spec[0]]
        return sizes[-1] * sizes[1] / features
    if name in ("gather", "dynamic_slice"):
        return _WEIGHTS[name] * sizes[-1]
    if name == "dynamic_update_slice":
        return sizes[1]
    return _WEIGHTS.get(name, 1) * max(sizes, default=0)


def estimate(jaxpr: core.Jaxpr) -> float:
    """Roughly how many additions of one entry would take as long as `jaxpr`."""
    return sum(repeats * work(equation) for equation, repeats in equations(jaxpr))
