"""A sweep as the host sees it: a compiled solve, and operands from which to cut chunks."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.backend import xla
from jaxcg.driver import whole
from jaxcg.oracle.capture import Axes
from jaxcg.sweep import inputs, meshes

# For each compiled solve, its mapped forms. They go when it does.
_mapped: "weakref.WeakKeyDictionary[xla.Jitted, dict[Any, xla.Jitted]]" = (
    weakref.WeakKeyDictionary()
)


class Job(NamedTuple):
    """``solve(x0, args, limits)`` for each of `size` members."""

    solve: xla.Jitted
    operands: tuple[Any, ...]  # the starts, args and limits
    axes: Axes  # for each of their leaves
    size: int

    def mapped(self, placement: meshes.Placement | None = None) -> xla.Jitted:
        """The solve as a function of such operands, with any number of members."""
        forms, key = _mapped.setdefault(self.solve, {}), (self.axes, placement)
        if key not in forms:
            forms[key] = xla.Jitted(functools.partial(_map, self.solve.plain, *key))
        return forms[key]

    def lanes(self, on_cpu: bool) -> int:
        """How many lanes one pool would have for all the members."""
        jaxpr = self.mapped().plain.trace(*self.rows(np.arange(1))).jaxpr.jaxpr
        return whole.count_lanes(jaxpr, self.size, on_cpu)

    def staged(self, device: Any = None) -> "Job":
        """With what each member has to itself on the host, and what all share on the device."""

        def put(leaf: Any, axis: int | None) -> Any:
            if axis is None:
                is_there = device is None and isinstance(leaf, jax.Array)
                return (
                    leaf if is_there or isinstance(leaf, jax.Ref) else jax.device_put(leaf, device)
                )
            return meshes.unsplit(leaf) if inputs.is_key(leaf) else meshes.to_host(leaf)

        return self._replace(operands=self._each(put))

    def member(self) -> tuple[Any, ...]:
        """The types of one member's operands."""

        def one(leaf: Any, axis: int | None) -> Any:
            kind = jax.typeof(leaf)
            shape = [size for k, size in enumerate(kind.shape) if k != axis]
            return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)

        return self._each(one)

    def rows(self, positions: np.ndarray | slice) -> tuple[Any, ...]:
        """The operands of a staged job, for these members alone."""
        return self._each(
            lambda leaf, axis: leaf if axis is None else leaf[(*[slice(None)] * axis, positions)]
        )

    def chunk(self, first: int, size: int) -> tuple[Any, ...]:
        """Those for `size` members from number `first`. Repeats fill up the last chunk."""
        if first + size <= self.size:
            return self.rows(slice(first, first + size))
        return self.rows(np.arange(first, first + size) % self.size)

    def _each(self, function: Callable[[Any, int | None], Any]) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.operands)
        return tuple(jax.tree.unflatten(structure, map(function, leaves, self.axes)))


def _map(
    solve: Callable[..., Any], axes: Axes, placement: meshes.Placement | None, *operands: Any
) -> Any:
    leaves, structure = jax.tree.flatten(operands)

    def each(leaves: list[Any], axes: Axes) -> Any:
        return jax.vmap(lambda *one: solve(*jax.tree.unflatten(structure, one)), axes)(*leaves)

    return meshes.spread(each, leaves, axes, placement) if placement else each(leaves, axes)
