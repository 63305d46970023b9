"""Notices a change to data that a result still reads, and that may be too vast to copy."""

import zlib
from typing import Any

import jax
import numpy as np

# A sum shows a changed entry, and a sample of so many shows a changed order.
SAMPLE = 4096


class Seal:
    """The checksums of the NumPy arrays in a pytree."""

    def __init__(self, data: Any) -> None:
        arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, np.ndarray))
        self._sums = [(a, _checksum(a)) for a in arrays if a.dtype.kind in "biufc"]

    def check(self, wanted: str) -> None:
        """Refuse to compute what is `wanted` from other data than that of the fits."""
        if any(_checksum(array) != known for array, known in self._sums):
            raise ValueError(
                f"The data of this batch was changed in place, so {wanted} cannot be computed. "
                "A batch keeps no copy: ask before you change the data, or fit a copy of it."
            )


def _checksum(array: np.ndarray) -> tuple[Any, ...]:
    array = np.asarray(array)
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    bits = np.dtype(f"u{min(parts[0].itemsize, 8)}")
    sample = array.flat[:: array.size // SAMPLE | 1]
    return *(part.view(bits).sum(dtype=bits) for part in parts), zlib.crc32(sample)
