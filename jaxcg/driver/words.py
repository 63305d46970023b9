"""A pytree of arrays as one vector of integers. Each array passed to a program adds to its call."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Layout(NamedTuple):
    """Where each leaf lies in the vector. A float is kept as its bits."""

    structure: Any
    leaves: tuple[tuple[slice, tuple[int, ...], np.dtype], ...]
    word: np.dtype
    end: int

    @classmethod
    def of(cls, like: Any, word: np.dtype, start: int = 0) -> "Layout":
        """For pytrees with the shapes and dtypes of `like`, none wider than `word`."""
        kinds, structure = jax.tree.flatten(like)
        leaves = []
        for kind in kinds:
            end = start + math.prod(kind.shape)
            leaves.append((slice(start, end), tuple(kind.shape), np.dtype(kind.dtype)))
            start = end
        return cls(structure, tuple(leaves), word, start)

    def write(self, values: Any, words: np.ndarray) -> None:
        """Put `values` in their place, on the host."""
        for (place, _, dtype), leaf in zip(self.leaves, jax.tree.leaves(values), strict=True):
            words[place] = np.asarray(leaf, dtype).ravel().view(_bits(dtype))

    def read(self, words: np.ndarray) -> Any:
        """A copy of the values, on the host."""
        return self.structure.unflatten(
            words[place].astype(_bits(dtype)).view(dtype).reshape(shape)
            for place, shape, dtype in self.leaves
        )

    def pack(self, values: Any) -> list[Array]:
        """The pieces of the vector that hold `values`, in a compiled program."""
        pairs = zip(self.leaves, jax.tree.leaves(values), strict=True)
        return [
            _cast(jnp.asarray(leaf, dtype), _bits(dtype)).astype(self.word).ravel()
            for (_, _, dtype), leaf in pairs
        ]

    def unpack(self, words: Array) -> Any:
        """The values, in a compiled program."""
        return self.structure.unflatten(
            _cast(words[place].astype(_bits(dtype)), dtype).reshape(shape)
            for place, shape, dtype in self.leaves
        )


_BITS: dict[np.dtype, np.dtype] = {np.dtype("f4"): np.dtype("i4"), np.dtype("f8"): np.dtype("i8")}


def _bits(dtype: np.dtype) -> np.dtype:
    return _BITS.get(dtype, dtype)


def _cast(array: Array, dtype: np.dtype) -> Array:
    return array if array.dtype == dtype else lax.bitcast_convert_type(array, dtype)
