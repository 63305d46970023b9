"""The figure of a curve fit."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxcg import CurveFit
from jaxcg.fitting.data import as_floats
from jaxcg.fitting.results import with_error
from jaxcg.plots import COLOURS, MAX_POINTS, legend, new_figure, verbatim
from jaxcg.plots.scales import grid_over, scale_to

__all__ = ["plot_curve_fit"]

CROWDED = 300  # points, beyond which markers are small and have no error bars
MAX_LISTED = 8  # parameters in the legend


def plot_curve_fit(
    fit: CurveFit,
    model: Callable[..., Any],
    xdata: ArrayLike,
    ydata: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    level: float = 0.95,
    x_label: str = "x",
    y_label: str = "y",
) -> Figure:
    """Draw the data, the curve with its confidence band, and the residuals below.

    The arguments are those of one fit by `curve_fit`, with one predictor. The band holds the true
    curve at each x with the probability `level`, as far as the model is linear in its parameters.
    """
    x, y, deviations = _checked(fit, xdata, ydata, sigma)
    residuals = y - fit.band(x, level, model).curve
    rows = np.flatnonzero(np.isfinite(x + y))
    figure, (top, bottom) = new_figure(2, size=(8, 5.4), sharex=True, height_ratios=(5, 2))
    scale_to(top, "x", x[rows])
    scale_to(top, "y", y[rows])
    grid, (curve, lower, upper) = _band(fit, model, grid_over(top, x[rows]), x, level)
    labels = ["data" if len(rows) <= MAX_POINTS else f"data ({MAX_POINTS:,} of {len(rows):,})"]
    rows = np.random.default_rng(0).permutation(rows)[:MAX_POINTS]
    few = len(rows) <= CROWDED
    bars = deviations[rows] if few and deviations is not None else None
    style = {"fmt": "o", "color": COLOURS[0], "markersize": 4 if few else 1.5, "elinewidth": 0.8}
    handles = [top.errorbar(x[rows], y[rows], bars, **style)]
    bottom.errorbar(x[rows], residuals[rows], bars, **style)
    handles += top.plot(grid, curve, color="black", linewidth=1.5, zorder=3)
    labels.append("fit" if fit.success else "fit (not converged)")
    bottom.axhline(0, color="black", linewidth=0.8)
    if np.isfinite(lower).any():
        shade = {"color": COLOURS[1], "alpha": 0.3, "linewidth": 0}
        handles.append(top.fill_between(grid, lower, upper, **shade))
        bottom.fill_between(grid, lower - curve, upper - curve, **shade)
        labels.append(f"{100 * level:g}% confidence band")
    for line in _parameters(fit)[:MAX_LISTED]:
        handles += top.plot([], [], linestyle="none")
        labels.append(line)
    legend(figure, handles, labels, loc="outside right upper")
    top.set_ylabel(verbatim(y_label))
    bottom.set(xlabel=verbatim(x_label), ylabel="residual")
    return figure


def _checked(
    fit: CurveFit, xdata: ArrayLike, ydata: ArrayLike, sigma: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """x, y and the standard deviations of y, if there are any."""
    if np.ndim(fit.status):
        raise ValueError(
            "This is a batch of fits. Choose one, as in jax.tree.map(lambda a: a[0], fit), and "
            "pass its row of ydata."
        )
    x, y = np.asarray(as_floats(xdata, "xdata")), np.asarray(as_floats(ydata, "ydata"))
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"The figure needs one x for each y, but their shapes are {x.shape} and {y.shape}."
        )
    if sigma is None:
        return x, y, np.sqrt(np.maximum(y, 0)) if fit.loss == "poisson" else None
    sigma = np.asarray(as_floats(sigma, "sigma"))
    return x, y, np.sqrt(np.diag(sigma)) if sigma.ndim == 2 else np.broadcast_to(sigma, y.shape)


def _band(
    fit: CurveFit, model: Callable[..., Any], grid: np.ndarray, x: np.ndarray, level: float
) -> tuple[np.ndarray, Sequence[np.ndarray]]:
    """Points of the curve, and the band there."""
    with contextlib.suppress(TypeError, ValueError):  # it may take only as many as it was fitted to
        band = fit.band(grid, level, model)
        if band.curve.shape == grid.shape:
            return grid, band
    order = np.argsort(x)
    return x[order], [part[order] for part in fit.band(x, level, model)]


def _parameters(fit: CurveFit) -> list[str]:
    lines = []
    values = np.asarray(fit.x), np.asarray(fit.stderr)
    for k, (name, *numbers) in enumerate(zip(fit.names, *values, strict=True)):
        value, error = with_error(*numbers)
        if fit.undetermined[k]:
            lines.append(f"{name}: not determined")
        elif name in fit.fixed:
            lines.append(f"{name} = {value}, fixed")
        elif fit.active is not None and fit.active[k]:
            lines.append(f"{name} = {value}, on a bound")
        else:
            lines.append(f"{name} = {value}" + (f" ± {error}" if np.isfinite(numbers[1]) else ""))
    return lines
