"""Arrays of a call that are constants of its program."""

import dataclasses
import hashlib
from typing import Any

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Pins:
    """Some leaves of a `Call`'s `args`, by their places. They compare by their contents."""

    key: tuple[tuple[int, bytes], ...] = ()
    arrays: dict[int, np.ndarray] = dataclasses.field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, leaves: dict[int, Any]) -> "Pins":
        arrays = {k: np.array(leaf, jax.typeof(leaf).dtype) for k, leaf in leaves.items()}
        key = tuple((k, hashlib.sha256(array.tobytes()).digest()) for k, array in arrays.items())
        return cls(key, arrays)

    def into(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """`args`, with the constants in place of their tracers."""
        if not self.arrays:
            return args
        leaves, structure = jax.tree.flatten(args)
        with jax.core.eval_context():
            constants = jax.device_put(self.arrays)
        pinned = [constants.get(k, leaf) for k, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, pinned)  # type: ignore[no-any-return]
