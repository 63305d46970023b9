"""`jax.vmap` over the last axis, which stays last in every intermediate array.

`jax.vmap` moves the batch to the front at the first broadcast. With few variables the vector units
then have a short axis to work on. Here they always work across the lanes.
"""

import collections
import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxcg.backend import branchless, cost, internals, interpreter, sharding

_ELEMENTWISE = frozenset(
    """
    abs add add_any and atan2 clamp convert_element_type cos div eq exp ge gt integer_pow is_finite
    le log lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt square stop_gradient
    sub tanh xor
    """.split()  # noqa: SIM905
)
_VIEWS = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze"])  # they compute nothing
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# A reduction is written out term by term, but beyond this many, compiling them takes too long.
# JAX 0.10 would compute each chain anew for every use, and be up to ten times as slow.
MAX_TERMS = 32 if jax.__version_info__ >= (0, 11) else 0
_JOINS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}

# A value, and whether it has the axis of lanes.
_Value = tuple[Any, bool]


class Stores(enum.Enum):
    """Which values to store. XLA computes any other anew for each use."""

    NONE = enum.auto()
    # Each that is used more than once. Otherwise a step is three times as slow on a CPU.
    REUSED = enum.auto()
    # A lane's scalars, where they meet its vectors. Otherwise a GPU's kernels for the vectors read
    # the old scalars, which then must be copied before they are overwritten.
    FACTORS = enum.auto()


class _Lanes(NamedTuple):
    size: int
    stores: Stores


def over_lanes(function: Callable[..., Any], *args: Any, stores: Stores = Stores.NONE) -> Any:
    """`function` applied to each lane. The last axis of every array, in and out, is the lanes."""
    leaves = jax.tree.leaves(args)
    if any(map(_is_placed, map(jax.typeof, leaves))):
        return jax.vmap(branchless.selecting(function), -1, -1)(*args)
    lanes = leaves[0].shape[-1]
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    if not _is_plain(closed.jaxpr):
        return jax.vmap(branchless.selecting(function), -1, -1)(*args)
    outputs = _evaluate(closed, [(leaf, True) for leaf in leaves], _Lanes(lanes, stores))
    spread = [_spread(v, a.shape, lanes) for v, a in zip(outputs, closed.out_avals, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), spread)


def _is_plain(jaxpr: core.Jaxpr) -> bool:
    """Whether its equations can be mapped one by one: it has only arrays, and none on a mesh."""
    types = (var.aval for equation, _ in cost.equations(jaxpr) for var in equation.outvars)
    return all(isinstance(kind, jax.core.ShapedArray) and not _is_placed(kind) for kind in types)


def _is_placed(kind: Any) -> bool:
    return any(kind.sharding.spec) or bool(sharding.of_type(kind))


def _evaluate(closed: core.ClosedJaxpr, inputs: list[_Value], lanes: _Lanes) -> list[_Value]:
    jaxpr = closed.jaxpr
    known: dict[Any, _Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {var: (c, False) for var, c in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(var: Any) -> _Value:
        return (var.val, False) if isinstance(var, core.Literal) else known[var]

    uses = collections.Counter(id(var) for equation in jaxpr.eqns for var in equation.invars)
    for equation in jaxpr.eqns:
        outputs = _apply(equation, list(map(read, equation.invars)), lanes)
        stores = lanes.stores is Stores.REUSED and equation.primitive.name not in _VIEWS
        for var, (value, batched) in zip(equation.outvars, outputs, strict=True):
            is_reused = uses[id(var)] > 1 or _is_branch_index(equation)
            is_stored = stores and batched and is_reused
            known[var] = lax.optimization_barrier(value) if is_stored else value, batched
    return list(map(read, jaxpr.outvars))


def _is_branch_index(equation: core.JaxprEqn) -> bool:
    """`lax.cond` makes an integer of its condition, and each of its outputs will read that."""
    converts = equation.primitive.name == "convert_element_type"
    return bool(converts and cost.dtype(equation.invars[0]) == np.bool_)


def _apply(equation: core.JaxprEqn, inputs: list[_Value], lanes: _Lanes) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], inputs, lanes)

    def bind(*operands: Any) -> list[Any]:
        return interpreter.bind(equation, operands)

    spreads = name in _ELEMENTWISE or name == "broadcast_in_dim"
    if lanes.stores is Stores.FACTORS and spreads and cost.shape(equation.outvars[0]):
        inputs = list(map(_stored, inputs))
    values = [value for value, _ in inputs]
    if not any(batched for _, batched in inputs):
        return [(output, False) for output in bind(*values)]
    if name in _ELEMENTWISE:
        outputs = bind(*(_spread(v, cost.shape(equation.outvars[0]), lanes.size) for v in inputs))
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(params["shape"]))
        outputs = [lax.broadcast_in_dim(values[0], (*params["shape"], lanes.size), axes)]
    elif name == "reshape" and params["dimensions"] is None:
        outputs = [lax.reshape(values[0], (*params["new_sizes"], lanes.size))]
    elif _is_short(equation) and not any(b for _, b in inputs[len(equation.outvars) :]):
        shape, count = cost.shape(equation.invars[0]), len(equation.outvars)
        arrays = [_spread(v, shape, lanes.size) for v in inputs[:count]]
        outputs = _written_out(equation, arrays, values[count:])
    elif name == "reduce":  # the operands, then an initial value for each
        shape, count = cost.shape(equation.invars[0]), len(inputs) // 2
        outputs = bind(*(_spread(v, shape, lanes.size) for v in inputs[:count]), *values[count:])
    elif name == "cond" and inputs[0][1]:
        outputs = _select(params["branches"], values[0], inputs[1:], lanes)
    else:
        return _by_vmap(bind, inputs)
    return [(output, True) for output in outputs]


