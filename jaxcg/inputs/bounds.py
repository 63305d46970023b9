"""A user's bounds: checked against x0, and packed for the iteration."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.box import Box
from jaxcg.inputs.space import Space
from jaxcg.tree import Vector

_SIDES = {"lower": -math.inf, "upper": math.inf}


class Bounds(NamedTuple):
    """Limits on the variables, to pass as ``bounds=``. It is a pytree, and may be traced.

    Each side is a number, an array or a pytree that broadcasts to ``x0``. None or an infinity
    leaves a variable free on that side, and equal bounds fix it.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> def fun(x):
    ...     return jnp.sum((x - jnp.array([-1.0, 2.0])) ** 2)
    >>> result = jaxcg.minimize(fun, jnp.ones(2), bounds=jaxcg.Bounds(lower=0))
    >>> result.x.round(6).tolist(), result.active.tolist()
    ([0.0, 2.0], [-1, 0])
    """

    lower: Any = -math.inf
    upper: Any = math.inf


def check_bounds(bounds: Any, x0: Any, *, batched: bool = False, name: str = "x0") -> Bounds | None:
    """`bounds` with the structure of `x0` on each side. A leaf is an array that broadcasts to x0's.

    Args:
        bounds: None, a `Bounds`, SciPy's `Bounds`, or SciPy's ``(low, high)`` pairs.
        x0: A start, from `as_start`.
        batched: The leading axis of `x0` runs over starts. A leaf of the result then has that axis
            too if it has as many dimensions as x0's. Pairs are for one start.
        name: What messages call `x0`.
    """
    if bounds is None:
        return None
    paths, structure = jax.tree.flatten_with_path(x0)
    if not isinstance(bounds, Bounds):
        bounds = _from_scipy(bounds, x0, batched)
    sides = [_spread(side, given, x0, name) for side, given in zip(_SIDES, bounds, strict=True)]
    checked = [
        _check_leaf(lower, upper, leaf, name + jax.tree_util.keystr(path))
        for (path, leaf), lower, upper in zip(paths, *sides, strict=True)
    ]
    return Bounds(*(jax.tree.unflatten(structure, [pair[i] for pair in checked]) for i in (0, 1)))


def _from_scipy(bounds: Any, x0: Any, batched: bool) -> Bounds:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy turns a number into an array of one entry.
        sides = map(np.asarray, (bounds.lb, bounds.ub))
        return Bounds(*(side.reshape(()) if side.size == 1 else side for side in sides))
    advice = "Use jaxcg.Bounds(lower, upper), or a (low, high) pair for each variable."
    is_array = isinstance(bounds, np.ndarray | jax.Array)
    if not (isinstance(bounds, tuple | list | zip) or (is_array and bounds.ndim)):
        raise TypeError(f"bounds cannot be a {type(bounds).__name__}. {advice}")
    if not jax.tree_util.all_leaves([x0]):
        raise TypeError("x0 is a pytree, so bounds must be a jaxcg.Bounds(lower, upper).")
    shape = np.shape(x0)[batched:]
    if is_array and bounds.shape[1:] == (2,):
        count, lower, upper = len(bounds), bounds[:, 0], bounds[:, 1]
    else:
        pairs = list(bounds)
        # With two variables, a pair of arrays could be read either way.
        is_bare = len(pairs) == 2 and not all(isinstance(pair, tuple | list) for pair in pairs)
        if is_bare or not all(map(_is_pair, pairs)):
            raise TypeError(f"bounds is neither a Bounds nor a list of (low, high) pairs. {advice}")
        count = len(pairs)
        lower, upper = (
            _as_array([pair[index] for pair in pairs], side) for index, side in enumerate(_SIDES)
        )
    if count not in (1, math.prod(shape)):
        raise ValueError(f"bounds has {count} pairs for {math.prod(shape)} variables. {advice}")
    return Bounds(*(side.reshape(shape if count > 1 else ()) for side in (lower, upper)))


def _is_pair(pair: Any) -> bool:
    if not (isinstance(pair, tuple | list) or np.ndim(pair) == 1):
        return False
    return len(pair) == 2 and all(np.ndim(end) == 0 for end in pair)


def _spread(side: str, given: Any, x0: Any, name: str) -> list[Any]:
    """One side as an array for each leaf of `x0`. A part that stands for a subtree is repeated."""
    if jax.tree_util.all_leaves([x0]):
        return [_as_array(given, side)]
    if given is None or jax.tree_util.all_leaves([given]):
        return [_as_array(given, side)] * len(jax.tree.leaves(x0))
    if isinstance(x0, tuple | list) and type(given) in (tuple, list):
        given = _like(x0, given)
    try:
        # One level at a time: a list is a container only where x0 has one.
        parts, level = jax.tree.flatten_with_path(x0, is_leaf=lambda node: node is not x0)
        shares = level.flatten_up_to(given)  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(
            f"The {side} bound does not have the structure of {name}, {jax.tree.structure(x0)}. "
            "Give an entry for each part, with None for one that is free, or one number for all."
        ) from None
    return [
        array
        for (path, part), share in zip(parts, shares, strict=True)
        for array in _spread(side, share, part, name + jax.tree_util.keystr(path))
    ]


def _like(container: Any, entries: Any) -> Any:
    """`entries` as the kind of sequence that `container` is, if it has as many."""
    if len(container) != len(entries):
        return entries
    return getattr(container, "_make", type(container))(entries)


def _as_array(value: Any, side: str) -> Any:
    def filled(entry: Any) -> Any:
        if isinstance(entry, tuple | list):
            return list(map(filled, entry))
        return _SIDES[side] if entry is None else entry

    if isinstance(value, jax.Array):
        array: Any = value
    else:
        value = filled(value)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        try:
            array = (jnp if traced else np).asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
    return array


def _check_leaf(lower: Any, upper: Any, leaf: Any, name: str) -> tuple[Any, Any]:
    dtype = jax.typeof(leaf).dtype
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and complex numbers have no order to bound. Make its real and "
            "imaginary parts separate variables."
        )
    dtype = dtype if jnp.issubdtype(dtype, jnp.floating) else jnp.result_type(float)
    shape = () if isinstance(leaf, numbers.Number) else leaf.shape
    for side, bound in zip(_SIDES, (lower, upper), strict=True):
        if not (bound.dtype.kind in "iuf" or jnp.issubdtype(bound.dtype, jnp.floating)):
            raise TypeError(f"The {side} bound of {name} must be real numbers, or None.")
        sizes = zip(bound.shape[::-1], shape[::-1], strict=False)
        if bound.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"The {side} bound of {name} has shape {bound.shape}, which does not broadcast to "
                f"{shape}. Give one number, or one for each variable."
            )
    _check_values(_readable(lower, "lower"), _readable(upper, "upper"), name)
    with np.errstate(over="ignore"):  # a bound beyond the dtype's range is none
        return lower.astype(dtype), upper.astype(dtype)


def _readable(bound: Any, side: str) -> np.ndarray:
    """The values of a bound. One that is traced, or in other processes, is left to the solve."""
    if isinstance(bound, jax.core.Tracer) or not getattr(bound, "is_fully_addressable", True):
        return np.asarray(_SIDES[side])
    return np.asarray(bound)


def _check_values(lower: np.ndarray, upper: np.ndarray, name: str) -> None:
    valid = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if valid.all():
        return
    index = tuple(np.argwhere(~valid)[0].tolist())
    low, high = (float(np.broadcast_to(side, valid.shape)[index]) for side in (lower, upper))
    where = f"The bounds of {name}{list(index) or ''} are ({low}, {high})"
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"{where}. A bound cannot be NaN: use None or an infinity for no bound.")
    if low > high:
        raise ValueError(f"{where}: the lower is above the upper. Swap them, or correct one.")
    raise ValueError(f"{where}, which hold no finite number. Check the sign of the infinity.")


def pack_bounds(bounds: Bounds | None, space: Space, xp: Any = jnp) -> Box | None:
    """Checked bounds for one start, as vectors of `space`. A single number stays one."""
    return None if bounds is None else Box(*(_pack(side, space, xp) for side in bounds))


def _pack(side: Any, space: Space, xp: Any) -> Vector:
    leaves = [xp.asarray(leaf).astype(space.dtype) for leaf in jax.tree.leaves(side)]
    pairs = list(zip(leaves, space.shapes, strict=True))
    if not space.joined:
        return [a.reshape(()) if a.size == 1 else xp.broadcast_to(a, shape) for a, shape in pairs]
    if len(leaves) == 1 and leaves[0].size == 1:
        return leaves[0].reshape(())
    return xp.concatenate([xp.broadcast_to(*pair).ravel() for pair in pairs])


def flat_bounds(bounds: Bounds | None, space: Space, xp: Any = np) -> Box:
    """Checked bounds, or none, as two vectors with an entry for each variable of a flat `space`."""
    sides = pack_bounds(bounds, space, xp) or (-math.inf, math.inf)
    return Box(*(xp.broadcast_to(xp.asarray(side, space.dtype), space.size) for side in sides))


def exact_bounds(bounds: Any, space: Space, name: str = "x0") -> Bounds | None:
    """`check_bounds` for a space of float64, in NumPy's arrays, whatever JAX's precision."""
    with jax.enable_x64(True):
        checked = check_bounds(bounds, space.unpack(np.zeros(space.size)), name=name)
        return jax.tree.map(np.asarray, checked)  # type: ignore[no-any-return]


def from_sides(bounds: Any) -> Any:
    """SciPy's fitters take ``(lower, upper)``, and not a pair for each variable."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    is_array = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not ((isinstance(bounds, tuple | list) or is_array) and len(bounds) == 2):
        raise TypeError(
            "bounds must be jaxcg.Bounds(lower, upper) or a pair (lower, upper), each a number or "
            "one for every variable. A list of (low, high) pairs is for minimize."
        )
    if type(bounds) is list and all(
        type(pair) is tuple and np.shape(pair) == (2,) for pair in bounds
    ):
        _refuse_ambiguous(np.array(bounds, object))
    return Bounds(*bounds)


def _refuse_ambiguous(pairs: np.ndarray) -> None:
    """Two pairs that `minimize` would read one way and SciPy's fitters another."""
    if not all(isinstance(end, numbers.Real) for end in pairs.flat) or pairs[0, 1] == pairs[1, 0]:
        return
    if np.all(pairs[0] <= pairs[1]) and np.all(pairs[:, 0] <= pairs[:, 1]):
        raise ValueError(
            "bounds could be (lower, upper), or a (low, high) pair for each of two variables. Pass "
            f"jaxcg.Bounds({pairs[0].tolist()}, {pairs[1].tolist()}) for the first, or "
            f"jaxcg.Bounds({pairs[:, 0].tolist()}, {pairs[:, 1].tolist()}) for the second."
        )
