"""The figure of a curve fitted to a table."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from jaxcg.applications.regression import Fit
from jaxcg.applications.tables import Column
from jaxcg.plots import COLOURS, CURVE_POINTS, MAX_POINTS, new_figure, verbatim

__all__ = ["plot_fit"]

CROWDED = 200  # points, from which markers are small and error bars faint
LEVEL = 0.95  # of the confidence band
LABEL_LENGTH = 70  # what fits along an axis
MOST_TICKS = 7  # what fits under a figure of a fit
# For ticks that are years, months, days, hours, minutes or seconds apart: the label of each, and
# what they share.
DATE_FORMATS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
DATE_OFFSETS = ["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]


def plot_fit(fit: Fit, *, x_label: str = "x", y_label: str = "y") -> Figure:
    """Draw the data and the polynomial, and the residuals below."""
    degree = len(fit.coefficients) - 1
    title = f"Least-squares polynomial of degree {degree}, R² = {fit.r_squared:.4f}"
    return draw_fit(fit.x, fit.y, fit.holdout, fit.predict, title, (x_label, y_label), fit.success)


def draw_fit(
    x: np.ndarray,
    y: np.ndarray,
    holdout: int,
    predict: Callable[[np.ndarray], np.ndarray],
    title: str,
    names: tuple[str, str],
    success: bool,
    *,
    sigma: np.ndarray | None = None,
    band: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
) -> Figure:
    """Draw any curve through a table, whose last `holdout` rows were not fitted.

    `sigma` gives error bars, and `band` the lower and upper edge of the curve's confidence band.
    """
    figure, (top, bottom) = new_figure(2, size=(7, 5.4), sharex=True, height_ratios=(5, 2))
    fitted = len(x) - holdout
    groups = [
        ("data", np.arange(fitted), "o", COLOURS[0]),
        ("held out", np.arange(fitted, len(x)), "D", COLOURS[1]),
    ]
    for label, rows, marker, colour in groups[: 2 if holdout else 1]:
        if len(rows) > MAX_POINTS:
            label += f" ({MAX_POINTS:,} of {len(rows):,} rows)"
            rows = np.random.default_rng(0).choice(rows, MAX_POINTS, replace=False)
        few = len(rows) < CROWDED
        bars = None if sigma is None else sigma[rows]
        style: dict[str, Any] = {"fmt": marker, "color": colour, "markersize": 5 if few else 1.5}
        style |= {"elinewidth": 0.8, "ecolor": (colour, 1 if few else 0.2)}
        top.errorbar(x[rows], y[rows], bars, label=label, **style)
        bottom.errorbar(x[rows], y[rows] - predict(x[rows]), bars, **style)
    grid = np.linspace(x.min(), x.max(), CURVE_POINTS)
    curve = predict(grid)
    top.plot(grid, curve, color="black", linewidth=1.5, label="fit", zorder=3)
    if band and np.isfinite(edges := np.asarray(band(grid))).any():
        shade = {"color": COLOURS[2], "alpha": 0.35, "linewidth": 0, "zorder": 2.5}
        top.fill_between(grid, *edges, label=f"{LEVEL:.0%} confidence band", **shade)
        bottom.fill_between(grid, *(edge - curve for edge in edges), **shade)
    top.legend(frameon=False)
    top.set_title(verbatim(title + ("" if success else " (not converged)")), wrap=True)
    _write(top.yaxis.label, names[1], "y")
    bottom.axhline(0, color="black", linewidth=0.8)
    bottom.set_ylabel("residual")
    _write(bottom.xaxis.label, names[0], "x")
    return figure


def _write(label: Text, name: str, fallback: str) -> None:
    """Write a column's name as it is, in a font that has its letters, or else write `fallback`."""
    name = name[:LABEL_LENGTH]
    label.set_text(fallback)
    installed = sorted(font.fname for font in font_manager.fontManager.ttflist if _regular(font))
    for path in [font_manager.findfont(label.get_fontproperties()), *installed]:
        if all(map(font_manager.get_font(path).get_char_index, map(ord, name))):
            font = font_manager.FontProperties(fname=path, size=label.get_fontsize())
            label.set(text=name, fontproperties=font, parse_math=False, usetex=False)
            return


def _regular(font: font_manager.FontEntry) -> bool:
    # Last Resort claims every letter, and draws a box for each.
    upright = font.style == "normal" and font.weight in (400, "normal")
    return upright and not font.name.startswith("Last Resort")


def show_dates(axes: Axes, x: Column) -> None:
    """If `x` holds dates, label the horizontal axis with round ones."""
    if not (x.unit and x.origin):
        return
    low, high = axes.get_xlim()
    if x.unit == "months":
        whole = MaxNLocator(MOST_TICKS, integer=True, steps=[1, 1.2, 2.4, 3, 6, 10])
        ticks = whole.tick_values(low, high)
        ticks = [tick for tick in ticks if low <= tick <= high and tick == round(tick)]
        axes.set_xticks(ticks, [*map(x.text, ticks)])
        return
    origin = dates.date2num(datetime.datetime.fromisoformat(x.origin))
    locator = dates.AutoDateLocator(minticks=3, maxticks=MOST_TICKS + 2)
    ticks = locator.tick_values(*dates.num2date([origin + low, origin + high]))
    ticks = [tick for tick in ticks if low <= tick - origin <= high]
    at_zero = [*DATE_FORMATS[:3], DATE_FORMATS[2], *DATE_FORMATS[4:]]  # midnight shows its day
    formatter = dates.ConciseDateFormatter(locator, None, DATE_FORMATS, DATE_OFFSETS, at_zero)
    axes.set_xticks([tick - origin for tick in ticks], formatter.format_ticks(ticks))
    shared = formatter.get_offset()
    axes.annotate(shared, (1, 0), (0, -22), "axes fraction", "offset points", ha="right", va="top")
