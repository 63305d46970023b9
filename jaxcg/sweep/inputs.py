"""The starts of a sweep, and the data that goes with each."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg.inputs.bounds import Bounds
from jaxcg.oracle.capture import Axes
from jaxcg.sweep import meshes


def count_starts(starts: Any) -> int:
    """The leading size that all leaves of `starts` share."""
    sizes = {}
    for path, leaf in jax.tree.leaves_with_path(starts):
        name = f"starts{jax.tree_util.keystr(path)}"
        if np.ndim(leaf) == 0:
            raise ValueError(
                f"{name} is a scalar, but needs a leading axis with one entry for each start. "
                "For a single start use jaxcg.minimize."
            )
        sizes[name] = leaf.shape[0]
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The leaves of starts must share one leading size, but {found}.")
    if not any(sizes.values()):
        raise ValueError("There are no starts: starts needs a leading axis of at least one entry.")
    return int(next(iter(sizes.values())))


def resolve_axes(args_axes: Any, args: tuple[Any, ...], count: int) -> Axes:
    """`args_axes`, which is like `in_axes` of `jax.vmap`, as one entry for each array of `args`."""
    prefix = tuple(args_axes) if isinstance(args_axes, list) else args_axes
    axes: list[int | None] = []

    def visit(path: Any, axis: Any, part: Any) -> None:
        for inner, leaf in jax.tree.leaves_with_path(part):
            axes.append(
                _axis(axis, np.shape(leaf), f"args{jax.tree_util.keystr(path + inner)}", count)
            )

    try:
        structure: Any = jax.tree.structure(prefix, is_leaf=_is_none)
        parts = structure.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"args_axes={args_axes!r} does not fit args, which has {len(args)} entries. Give one "
            "axis or None for each entry, as in args_axes=(None, 0), or one axis for them all."
        ) from None
    entries = jax.tree.leaves_with_path(prefix, is_leaf=_is_none)
    for (path, axis), part in zip(entries, parts, strict=True):
        visit(path, axis, part)
    if not axes and jax.tree.leaves(prefix):
        raise ValueError(f"args_axes={args_axes!r} is given, but args holds no array. Pass args.")
    return tuple(axes)


def is_key(leaf: Any) -> bool:
    """Whether this is an array of random keys, which NumPy cannot hold."""
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numpy(leaf: Any) -> np.ndarray:
    """A whole array on the host, in the dtype that JAX gives it. Keys come as their integers."""
    leaf = leaf[...] if isinstance(leaf, jax.Ref) else leaf
    array = meshes.to_host(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return np.asarray(array, jax.dtypes.canonicalize_dtype(array.dtype))


def _is_none(value: Any) -> bool:
    return value is None


def _axis(axis: Any, shape: tuple[int, ...], name: str, count: int) -> int | None:
    if axis is None:
        return None
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise ValueError(f"args_axes may hold only integers and None, but has {axis!r} for {name}.")
    if not -len(shape) <= int(axis) < len(shape) or shape[int(axis)] != count:
        raise ValueError(
            f"args_axes says that axis {axis} of {name} runs over the {count} starts, but its "
            f"shape is {shape}. Use None for data that all starts share."
        )
    return int(axis) % len(shape)


def split_bounds(bounds: Bounds | None, starts: Any) -> tuple[Bounds | None, Axes]:
    """Checked bounds, and their axes. A leaf with the rank of its starts has a row for each."""
    if bounds is None:
        return None, ()
    leaves, structure = jax.tree.flatten(bounds)
    axes: list[int | None] = []
    for k, (leaf, start) in enumerate(zip(leaves, 2 * jax.tree.leaves(starts), strict=True)):
        has_rows = leaf.ndim == start.ndim
        axes.append(0 if has_rows and len(leaf) > 1 else None)
        leaves[k] = leaf[0] if has_rows and len(leaf) == 1 else leaf
    return jax.tree.unflatten(structure, leaves), tuple(axes)
