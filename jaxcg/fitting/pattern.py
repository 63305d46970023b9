"""Whether the residuals of a fit look like noise."""

import math

import numpy as np

# Neighbouring residuals of pure noise are this alike, in standard deviations, once in 30,000 fits.
ALIKE = 4
# Residuals within this share of the data are rounding errors, which are often smooth.
EXACT = 1e-6


def has_pattern(x: np.ndarray, residuals: np.ndarray, data: np.ndarray) -> bool:
    """Durbin and Watson's test along `x`, in its form for many points.

    The `residuals` and the `data` are weighted alike. A point whose residual is NaN is left out.
    """
    kept = ~np.isnan(residuals)
    ordered = residuals[kept][np.argsort(x[kept], kind="stable")]
    if not (size := np.linalg.norm(ordered)) > EXACT * np.linalg.norm(data[kept]):
        return False
    correlation = 1 - np.sum(np.abs(np.diff(ordered / size)) ** 2) / 2
    return bool(correlation * math.sqrt(len(ordered)) > ALIKE)
