"""The results of a sweep on the host, filled in chunk by chunk."""

import math
from typing import Any

import jax
import numpy as np

from jaxcg.sweep import inputs

# JAX takes over a NumPy array without a copy only if its address is a multiple of this.
ALIGNMENT = 64


class Table:
    """Room for `count` results. `types` are those of a chunk's."""

    def __init__(self, count: int, types: Any) -> None:
        self._count = count
        self._structure: Any
        self._types, self._structure = jax.tree.flatten(types)
        self.columns = [_empty(count, kind) for kind in self._types]
        self.results = self._structure.unflatten(self.columns)

    def write(self, rows: slice | np.ndarray, chunk: Any) -> None:
        """Put the first results of `chunk` in these rows. The others only filled it up."""
        count = len(range(self._count)[rows] if isinstance(rows, slice) else rows)
        for column, values in zip(self.columns, jax.tree.leaves(chunk), strict=True):
            column[rows] = inputs.as_numpy(values)[:count]

    def on_device(self, device: Any) -> Any:
        """The results, as JAX's arrays."""
        arrays = jax.device_put(self.columns, device, may_alias=True)
        return self._structure.unflatten(map(_restore, arrays, self._types))


def _empty(count: int, kind: Any) -> np.ndarray:
    kind = jax.eval_shape(jax.random.key_data, kind) if inputs.is_key(kind) else kind
    shape = (count, *kind.shape[1:])
    size = math.prod(shape) * kind.dtype.itemsize
    room = np.empty(size + ALIGNMENT, np.uint8)
    first = -room.ctypes.data % ALIGNMENT
    return room[first : first + size].view(kind.dtype).reshape(shape)


def _restore(array: jax.Array, kind: Any) -> jax.Array:
    return jax.random.wrap_key_data(array, dtype=kind.dtype) if inputs.is_key(kind) else array
