"""JAX's primitives that move entries about. Each takes the arrays' maker, an equation and operands.

As in XLA, a slice that would reach outside its array is moved inside, and a scatter drops it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherScatterMode

from jaxcg.backend import cost
from jaxcg.backend.native.arrays import Array, Arrays, Index, flat
from jaxcg.backend.native.elementwise import named
from jaxcg.backend.native.graph import (
    INT,
    Affine,
    Fill,
    Node,
    Place,
    UnsupportedError,
    as_place,
    both,
    where,
)


def _shape(equation: JaxprEqn, k: int = 0) -> tuple[int, ...]:
    return cost.shape(equation.outvars[k])


def mapped(
    arrays: Arrays, a: Array, shape: tuple[int, ...], source: Callable[[Index], Sequence[Place]]
) -> Array:
    """The view whose entry at an index is that of `a` at its `source`."""
    return arrays.view(shape, a.dtype, lambda index, guard: a.read(tuple(source(index)), guard))


def transposed(arrays: Arrays, a: Array, order: Sequence[int]) -> Array:
    inverse = np.argsort(order).tolist()
    return mapped(arrays, a, tuple(a.shape[k] for k in order), lambda i: [i[k] for k in inverse])


def reshaped(arrays: Arrays, a: Array, shape: tuple[int, ...]) -> Array:
    if a.shape == shape:
        return a
    old, new = ([k for k, n in enumerate(s) if n != 1] for s in (a.shape, shape))
    is_squeeze = [a.shape[k] for k in old] == [shape[k] for k in new]
    sources = [new[old.index(k)] if is_squeeze and k in old else None for k in range(len(a.shape))]

    def read(index: Index, guard: Node | None) -> Node:
        if is_squeeze:
            return a.read(tuple(0 if k is None else index[k] for k in sources), guard)
        place = flat(shape, index)
        if isinstance(place, Affine):
            return arrays.graph.load(arrays.stored(a), place, guard)
        return a[tuple(map(int, np.unravel_index(place, a.shape)))]

    return Array(arrays.graph, shape, a.dtype, read, a.whole)


def _reshape(arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        a = transposed(arrays, a, equation.params["dimensions"])
    return reshaped(arrays, a, _shape(equation))


def _broadcast(arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    pairs = list(zip(equation.params["broadcast_dimensions"], a.shape, strict=True))
    return mapped(arrays, a, _shape(equation), lambda i: [0 if n == 1 else i[k] for k, n in pairs])


def _reverse(arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    axes = equation.params["dimensions"]

    def source(index: Index) -> list[Place]:
        return [i * -1 + (a.shape[k] - 1) if k in axes else i for k, i in enumerate(index)]

    return mapped(arrays, a, a.shape, source)


def _slice(arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    starts, steps = (
        equation.params["start_indices"],
        equation.params["strides"] or [1] * len(a.shape),
    )

    def source(index: Index) -> list[Place]:
        return [i * int(k) + int(at) for i, k, at in zip(index, steps, starts, strict=True)]

    return mapped(arrays, a, _shape(equation), source)


def _split(arrays: Arrays, equation: JaxprEqn, a: Array) -> list[Array]:
    axis = equation.params["axis"]

    def part(k: int, start: int) -> Array:
        return mapped(
            arrays, a, _shape(equation, k), lambda i: (*i[:axis], i[axis] + start, *i[axis + 1 :])
        )

    starts = itertools.accumulate(map(int, equation.params["sizes"][:-1]), initial=0)
    return list(itertools.starmap(part, enumerate(starts)))


def row(arrays: Arrays, a: Array, place: Place, axis: int = 0) -> Array:
    """The entries of `a` that have this place along an axis."""
    shape = (*a.shape[:axis], *a.shape[axis + 1 :])
    return mapped(arrays, a, shape, lambda i: (*i[:axis], place, *i[axis:]))


def _unstack(arrays: Arrays, equation: JaxprEqn, a: Array) -> list[Array]:
    axis = equation.params["axis"]
    return [row(arrays, a, k, axis) for k in range(a.shape[axis])]


def _tile(arrays: Arrays, equation: JaxprEqn, a: Array) -> Array:
    pairs = tuple(n for pair in zip(equation.params["reps"], a.shape, strict=True) for n in pair)
    return reshaped(arrays, mapped(arrays, a, pairs, lambda i: i[1::2]), _shape(equation))


def _iota(arrays: Arrays, equation: JaxprEqn) -> Array:
    dtype, axis = cost.dtype(equation.outvars[0]), equation.params["dimension"]
    return arrays.view(
        _shape(equation), dtype, lambda i, _: arrays.graph.as_node(i[axis]).astype(dtype)
    )


def _empty(arrays: Arrays, equation: JaxprEqn) -> Array:
    return arrays.full(_shape(equation), arrays.graph.constant(0, cost.dtype(equation.outvars[0])))


def _concatenate(arrays: Arrays, equation: JaxprEqn, *parts: Array) -> Array:
    shape, dtype = _shape(equation), parts[0].dtype
    if equation.primitive.name == "stack":
        axis = equation.params["axis"]
        parts = tuple(reshaped(arrays, a, (*shape[:axis], 1, *shape[axis + 1 :])) for a in parts)
    else:
        axis = equation.params["dimension"]
    starts = list(itertools.accumulate((a.shape[axis] for a in parts), initial=0))

    def moved(index: Index, by: int) -> Index:
        return (*index[:axis], index[axis] + by, *index[axis + 1 :])

    def put(a: Array, start: int) -> Fill:
        return arrays.fill(a.shape, lambda i: (flat(shape, moved(i, start)), a[i], None))

    def read(index: Index, guard: Node | None) -> Node:
        if not isinstance(place := index[axis], Affine):
            k = int(np.searchsorted(starts, place, side="right")) - 1
            return parts[k].read(moved(index, -starts[k]), guard)
        if array.whole is None:
            with arrays.graph.inside(array.region):
                fills = [put(a, start) for a, start in zip(parts, starts, strict=False) if a.size]
                array.whole = arrays.graph.buffer(dtype, math.prod(shape), fills)
        return arrays.graph.load(array.whole, flat(shape, index), guard)

    array = arrays.view(shape, dtype, read)
    return array


def _pad(arrays: Arrays, equation: JaxprEqn, a: Array, filler: Array) -> Array:
    graph, config = arrays.graph, equation.params["padding_config"]

    def read(index: Index, guard: Node | None) -> Node:
        source, is_inside = [], graph.true
        for place, (low, high, gap), n in zip(index, config, a.shape, strict=True):
            place = place + -int(low)
            if low > 0 or high > 0 or gap:
                at = graph.as_node(place).astype(np.uint32)
                is_inside &= at <= (n - 1) * (gap + 1)
            if gap and isinstance(place, Affine):
                is_inside &= at.apply("rem", gap + 1).apply("eq", 0)
                place = as_place(at / (gap + 1))
            elif gap:
                place, rest = divmod(int(place), gap + 1)  # type: ignore[arg-type]
                is_inside &= not rest
            source.append(place)
        if is_inside.value is not None and not is_inside.value:
            return filler[()]
        guard = both(guard, is_inside)
        return where(is_inside, a.read(tuple(source), guard), filler[()])

    shape = _shape(equation)
    return arrays.view(shape, a.dtype, read) if a.size else arrays.full(shape, filler[()])


def _start(given: Node, last: int) -> tuple[Place, Node]:
    """The nearest start from 0 to `last`, and whether that is the one `given`."""
    given = given.astype(INT) if given.dtype.itemsize < 4 else given
    nearest = given.apply("max", 0).apply("min", last)
    return as_place(nearest) if last else 0, nearest.apply("eq", given)


def _starts(a: Array, sizes: Sequence[int], given: Sequence[Array]) -> list[Place]:
    return [_start(at[()], n - size)[0] for at, n, size in zip(given, a.shape, sizes, strict=True)]


def _shifted(index: Sequence[Place], starts: Sequence[Place]) -> Index:
    return tuple(i + start for i, start in zip(index, starts, strict=True))


def _dynamic_slice(arrays: Arrays, equation: JaxprEqn, a: Array, *given: Array) -> Array:
    starts = _starts(a, shape := _shape(equation), given)
    return arrays.compute(shape, a.dtype, lambda i: arrays.take(a, _shifted(i, starts)))


def _dynamic_update(arrays: Arrays, _: JaxprEqn, a: Array, values: Array, *given: Array) -> Array:
    starts = _starts(a, values.shape, given)
    return arrays.update(a, values, lambda i: (_shifted(i, starts), None), None)


def _locator(
    a: Array, indices: Array, shape: tuple[int, ...], numbers: Sequence[Sequence[int]]
) -> Callable[[Index], tuple[Index, Node | None]]:
    """From an index of a gather's result or a scatter's updates to that in `a`, and if it fits."""
    window, collapsed, indexed, batched, batches = numbers
    spans = [k for k in range(len(a.shape)) if k not in collapsed and k not in batched]
    sizes = dict(zip(spans, (shape[k] for k in window), strict=True))

    def locate(index: Index) -> tuple[Index, Node | None]:
        outer = [place for k, place in enumerate(index) if k not in window]
        target: list[Place] = [0] * len(a.shape)
        fits = None
        for axis, k in zip(spans, window, strict=True):
            target[axis] = index[k]
        for axis, k in zip(batched, batches, strict=True):
            target[axis] = outer[k]
        for k, axis in enumerate(indexed):
            start, is_same = _start(indices[(*outer, k)], a.shape[axis] - sizes.get(axis, 1))
            target[axis], fits = target[axis] + start, both(fits, is_same)
        return tuple(target), fits

    return locate


def _gather(arrays: Arrays, equation: JaxprEqn, a: Array, indices: Array) -> Array:
    params, shape = equation.params, _shape(equation)
    if not a.size:
        raise UnsupportedError("a gather from an empty array")
    locate = _locator(a, indices, shape, params["dimension_numbers"])

    def entry(index: Index) -> Node:
        source, fits = locate(index)
        value = arrays.take(a, source)
        fills = fits is not None and params["mode"] == GatherScatterMode.FILL_OR_DROP
        return where(fits, value, params["fill_value"]) if fits and fills else value

    return arrays.compute(shape, a.dtype, entry)


def _scatter(
    join: str | None, arrays: Arrays, equation: JaxprEqn, a: Array, indices: Array, values: Array
) -> Array:
    if join is None and equation.params["update_jaxpr"] is not None:
        update = equation.params["update_jaxpr"]
        if update.eqns or update.outvars[0] is not update.invars[-1]:
            raise UnsupportedError("a scatter that applies a function")
    locate = _locator(a, indices, values.shape, equation.params["dimension_numbers"])
    clips = equation.params["mode"] == GatherScatterMode.CLIP
    join = join and named(join, a.dtype)
    return arrays.update(a, values, (lambda i: (locate(i)[0], None)) if clips else locate, join)


RULES: dict[str, Callable[..., Array | list[Array]]] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda arrays, equation, a: transposed(arrays, a, equation.params["permutation"]),
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "tile": _tile,
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "concatenate": _concatenate,
    "stack": _concatenate,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{f"scatter-{j}": functools.partial(_scatter, j) for j in ("add", "sub", "mul", "min", "max")},
}
