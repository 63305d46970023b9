"""A user's `args`: which leaves are arrays for the compiled solve, and which stay in Python."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

_NUMERIC = "biufcV"  # the kinds of dtype that JAX takes; bfloat16 is of the last


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Fixed:
    """A leaf that the objective gets as it is, such as an integer, a string or any object."""

    value: Any


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument, as in SciPy."""
    return args if isinstance(args, tuple) else (args,)


def is_array(leaf: Any) -> bool:
    """Whether `leaf` means the same when it is traced. An integer does not: think of ``10**-1``."""
    if isinstance(leaf, (np.ndarray, np.number)):
        return leaf.dtype.kind in _NUMERIC and leaf.dtype.names is None
    return isinstance(leaf, (jax.Array, float, complex))


def wrap_args(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple whose leaves are its arrays and floats. Wrapping it again does nothing."""
    args = as_tuple(args)
    return args if all(map(is_array, args)) else in_order(jax.tree.map(_wrap, args), args)


def _wrap(leaf: Any) -> Any:
    if is_array(leaf):
        return leaf
    if hasattr(leaf, "__array__") and getattr(leaf, "ndim", None) == 1:  # such as a pandas column
        column = np.asarray(leaf)
        if is_array(column):
            return column
    return _Fixed(leaf)


def unwrap_args(args: tuple[Any, ...], tables: bool = False) -> tuple[Any, ...]:
    """What the objective gets. With `tables`, a table of numbers comes as a matrix."""

    def unwrap(node: Any) -> Any:
        if not _is_fixed(node):
            return node
        return np.asarray(node.value) if tables and _is_table(node.value) else node.value

    if not any(map(_is_fixed, jax.tree.leaves(args, _is_fixed))):
        return args
    return in_order(jax.tree.map(unwrap, args, is_leaf=_is_fixed), args)


def in_order(copy: Any, original: Any) -> Any:
    """A `copy` of a pytree, whose dicts get back the order of their keys. JAX sorts them."""
    if not (isinstance(copy, dict | list | tuple) and isinstance(original, type(copy))):
        return copy
    if isinstance(copy, dict):
        for key, part in dict(original).items():
            copy[key] = in_order(copy.pop(key), part)
    else:
        for new, old in zip(copy, original, strict=True):
            in_order(new, old)
    return copy


def with_own(args: tuple[Any, ...], tracers: Mapping[int, Any]) -> tuple[Any, ...]:
    """The user's `args` as they gave them, but for some arrays, which `wrap_args` numbers."""
    numbers = itertools.count()

    def choose(leaf: Any) -> Any:
        number = -1 if _is_fixed(_wrap(leaf)) else next(numbers)
        return tracers[number] if number in tracers else _protected(leaf)

    return unwrap_args(in_order(jax.tree.map(choose, args), args))


def _protected(leaf: Any) -> Any:
    """What has the same meaning, but lets no trial of a function change the user's data."""
    if isinstance(leaf, np.ndarray):
        (view := leaf.view()).flags.writeable = False
        return view
    return leaf.copy() if hasattr(leaf, "iloc") else leaf


def has_integers(args: tuple[Any, ...]) -> bool:
    """Whether wrapped `args` hold a Python integer."""
    return any(_is_fixed(n) and type(n.value) is int for n in jax.tree.leaves(args, _is_fixed))


def _is_fixed(node: Any) -> bool:
    return type(node) is _Fixed


def _is_table(value: Any) -> bool:
    has_rows = hasattr(value, "__array__") and getattr(value, "ndim", None) == 2
    return has_rows and is_array(np.asarray(value))
