"""The confidence band of a fitted curve."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcg.fitting import data, evaluation


class Band(NamedTuple):
    """A curve, and the limits that hold the true one at each point with a given probability."""

    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def quantile(level: float, dof: Any = None) -> Any:
    """The half width of an interval in standard errors: Student's, or with no `dof` the normal."""
    from scipy import special

    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    share = (1 + level) / 2
    return special.ndtri(share) if dof is None else special.stdtrit(np.asarray(dof, float), share)


def of_model(model: Any, x: Any, params: Any, pcov: Any, reach: Any) -> Band:
    """For one fit or rows of them, the curve and `reach` of its standard errors on each side."""
    rows, n = params.reshape(-1, params.shape[-1]), params.shape[-1]
    x = data.predictors(lambda x: evaluation.shape_at(model, rows[0], x), x)
    shape = evaluation.shape_at(model, rows[0], x) or np.shape(x)
    linearise = evaluation.lineariser(model, shape, x, rows[0])
    readings = np.stack([linearise(row) for row in rows])
    curve, columns = readings[:, -1], readings[:, :-1]
    with np.errstate(invalid="ignore"):
        variance = np.sum(columns * (pcov.reshape(-1, n, n) @ columns), 1)
        width = np.reshape(reach, (-1, 1)) * np.sqrt(np.maximum(variance, 0))

    def shaped(values: np.ndarray) -> np.ndarray:
        size = math.prod(shape)
        values = values[:, :size] + 1j * values[:, size:] if values.shape[1] > size else values
        return values.reshape((*params.shape[:-1], *shape))

    return Band(*map(shaped, (curve, curve - width, curve + width)))
