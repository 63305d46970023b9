"""Sparse factorisations on the host, in float64, that a trace calls.

A trace holds only a matrix's entries, and hands them over with each question. The host keeps the
last factor of each member of a batch, and factors anew only if those have changed.
"""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np
from jax import Array, lax

# The factors that are kept for a batch have at most this many entries together.
MOST_KEPT = 2**27

F = TypeVar("F")


class Factors(Generic[F]):
    """Those of matrices with one pattern.

    Args:
        factor: ``factor(entries, old)``. It may overwrite the old one, which is None at first.
        fill: About how many entries a factor has.
    """

    def __init__(self, factor: Callable[[np.ndarray, F | None], F], fill: int) -> None:
        self._factor, self._slots = factor, max(MOST_KEPT // fill, 1)
        self._kept: dict[int, tuple[bytes, F]] = {}
        self._lock = threading.Lock()

    def ask(
        self, question: Callable[..., np.ndarray], size: int, entries: Array, *vectors: Array
    ) -> Array:
        """``question(factor, *vectors)``, which has that size, in the dtype of the entries."""
        dtype = np.promote_types(entries.dtype, np.float32)

        def on_host(*words: Array) -> np.ndarray:
            given = [np.ascontiguousarray(a).view(dtype) for a in words]
            batch = np.broadcast_shapes(*(a.shape[:-1] for a in given))
            slots = np.arange(np.prod(given[0].shape[:-1], dtype=int)).reshape(given[0].shape[:-1])
            slots = np.broadcast_to(slots % self._slots, batch)
            given = [np.broadcast_to(a, (*batch, a.shape[-1])) for a in given]
            answers = np.empty((*batch, size), dtype)
            with self._lock, np.errstate(all="ignore"):
                for member in np.ndindex(batch):
                    factor = self._of(given[0][member], int(slots[member]))
                    answers[member] = question(
                        factor, *(a[member].astype(float) for a in given[1:])
                    )
            return answers.view(np.uint32)

        # They travel as words, since JAX's setting of 64 bits may differ on the callback's thread.
        words = [lax.bitcast_convert_type(a.astype(dtype), np.uint32) for a in (entries, *vectors)]
        shape = (size, *words[0].shape[1:])
        kind = jax.ShapeDtypeStruct((size * dtype.itemsize // 4,), np.uint32)
        flat = (lax.stop_gradient(a.ravel()) for a in words)
        answer = jax.pure_callback(on_host, kind, *flat, vmap_method="expand_dims")
        return lax.bitcast_convert_type(answer.reshape(shape), dtype).astype(entries.dtype)

    def _of(self, entries: np.ndarray, slot: int) -> F:
        key, (known, factor) = entries.tobytes(), self._kept.pop(slot, (None, None))
        if factor is None or key != known:
            factor = self._factor(entries.astype(float), factor)
        self._kept[slot] = key, factor
        return factor
