"""Logarithmic axes for data that span several decades."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxcg.plots import CURVE_POINTS

# From a series of ten twofold dilutions, up to what can be measured. More is the tail of a formula.
LEAST_DECADES, MOST_DECADES = 2.5, 30
# Evenly spaced values span decades too. These are crowded: half lie in this share of a linear axis.
CROWDED = 0.1
MARGIN = 0.05  # of the axis, beyond the data at each end


def scale_to(axes: Axes, name: str, values: np.ndarray) -> bool:
    """Make the axis "x" or "y" logarithmic if `values` call for that, and say whether they do.

    Zero then gets a place of its own, a decade below the others.
    """
    positive = np.unique(values[values > 0])
    if len(positive) < 3 or values.min() < 0:
        return False
    least, most = positive[0], positive[-1]
    decades = math.log10(most) - math.log10(least)
    if not LEAST_DECADES <= decades <= MOST_DECADES or np.median(positive) > CROWDED * most:
        return False
    set_scale = getattr(axes, f"set_{name}scale")
    if values.min() > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=10.0 ** math.floor(math.log10(least)), linscale=0.9)
    # A curve or a band that falls towards zero must not stretch the axis.
    ends = _between(getattr(axes, f"{name}axis"), values, np.array([-MARGIN, 1 + MARGIN]))
    getattr(axes, f"set_{name}lim")(ends)
    return True


def grid_over(axes: Axes, x: np.ndarray) -> np.ndarray:
    """Points for a curve from the least to the greatest `x`, evenly spaced as they are drawn."""
    return _between(axes.xaxis, x, np.linspace(0, 1, CURVE_POINTS)).clip(x.min(), x.max())


def _between(axis: Axis, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    scale = axis.get_transform()
    low, high = scale.transform(np.array([values.min(), values.max()], float))
    return scale.inverted().transform(low + (high - low) * shares)
