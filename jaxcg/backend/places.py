"""JAX's operations that only move entries, in NumPy. Applied to places, they say what goes where.

A place is an entry's index in the flattened array, and -1 stands for none.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Shape = tuple[int, ...]


def of(shape: Shape, first: int = 0) -> np.ndarray:
    """The places of an array, counted from `first`."""
    return np.arange(first, first + math.prod(shape)).reshape(shape)


def pad(array: np.ndarray, fill: Any, config: Sequence[Sequence[int]]) -> np.ndarray:
    """As `lax.pad`."""
    shape, targets, sources = [], [], []
    for size, (low, high, interior) in zip(array.shape, config, strict=True):
        shape.append(low + high + size + max(size - 1, 0) * interior)
        at = low + np.arange(size) * (interior + 1)
        sources.append(np.flatnonzero((at >= 0) & (at < shape[-1])))
        targets.append(at[sources[-1]])
    padded = np.full(shape, fill, array.dtype)
    padded[np.ix_(*targets)] = array[np.ix_(*sources)]
    return padded


def _broadcast(a: np.ndarray, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(a: np.ndarray, start_indices: Shape, limit_indices: Shape, strides: Shape) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or (1,) * a.ndim))]


def _reshape(a: np.ndarray, new_sizes: Shape, dimensions: Shape | None, **_: Any) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


# Each takes the operands and the parameters of the primitive. A list holds several results.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda a, dimensions: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation: a.transpose(permutation),
    "rev": lambda a, dimensions: np.flip(a, dimensions),
    "tile": lambda a, reps: np.tile(a, reps),
    "pad": lambda a, fill, padding_config: pad(a, fill, padding_config),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda a, axis: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    **dict.fromkeys(
        ["device_put", "optimization_barrier", "pvary", "sharding_constraint", "reshard", "copy"],
        lambda *arrays, **_: list(arrays),
    ),
}


def windows(
    whole: Shape, part: Shape, indices: np.ndarray, numbers: Sequence[Shape], clips: bool
) -> np.ndarray:
    """For each entry of `part`, its place in `whole`: where a gather reads, or a scatter writes.

    Args:
        numbers: The dimension numbers of either, which have the same order.
        clips: Whether a window that juts out is moved inside.
    """
    window_axes, collapsed, indexed, batched, batched_indices = numbers
    outer = [axis for axis in range(len(part)) if axis not in window_axes]
    inner = [axis for axis in range(len(whole)) if axis not in (*collapsed, *batched)]
    steps = dict(zip(inner, window_axes, strict=True))
    steps |= {axis: outer[k] for axis, k in zip(batched, batched_indices, strict=True)}
    grid = np.indices(part, sparse=True)
    place, is_inside = np.zeros(part, np.int64), np.ones(part, bool)
    for axis, size in enumerate(whole):
        at: Any = grid[steps[axis]] if axis in steps else 0
        if axis in indexed:
            start = indices[..., list(indexed).index(axis)].astype(np.int64)
            width = part[steps[axis]] if axis in steps else 1
            start = np.clip(start, 0, size - width) if clips else start
            at = at + np.expand_dims(start, tuple(window_axes))
        place, is_inside = place * size + at, is_inside & (at >= 0) & (at < size)
    return np.where(is_inside, place, -1)


def convolved(places: np.ndarray, kernel: Shape, params: dict[str, Any]) -> np.ndarray:
    """The places that a convolution reads, along a last axis. Their first axis is the batch."""
    sides = zip(params["padding"], params["lhs_dilation"], strict=True)
    padded = pad(places, -1, [(0, 0, 0), *((*ends, gap - 1) for ends, gap in sides)])
    gaps = params["rhs_dilation"]
    reach = [(size - 1) * gap + 1 for size, gap in zip(kernel, gaps, strict=True)]
    axes: Any = tuple(range(1, padded.ndim))
    seen = np.lib.stride_tricks.sliding_window_view(padded, reach, axes)
    seen = seen[tuple(slice(None, None, step) for step in (1, *params["window_strides"], *gaps))]
    return seen.reshape(*seen.shape[: padded.ndim], -1)
