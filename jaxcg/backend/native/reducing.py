"""JAX's reductions and matrix products. Each takes the arrays' maker, an equation and operands."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxcg.backend import cost
from jaxcg.backend.native.arrays import FUSES, Array, Arrays, Index
from jaxcg.backend.native.elementwise import convert, named
from jaxcg.backend.native.graph import Node, UnsupportedError, where
from jaxcg.backend.native.indexing import transposed

FEW_VECTORS = 4
_JOINS = {
    "sum": "add",
    "prod": "mul",
    **{name: name for name in ("max", "min", "and", "or", "xor")},
}


def reduced(arrays: Arrays, a: Array, axes: Sequence[int], join: str) -> Array:
    return arrays.reduce(a.shape, a.dtype, a.__getitem__, axes, named(join, a.dtype))


def _simple(join: str, arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    return reduced(arrays, a, equation.params["axes"], join)


def _general(arrays: Arrays, equation: JaxprEqn, *given: Array) -> list[Array]:
    """`lax.reduce`, if it joins each of its operands apart from the others."""
    body, count = equation.params["jaxpr"], len(given) // 2
    body = getattr(body, "jaxpr", body)
    makers = {id(inner.outvars[0]): inner for inner in body.eqns}

    def one(k: int) -> Array:
        inner = makers.get(id(body.outvars[k]))
        join = inner.primitive.name if inner else ""
        joins_its_own = inner and {*map(id, inner.invars)} == {*map(id, body.invars[k::count])}
        if not (joins_its_own and join in _JOINS.values()):
            raise UnsupportedError("a reduction by a function")
        a = reduced(arrays, given[k], equation.params["dimensions"], join)
        first = given[count + k][()]
        return arrays.compute(a.shape, a.dtype, lambda i: a[i].apply(named(join, a.dtype), first))

    return list(map(one, range(count)))


def _place_of(join: str, arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    """The first place of the largest or the smallest entry, or of NaN."""
    (axis,), dtype = equation.params["axes"], np.dtype(equation.params["index_dtype"])
    best = reduced(arrays, a, [axis], join)

    def place(index: Index) -> Node:
        value = a[index]
        is_best = value.apply("eq", best[(*index[:axis], *index[axis + 1 :])])
        if a.dtype.kind == "f":
            is_best |= value.apply("ne", value)
        return where(is_best, arrays.graph.as_node(index[axis]).astype(dtype), a.shape[axis] - 1)

    return arrays.reduce(a.shape, dtype, place, [axis], "min")


def _widened(arrays: Arrays, a: Array) -> Array | None:
    """The transpose of a tall matrix of data, whose rows would not fill a few vectors.

    It is stored before the program's loops, so that a product runs along the columns.
    """
    graph, is_tall = arrays.graph, len(a.shape) == 2 and a.shape[0] > 2 * a.shape[1] > 2
    if not is_tall or arrays.run == 1 or a.shape[1] >= FEW_VECTORS * arrays.run:
        return None
    if a.whole is None or a.whole.region is not graph.root or graph.region is graph.root:
        return None
    if (key := (a.whole, a.shape)) not in arrays.transposes:
        with graph.inside(graph.root):
            view = transposed(arrays, a, (1, 0))
            arrays.transposes[key] = arrays.of_buffer(view.shape, arrays.stored(view))
    return arrays.transposes[key]


def _dot(arrays: Arrays, equation: JaxprEqn, left: Array, right: Array) -> Array:
    """The loops go through one operand in its own order, inside those over the other's rows."""
    dtype, operands = cost.dtype(equation.outvars[0]), [left, right]
    summed, batched = equation.params["dimension_numbers"]
    labels = [
        [
            ("sum", list(summed[side]).index(k)) if k in summed[side]
            else ("batch", list(batched[side]).index(k)) if k in batched[side]
            else (f"free{side}", k)
            for k in range(len(a.shape))
        ]
        for side, a in enumerate(operands)
    ]  # fmt: skip
    for side, a in enumerate(operands):
        if (wide := _widened(arrays, a)) is not None:
            operands[side], labels[side] = wide, labels[side][::-1]

    def suits(side: int) -> tuple[bool, int]:
        """Whether the other operand is constant along this one's last axis, and then its size."""
        a = operands[side]
        is_free = bool(a.shape) and labels[side][-1][0].startswith("free")
        return is_free and a.shape[-1] > arrays.unrolling.extent, math.prod(a.shape)

    inner = max((0, 1), key=suits)
    order = [label for label in labels[1 - inner] if label not in labels[inner]] + labels[inner]
    sizes = dict(zip(labels[0] + labels[1], operands[0].shape + operands[1].shape, strict=True))
    places = [[order.index(label) for label in each] for each in labels]

    def term(index: Index) -> Node:
        a, b = (
            convert(operand[tuple(index[k] for k in at)], dtype)
            for operand, at in zip(operands, places, strict=True)
        )
        return arrays.graph.apply(
            named("mul", dtype), a, b, detail=FUSES * (dtype.kind == "f") or None
        )

    axes = [k for k, label in enumerate(order) if label[0] == "sum"]
    shape = tuple(sizes[label] for label in order)
    product = arrays.reduce(shape, dtype, term, axes, named("add", dtype))
    kept = [label for label in order if label[0] != "sum"]
    wanted = [kept.index(label) for label in sorted(kept)]
    return product if wanted == sorted(wanted) else transposed(arrays, product, wanted)


RULES: dict[str, Callable[..., Array | list[Array]]] = {
    **{f"reduce_{name}": functools.partial(_simple, join) for name, join in _JOINS.items()},
    "reduce": _general,
    "argmax": functools.partial(_place_of, "max"),
    "argmin": functools.partial(_place_of, "min"),
    "dot_general": _dot,
}
