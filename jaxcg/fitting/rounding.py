"""Notices data that float32 would change, so that it is never changed in silence."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg.results import printing

# Rounding matters once it reaches this share of the range of an array's values.
COARSE = 4e-3
# So many rows of a batch stand for all. An axis no longer than this runs over predictors.
ROWS, PREDICTORS = 64, 8
ADVICE = "Turn on float64 (jax_enable_x64), or subtract an offset and choose other units."


def warn_of(result: Any, read: Callable[[], list[Any]], /, **data: Any) -> None:
    """Warn if JAX rounded away the differences within an array of `data`, unless the fit failed.

    Only an array that is among those that JAX `read` counts: NumPy may have taken off its offset.
    """
    if jax.enable_x64.value or isinstance(result.status, np.ndarray):  # made in float64
        return
    for (name, *path), leaf in jax.tree.leaves_with_path(data):
        is_wide = isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 and leaf.size > 1
        if is_wide and (error := _coarse_error(leaf)):
            if not any(_is_rounded(a, leaf) for a in read()):
                continue
            if printing.is_readable(result.status) and not np.any(result.success):
                return
            warnings.warn(
                f"float32 changes {name.key}{jax.tree_util.keystr(tuple(path))} by up to "
                f"{error:.3g}, which is much beside the spread of its values. {ADVICE}",
                stacklevel=caller(),
            )
            return


def caller() -> int:
    """The `stacklevel` at which the calling function's warning points to the user's own code."""
    level = 1
    while (
        sys._getframe(level)
        .f_globals.get("__name__", "")
        .startswith(("jaxcg.api", "jaxcg.fitting", "jaxcg.backend"))
    ):
        level += 1
    return level


def _is_rounded(array: Any, wide: np.ndarray) -> bool:
    """Whether `array` has entries of `wide`, as a whole copy or a slice of it has."""
    if not isinstance(array, np.ndarray) or array.size < 2:
        return False
    with np.errstate(over="ignore"):
        first = array.ravel()[:ROWS].astype(np.float32)
        return bool(np.isin(first, wide.astype(np.float32)).all())


def _coarse_error(array: np.ndarray) -> float:
    rows = array.reshape(-1, array.shape[-1])
    rows = (rows.T if rows.shape[1] <= PREDICTORS < len(rows) else rows)[:ROWS]
    with np.errstate(all="ignore"):
        spread = np.fmax.reduce(rows, 1) - np.fmin.reduce(rows, 1)
        error = np.fmax.reduce(np.abs(rows.astype(np.float32) - rows), 1)
        # A spread of a few roundings of float64 is that of a constant.
        varies = spread > 1e-14 * np.fmax.reduce(np.abs(rows), 1)
        return float(np.max(error, where=varies & (error > COARSE * spread), initial=0))
