"""What a plain batch needs, to solve its functions as Python would evaluate them.

An array that differs between the members reaches a function as JAX's, and so in 32 bits. The trace
is compared with Python on the members whose data would suffer most from that.
"""

import enum
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcg.backend import cache, xla
from jaxcg.driver.task import Task, checked_limits
from jaxcg.inputs.options import Options
from jaxcg.inputs.space import in_float64
from jaxcg.oracle import fidelity
from jaxcg.oracle.arguments import as_tuple, wrap_args
from jaxcg.oracle.capture import Axes, UntraceableError, capture
from jaxcg.oracle.function import Function
from jaxcg.sweep import inputs

# So many entries of an array that all members share tell it from another.
GLANCE = 64

_verdicts = cache.Recent()


class Need(enum.IntEnum):
    """What it takes for a function to mean the same."""

    NOTHING = 0
    FLOAT64 = 1
    PYTHON = 2


def need(task: Task, args_axes: Any) -> Need:
    """The most that any function of a batch needs. The same data is not compared twice."""
    if not task.is_plain:
        return Need.NOTHING
    count, args = inputs.count_starts(task.x0), wrap_args(task.args)
    axes, arrays = inputs.resolve_axes(args_axes, args, count), jax.tree.leaves(args)
    rounded = [(a, k) for a, k in zip(arrays, axes, strict=True) if k is not None and _is_wide(a)]
    members = sorted({0, *(row for pair in rounded for row in _extremes(*pair))})
    digest = hashlib.sha256()
    for array, axis in zip(arrays, axes, strict=True) if rounded else ():
        if _is_wide(array):
            part = array.flat[:GLANCE] if axis is None else _rows(array, axis, members)
            digest.update(part.tobytes())
    leaves, most = jax.tree.leaves((task.x0, as_tuple(task.args))), Need.NOTHING
    for function in task.functions:
        if (version := fidelity.version(function.fun, leaves)) is not None:
            key, given = (version, axes, digest.digest()), (function, task, axes, members)
            with xla.beside(leaves):
                most = max(most, _verdicts.get(key, _need, *given, bool(rounded)))
    return most


def refusal(remedy: str) -> ValueError:
    """The error for a batch that needs Python, and cannot have it."""
    return ValueError(
        "A batch is traced by JAX, but the trace of this function returns other values than Python "
        "does. It may catch JAX's errors with `try`, change an array in place, or draw NumPy's "
        f"random numbers. Write it as a pure function of JAX's arrays, or {remedy}."
    )


def widened(starts: Any) -> Any:
    """The starts in float64."""
    space, flat = in_float64(starts)
    return space.unpack(flat)


def _need(function: Function, task: Task, axes: Axes, members: list[int], is_rounded: bool) -> Need:
    agrees = functools.partial(
        _agrees, Function(function.fun, None, function.is_scalar), axes, members
    )
    if is_rounded:
        if agrees(task, closely=True) is not False:
            return Need.NOTHING
        with jax.enable_x64(True):
            if agrees(task._replace(x0=widened(task.x0)), closely=True):
                return Need.FLOAT64
    return Need.PYTHON if agrees(task, closely=False) is False else Need.NOTHING


def _agrees(
    function: Function, axes: Axes, members: list[int], task: Task, closely: bool
) -> bool | None:
    """None if JAX cannot trace the function, which the solve then finds out."""
    given = (function,), Options(), task.x0, task.args, axes
    try:
        now = capture(*given, optional=True, as_given=True)
    except UntraceableError as error:
        if error.__cause__:
            return None
        now = capture(*given, as_given=True)  # it returns a constant, which may be a penalty
    samples = (_sample(task, axes, member) for member in members)
    return all(fidelity.agrees(function.fun, task.args, now, sample, closely) for sample in samples)


def _sample(task: Task, axes: Axes, member: int) -> fidelity.Sample:
    def own(leaf: Any, axis: int | None = 0) -> Any:
        return leaf if axis is None else _rows(np.asarray(leaf), axis, member)

    def as_given(leaf: Any, axis: int) -> Any:
        if inputs.is_key(leaf):
            return _rows(leaf, axis, member)
        return jax.device_put(own(leaf, axis)) if isinstance(leaf, jax.Array) else own(leaf, axis)

    bounds = checked_limits(task.limits, task.x0, batched=True, name="starts").bounds
    bounds, bounds_axes = inputs.split_bounds(bounds, task.x0)
    sides, structure = jax.tree.flatten(bounds)
    pairs = enumerate(zip(jax.tree.leaves(wrap_args(task.args)), axes, strict=True))
    return fidelity.Sample(
        jax.tree.map(own, task.x0),
        jax.tree.unflatten(structure, map(own, sides, bounds_axes)),
        {index: as_given(leaf, axis) for index, (leaf, axis) in pairs if axis is not None},
    )


def _is_wide(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def _rows(array: Any, axis: int, members: int | list[int]) -> Any:
    return array[(*[slice(None)] * axis, members)]


def _extremes(array: np.ndarray, axis: int) -> Iterator[int]:
    """The members with the least and the greatest entry, and the one most like a constant."""
    if not array.size:
        return
    for place in (array.argmin(), array.argmax()):
        yield int(np.unravel_index(place, array.shape)[axis])
    if array.ndim > 1:
        rows = np.moveaxis(array, axis, 0)
        first, last = (rows.T[(end,) * (array.ndim - 1)] for end in (0, -1))
        with np.errstate(all="ignore"):
            spread = abs(last / first - 1)
        yield int(np.where(spread > 0, spread, np.inf).argmin())
