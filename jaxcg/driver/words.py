"""A pytree of arrays as one vector of integers. Each array passed to a program adds to its call."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax


class Words(NamedTuple):
    """Where each leaf lies in the vector. A float is kept as its bits.

    It serves NumPy and JAX alike.
    """

    structure: Any
    leaves: tuple[tuple[slice, tuple[int, ...], np.dtype], ...]
    word: np.dtype
    end: int

    @classmethod
    def of(cls, like: Any, word: np.dtype, start: int = 0) -> "Words":
        """For pytrees with the shapes and dtypes of `like`, none wider than `word`."""
        kinds, structure = jax.tree.flatten(like)
        leaves = []
        for kind in kinds:
            end = start + math.prod(kind.shape)
            leaves.append((slice(start, end), tuple(kind.shape), np.dtype(kind.dtype)))
            start = end
        return cls(structure, tuple(leaves), word, start)

    def pack(self, values: Any, xp: Any) -> list[Any]:
        """The pieces of the vector that hold `values`."""
        pairs = zip(self.leaves, jax.tree.leaves(values), strict=True)
        return [
            _cast(xp.asarray(leaf, dtype).ravel(), _BITS.get(dtype, dtype)).astype(self.word)
            for (_, _, dtype), leaf in pairs
        ]

    def unpack(self, words: Any) -> Any:
        """A copy of the values."""
        return self.structure.unflatten(
            _cast(words[place].astype(_BITS.get(dtype, dtype)), dtype).reshape(shape)
            for place, shape, dtype in self.leaves
        )


_BITS: dict[np.dtype, np.dtype] = {np.dtype("f4"): np.dtype("i4"), np.dtype("f8"): np.dtype("i8")}


def _cast(array: Any, dtype: np.dtype) -> Any:
    if isinstance(array, np.ndarray):
        return array.view(dtype)
    return array if array.dtype == dtype else lax.bitcast_convert_type(array, dtype)
