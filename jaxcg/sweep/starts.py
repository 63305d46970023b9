"""Starts drawn in a box."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcg.inputs.space import as_start

SAMPLERS = ("uniform", "sobol", "latin")


def draw_starts(
    low: Any,
    high: Any,
    count: int,
    *,
    shape: int | Sequence[int] | None = None,
    sampler: str = "uniform",
    seed: int = 0,
) -> Any:
    """Starts for `multistart`, drawn in a box. The solves themselves may leave the box.

    Args:
        low: The lower corner: a number, a list of numbers, an array or a pytree.
        high: The upper corner, likewise. A number stands for every variable.
        count: How many starts.
        shape: The shape of one start, if the corners do not give it.
        sampler: ``"uniform"`` for independent points, ``"sobol"`` for a scrambled Sobol sequence
            (most even when `count` is a power of two), or ``"latin"`` for a Latin hypercube.
        seed: The same seed gives the same starts.

    Returns:
        NumPy arrays with the structure of the corners and a leading axis of `count`. They are
        float64 unless a corner is an array of narrower floats.

    >>> import jaxcg
    >>> jaxcg.draw_starts(-5, 5, 1024, shape=2, sampler="sobol").shape
    (1024, 2)
    >>> jaxcg.draw_starts({"rate": 0, "weights": [-1, -1]}, 1, 10)["weights"].shape
    (10, 2)
    """
    if not _is_whole(count, 1):
        raise ValueError(f"count must be an integer >= 1, not {count!r}.")
    if not _is_whole(seed, 0):
        raise ValueError(f"seed must be an integer >= 0, not {seed!r}.")
    if sampler not in SAMPLERS:
        raise ValueError(f"Unknown sampler {sampler!r}. Choose one of: {', '.join(SAMPLERS)}.")
    lows, highs, structure = _corners(low, high)
    sides = [_side(*pair, shape) for pair in zip(lows, highs, strict=True)]
    sizes = [least.size for least, _, _ in sides]
    if not sum(sizes):
        raise ValueError("The box has no variables. Give its corners, or a shape.")
    unit = _unit_cube(sampler, int(count), sum(sizes), np.random.default_rng(seed))
    leaves = [
        (least + part.reshape(count, *least.shape) * width).astype(dtype)
        for part, (least, width, dtype) in zip(
            np.split(unit, np.cumsum(sizes)[:-1], axis=1), sides, strict=True
        )
    ]
    return structure.unflatten(leaves)


def _is_whole(value: Any, least: int) -> bool:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return is_integer and bool(value >= least)


def _corners(low: Any, high: Any) -> tuple[list[Any], list[Any], Any]:
    """The leaves of both corners, and the structure that they share."""

    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and all(
            isinstance(item, numbers.Number) or is_numbers(item) for item in node
        )

    def flatten(corner: Any, name: str) -> tuple[list[Any], Any]:
        arrays = jax.tree.map(
            lambda v: np.array(v) if is_numbers(v) else v, corner, is_leaf=is_numbers
        )
        return jax.tree.flatten(as_start(arrays, name))

    (lows, structure), (highs, other) = flatten(low, "low"), flatten(high, "high")
    if structure == other:
        return lows, highs, structure
    if isinstance(high, numbers.Number):
        return lows, highs * len(lows), structure
    if isinstance(low, numbers.Number):
        return lows * len(highs), highs, other
    raise ValueError(f"low and high must have one structure, but have {structure} and {other}.")


def _side(low: Any, high: Any, shape: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """One leaf's lower corner, width and dtype."""
    if np.iscomplexobj(low) or np.iscomplexobj(high):
        raise TypeError("A box is real. Draw the real and imaginary parts, and join them.")
    typed = [a.dtype for a in (low, high) if hasattr(a, "dtype") and a.dtype.kind in "fV"]
    low, high = np.asarray(low, float), np.asarray(high, float)
    try:
        full = np.broadcast_shapes(low.shape, high.shape) if shape is None else shape
        low, high = np.broadcast_to(low, full), np.broadcast_to(high, full)
    except (TypeError, ValueError):
        wanted = "one another" if shape is None else f"shape={shape!r}"
        raise ValueError(
            f"low and high have the shapes {low.shape} and {high.shape}, which do not fit {wanted}."
        ) from None
    if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
        raise ValueError("The box must be finite, with low at most high in every variable.")
    return low, high - low, np.result_type(*typed or [float])


def _unit_cube(sampler: str, count: int, n: int, rng: np.random.Generator) -> np.ndarray:
    if sampler == "uniform":
        return rng.random((count, n))
    from scipy.stats import qmc  # half a second to import

    if sampler == "latin":
        return qmc.LatinHypercube(n, rng=rng).random(count)
    if n > qmc.Sobol.MAXDIM:
        raise ValueError(f"Sobol points have at most {qmc.Sobol.MAXDIM} variables. Use 'latin'.")
    return qmc.Sobol(n, rng=rng).random_base2((count - 1).bit_length())[:count]
