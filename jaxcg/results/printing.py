"""Results as text."""

from typing import Any

import jax
import numpy as np

WIDTH = 88


def is_readable(leaf: Any) -> bool:
    """Whether this process holds the values of `leaf`."""
    if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    return isinstance(leaf, np.ndarray | np.generic)


def table(rows: dict[str, str]) -> list[str]:
    """Labels and texts, lined up."""
    return [f"{label:<12} {text}" for label, text in rows.items()]


def number(values: Any, form: str = ".10g") -> str:
    """One number or, for a batch, how they are spread."""
    return spread(np.asarray(values)) if np.ndim(values) else f"{values.item():{form}}"


def spread(values: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "no finite value"
    return f"least {finite.min():.8g}, median {np.median(finite):.6g}, most {finite.max():.6g}"


def variables(x: Any) -> str:
    if isinstance(x, jax.Array | np.ndarray):
        return np.array2string(np.asarray(x), threshold=8, edgeitems=2, prefix=" " * 15)
    leaves = jax.tree.leaves(x)
    count = sum(np.size(leaf) for leaf in leaves)
    if count <= 8:
        return str(jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), x))
    return f"a {type(x).__name__} of {len(leaves)} arrays with {count} entries"
