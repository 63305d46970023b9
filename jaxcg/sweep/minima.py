"""What a sweep found: its best result, and its distinct minima."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import tree
from jaxcg.results.minimum import Result
from jaxcg.results.status import Status
from jaxcg.sweep import grouping, meshes

# A solve to a gradient norm of 1e-6 ends this close to a minimum whose curvature is 1e-3 or more.
X_TOLERANCE = 1e-3
FUN_TOLERANCE = 1e-6
# Rounding scatters a computed value over up to this many units in the last place.
FUN_ROUNDING = 100
PRINTED_ROWS = 10


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """The distinct minima of a sweep, lowest first, as NumPy arrays. `len` counts them.

    Attributes:
        x: For each minimum, the lowest point found in it.
        fun: The value there.
        count: How many starts reached it.
        index: The start that found that point.
        label: For each start, the minimum that it reached, or -1 if it failed.
    """

    x: Any
    fun: np.ndarray
    count: np.ndarray
    index: np.ndarray
    label: np.ndarray

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        noun = "minimum" if len(self) == 1 else "minima"
        lines = [
            f"{len(self):,} distinct {noun} from {self.count.sum():,} of {len(self.label):,} starts"
        ]
        if len(self):
            lines.append(f"{'fun':>17} {'starts':>9}  x")
            points = coordinates(jax.tree.map(lambda a: a[:PRINTED_ROWS], self.x))
            for fun, count, x in zip(self.fun, self.count, points, strict=False):
                shown = [f"{value:.6g}" for value in x[:4]] + ["..."] * (len(x) > 4)
                lines.append(f"{fun:17.10g} {count:9,}  [{', '.join(shown)}]")
        if len(self) > PRINTED_ROWS:
            lines.append(f"and {len(self) - PRINTED_ROWS:,} more")
        return "\n".join(lines)


def best_result(result: Result) -> Result:
    """The solve with the lowest value among those that succeeded.

    If none did, it is the one with the lowest finite value or, under constraints, with the least
    violation. Its status says why it failed.
    This works under `jax.jit` and `jax.grad`.

    >>> import jaxcg
    >>> result = jaxcg.multistart(lambda x: x**4 - 2 * x**2 + x, [1.0, -1.0, float("nan")])
    >>> round(float(jaxcg.best_result(result).x), 4)
    -1.1072
    """
    _require_batch(result)
    result = jax.tree.map(meshes.unsplit, result)
    xp = tree.library(*jax.tree.leaves(result))  # NumPy's arrays keep their float64
    finite = xp.isfinite(_values(result))
    eligible = finite & result.success
    for fallback in (finite & (result.status != int(Status.UNBOUNDED)), finite):
        eligible = xp.where(xp.any(eligible), eligible, fallback)
    if getattr(result, "violation", None) is not None:
        least = xp.min(xp.where(eligible, result.violation, np.inf))
        eligible &= result.success | (result.violation <= least)
    row = xp.argmin(xp.where(eligible, _values(result), np.inf))
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[row], result)


def distinct_minima(result: Result, *, by: str = "x", tolerance: float | None = None) -> Minima:
    """Group the solves that succeeded by the minimum that they reached.

    The lowest result claims all within `tolerance` of it, the lowest of the rest claims those near
    it, and so on. No second-order test is made, so a start that ends on a saddle counts too.

    Args:
        result: What `multistart`, or `minimize` under `jax.vmap`, returned.
        by: ``"x"`` compares the points, coordinate by coordinate. ``"fun"`` compares the values,
            which suits an objective with symmetries, such as the energy of a molecule.
        tolerance: An absolute distance. By default 1e-3 for ``"x"`` and 1e-6 for ``"fun"``, or
            more where rounding demands it.

    >>> import jaxcg
    >>> result = jaxcg.multistart(lambda x: x**4 - 2 * x**2 + x, [1.0, -1.0, -1.2])
    >>> minima = jaxcg.distinct_minima(result)
    >>> minima.x.round(4).tolist(), minima.count.tolist(), minima.label.tolist()
    ([-1.1072, 0.8376], [2, 1], [1, 0, 0])
    """
    _require_batch(result)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        raise TypeError(
            "distinct_minima cannot be traced, since the number of minima is not known in advance. "
            "Return the result from jit, and call it then."
        )
    if by not in ("x", "fun"):
        raise ValueError(f"by must be 'x' or 'fun', not {by!r}.")
    if not (tolerance is None or (isinstance(tolerance, numbers.Real) and tolerance >= 0)):
        raise ValueError(f"tolerance must be None or a number >= 0, not {tolerance!r}.")

    x, fun, success = meshes.to_host((result.x, _values(result), result.success))
    points = coordinates(x if by == "x" else fun)
    rows = np.flatnonzero(success & np.isfinite(fun) & np.isfinite(points).all(axis=1))
    rows = rows[np.argsort(fun[rows], kind="stable")]
    points, leader = points[rows], rows[:0]
    if len(rows):
        if tolerance is None:
            eps = max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
            tolerance = _default_tolerance(by, eps, float(np.median(np.abs(points).max(axis=1))))
        leader = grouping.leaders(points, tolerance)
    firsts, found, count = np.unique(leader, return_inverse=True, return_counts=True)
    label, index = np.full(len(fun), -1), rows[firsts]
    label[rows] = found
    return Minima(jax.tree.map(lambda a: a[index], x), fun[index], count, index, label)


def _default_tolerance(by: str, eps: float, magnitude: float) -> float:
    if by == "x":
        return max(X_TOLERANCE, math.sqrt(eps) * magnitude)
    return max(FUN_TOLERANCE, FUN_ROUNDING * eps * magnitude)


def coordinates(x: Any) -> np.ndarray:
    """A batch of pytrees as a real matrix with a row for each."""
    parts: list[np.ndarray] = []
    for leaf in jax.tree.leaves(x):
        rows = np.reshape(leaf, (len(leaf), math.prod(leaf.shape[1:])))
        parts += [rows.real, rows.imag] if np.iscomplexobj(rows) else [rows]
    return np.hstack([part.astype(float, copy=False) for part in parts])


def _values(result: Any) -> Any:
    """What was minimised. The fitters call it the cost."""
    return result.fun if isinstance(result, Result) else getattr(result, "cost", None)


def _require_batch(result: Any) -> None:
    if _values(result) is None:
        raise TypeError(f"Pass the Result that multistart returned, not {type(result).__name__}.")
    if _values(result).ndim != 1:
        raise ValueError(
            "The result must have one leading axis of starts, as from multistart, but result.fun "
            f"has the shape {_values(result).shape}."
        )