def _stored(value: _Value) -> _Value:
    array, batched = value
    is_factor = batched and array.ndim == 1 and jax.dtypes.issubdtype(array.dtype, np.floating)
    return (lax.optimization_barrier(array) if is_factor else array), batched


def _select(branches: Any, index: Array, inputs: list[_Value], lanes: _Lanes) -> list[Array]:
    """What each lane's own branch gives. All branches run."""
    cases = zip(*(_evaluate(branch, inputs, lanes) for branch in branches), strict=True)
    return [
        lax.select_n(*(_spread(v, kind.shape, lanes.size) for v in ((index, True), *values)))
        for kind, values in zip(branches[0].out_avals, cases, strict=True)
    ]


def _by_vmap(function: Callable[..., list[Array]], inputs: list[_Value]) -> list[_Value]:
    """Outputs that all lanes share stay shared: Equinox's loops, for one, insist on it."""

    def sort(*values: Any) -> tuple[dict[int, Array], dict[int, Array]]:
        outputs = dict(enumerate(function(*values)))
        own = {k: a for k, a in outputs.items() if internals.is_mapped(a)}
        return own, {k: a for k, a in outputs.items() if k not in own}

    axes = tuple(-1 if batched else None for _, batched in inputs)
    own, shared = jax.vmap(sort, axes, (-1, None))(*(value for value, _ in inputs))
    return [(output, k in own) for k, output in sorted((own | shared).items())]


def _spread(value: _Value, shape: tuple[int, ...], lanes: int) -> Array:
    """A scalar, or an array that broadcasts to `shape`, with that shape and the lanes."""
    array, batched = value
    rank = jax.numpy.ndim(array) - batched
    return lax.broadcast_in_dim(array, (*shape, lanes), (*range(rank), *[len(shape)] * batched))


def _is_short(equation: core.JaxprEqn) -> bool:
    """Whether this is a reduction that is `_written_out`."""
    if equation.primitive.name not in ("reduce", *_JOINS):
        return False
    shape, dtype = cost.shape(equation.invars[0]), cost.dtype(equation.invars[0])
    # XLA adds half-precision numbers in single precision.
    is_narrow = jax.dtypes.issubdtype(dtype, np.floating) and dtype.itemsize < 4
    return not is_narrow and 0 < math.prod(shape[k] for k in _axes(equation)) <= MAX_TERMS


def _written_out(
    equation: core.JaxprEqn, arrays: Sequence[Array], firsts: Sequence[Any]
) -> list[Array]:
    """The reduction of `arrays`, which may have more axes at the end, from its initial values.

    XLA's CPU backend reduces each lane by itself, one number at a time. The same sum as a chain of
    additions works on all lanes at once, and joins the kernels beside it on any device.
    """
    columns = [_terms(array, _axes(equation)) for array in arrays]
    if equation.primitive.name in _JOINS:
        return [functools.reduce(_JOINS[equation.primitive.name], columns[0])]
    join = core.jaxpr_as_fun(core.ClosedJaxpr(*_body(equation)))
    shape = columns[0][0].shape
    for _ in shape:
        join = jax.vmap(join)
    start = [lax.broadcast(first, shape) for first in firsts]
    return functools.reduce(lambda a, b: join(*a, *b), zip(*columns, strict=True), start)


def _body(equation: core.JaxprEqn) -> tuple[core.Jaxpr, Sequence[Any]]:
    body = equation.params["jaxpr"]
    return getattr(body, "jaxpr", body), equation.params.get("consts", ())


def _axes(equation: core.JaxprEqn) -> tuple[int, ...]:
    return tuple(equation.params["dimensions" if equation.primitive.name == "reduce" else "axes"])


def _terms(array: Array, axes: Sequence[int]) -> list[Array]:
    terms = [array]
    for axis in sorted(axes, reverse=True):
        terms = [lax.index_in_dim(a, k, axis, False) for a in terms for k in range(a.shape[axis])]
    return terms
