"""Figures of a sweep: the basins of attraction, and how often each value was found."""

from typing import Any

import jax
import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from scipy.spatial import cKDTree

from jaxcg import Minima, Result, distinct_minima
from jaxcg.inputs.space import as_start
from jaxcg.plots import COLOURS, legend, new_figure
from jaxcg.sweep.minima import coordinates

__all__ = ["plot_basins", "plot_minima"]

PIXELS = 480  # along each side of the picture of basins
FAILED = (0.85, 0.85, 0.85)
BRIGHT = np.array([to_rgb(colour) for colour in COLOURS if colour != "#000000"])
MOST_MARKED = 200  # more stars would hide the picture
BINS = 60
# Past this ratio between the tallest and the shortest bar, a linear scale hides the rare minima.
LINEAR_RANGE = 100


def plot_basins(starts: Any, result: Result | Minima) -> Figure:
    """Colour the plane by the minimum that the nearest start reached. For two variables.

    Args:
        starts: Those of the sweep, on a grid or scattered.
        result: What `multistart` returned, or its `distinct_minima`.
    """
    minima = _as_minima(result)
    points = coordinates(jax.tree.map(np.atleast_1d, as_start(starts, "starts")))
    if points.shape != (len(minima.label), 2):
        raise ValueError(
            f"A picture of basins needs the sweep's {len(minima.label)} starts, of two variables "
            f"each, but there are {len(points)} of {points.shape[1]}. Try plot_minima."
        )
    finite = np.isfinite(points).all(axis=1)
    if not finite.any():
        raise ValueError("No start is finite, so there is nothing to draw.")
    points, label = points[finite], minima.label[finite]
    low, high = points.min(axis=0), points.max(axis=0)
    low, high = np.where(low < high, [low, high], [low - 0.5, high + 0.5])
    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    pixels = np.stack(np.meshgrid(centres, centres), axis=-1)
    nearest = cKDTree((points - low) / (high - low)).query(pixels)[1]
    colours = _colours(len(minima))

    figure, axes = new_figure(size=(6.8, 4.6))
    axes.grid(False)
    extent = (low[0], high[0], low[1], high[1])
    image = colours[label[nearest]]
    axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    stars = coordinates(minima.x)[:MOST_MARKED].T
    size = 13 if len(minima) <= len(BRIGHT) else 7
    axes.plot(*stars, "*", color="white", markeredgecolor="black", markersize=size)
    axes.set(xlim=extent[:2], ylim=extent[2:], xlabel="$x_1$", ylabel="$x_2$", title=_title(minima))

    names = {
        k: f"{minima.fun[k]:.4g} ({minima.count[k]:,})"
        for k in range(min(len(minima), len(BRIGHT)))
    }
    if failed := np.count_nonzero(minima.label < 0):
        names[-1] = f"failed ({failed:,})"
    patches = [Patch(color=tuple(colours[k])) for k in names]
    heading = "value (starts)" if len(minima) <= len(BRIGHT) else "lowest values (starts)"
    legend(figure, patches, list(names.values()), title=heading, loc="outside right center")
    return figure


def plot_minima(result: Result | Minima) -> Figure:
    """Draw a histogram of the values that the successful starts reached.

    Args:
        result: What `multistart` returned, or its `distinct_minima`. The values of a result are
            told apart with ``by="fun"``.
    """
    minima = _as_minima(result, "fun")
    figure, axes = new_figure(size=(6.4, 3.8))
    axes.set(xlabel="value at the minimum", ylabel="starts", title=_title(minima))
    if len(minima):
        values = minima.fun.astype(float)
        lowest, width = values[0], np.ptp(values)
        if width <= 1e-6 * max(abs(lowest), 1):  # they differ by rounding alone
            values, width = np.full_like(values, lowest), max(abs(lowest), 1)
        edges = lowest + width * (np.arange(-2, BINS + 3) - 0.5) / BINS
        heights, _, _ = axes.hist(values, edges, weights=minima.count, color=COLOURS[0], rwidth=0.9)
        if heights.max() > LINEAR_RANGE * heights[heights > 0].min():
            axes.set(yscale="log", ylim=(0.5, None))
        else:
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        line = axes.axvline(lowest, color=COLOURS[1], linestyle=":", zorder=0.9)  # over the grid
        legend(figure, [line], [f"lowest: {lowest:.8g}"], loc="outside lower right")
    return figure


def _as_minima(result: Result | Minima, by: str = "x") -> Minima:
    return result if isinstance(result, Minima) else distinct_minima(result, by=by)


def _title(minima: Minima) -> str:
    return repr(minima).partition("\n")[0]


def _colours(count: int) -> np.ndarray:
    """Bright colours for the lowest minima, pale ones for the rest, and last that of failure."""
    pale = np.random.default_rng(0).uniform(0.5, 0.95, (count, 3))
    return np.vstack([BRIGHT, pale, FAILED])
