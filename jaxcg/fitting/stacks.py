"""A batch of fits with several leading axes, such as the pixels of a stack of images."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg import tree
from jaxcg.fitting import data, evaluation, parameters
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.bounds import Bounds


class Stack(NamedTuple):
    """The `shape` of the batch, and how many axes the points of one fit have."""

    shape: tuple[int, ...]
    rank: int

    def rows(self, values: Any, name: str, own: int) -> Any:
        """`values` with one leading axis, if they have the batch's ahead of their `own` ones."""
        if isinstance(values, Mapping):
            return {key: self.rows(a, f"{name}[{key!r}]", 0) for key, a in values.items()}
        if values is None or np.ndim(values) < len(self.shape) + own:
            return values
        values, count = data.as_floats(values, name, allow_complex=True), len(self.shape)
        if any(size not in (1, n) for size, n in zip(values.shape, self.shape, strict=False)):
            raise ValueError(
                f"{name} has shape {values.shape}, but the fits have the shape {self.shape}."
            )
        full = tree.library(values).broadcast_to(values, self.shape + values.shape[count:])
        return full.reshape(math.prod(self.shape), *values.shape[count:])

    def bounds(self, bounds: Any) -> Any:
        """The same for the bounds, once they are read."""
        is_own = isinstance(bounds, Bounds)
        return Bounds(*(self.rows(side, "bounds", 1) for side in bounds)) if is_own else bounds

    def restore(self, fits: CurveFit) -> CurveFit:
        """A batch with one leading axis, in the user's shape."""
        return jax.tree.map(lambda a: a.reshape(*self.shape, *a.shape[1:]), fits)  # type: ignore[no-any-return]


def find(model: Callable[..., Any], xdata: Any, ydata: Any, p0: Any) -> Stack | None:
    """None unless `ydata` has at least two more axes than what the model returns."""
    if len(shape := getattr(ydata, "shape", ())) < 3:
        return None
    start = None if isinstance(p0, Mapping | None) else data.as_floats(p0, "p0")
    start = start if start is None or start.ndim < 2 else start[(0,) * (start.ndim - 1)]
    start = parameters.read(model, start, None, None).start

    def shape_at(x: Any) -> tuple[int, ...]:
        return evaluation.shape_at(model, start, x)

    try:
        one = shape_at(data.predictors(shape_at, xdata))
    except (TypeError, ValueError, IndexError):  # xdata may have a row for each fit
        return None
    count = len(shape) - len(one)
    return Stack(shape[:count], len(one)) if one and count > 1 and shape[count:] == one else None
