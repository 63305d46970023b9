"""The figure of a curve fitted to a table."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from jaxcg.applications.regression import Fit
from jaxcg.applications.tables import Column
from jaxcg.plots import COLOURS, MAX_POINTS, legend, line_style, new_figure, verbatim
from jaxcg.plots.scales import grid_over, scale_to

__all__ = ["plot_fit"]

CROWDED = 200  # points, from which markers are small and error bars faint
LEVEL = 0.95  # of the confidence band
LABEL_LENGTH = 70  # what fits along an axis
NAME_LENGTH = 24  # of a group in the legend
MOST_GROUPS = 20  # what fits in a legend
# A tick that is nearer to the next than this share of the usual step, as the 31st is, is dropped.
NEAR = 0.8
MOST_TICKS = 7  # what fits under a figure of a fit
# For ticks that are years, months, days, hours, minutes or seconds apart: the label of each, and
# what they share.
DATE_FORMATS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
DATE_OFFSETS = ["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]


class Series(NamedTuple):
    """Rows of a table and their curve.

    Attributes:
        holdout: So many of the last rows were not fitted.
        predict: The curve, if there is one.
        sigma: Gives error bars.
        band: The lower and the upper edge of the curve's confidence band.
    """

    x: np.ndarray
    y: np.ndarray
    holdout: int = 0
    predict: Callable[[np.ndarray], np.ndarray] | None = None
    success: bool = False
    sigma: np.ndarray | None = None
    band: Callable[[np.ndarray], Sequence[np.ndarray]] | None = None


def plot_fit(fit: Fit, *, x_label: str = "x", y_label: str = "y") -> Figure:
    """Draw the data and the polynomial, and the residuals below."""
    degree = len(fit.coefficients) - 1
    title = f"Least-squares polynomial of degree {degree}, R² = {fit.r_squared:.4f}"
    series = Series(fit.x, fit.y, fit.holdout, fit.predict, fit.success)
    return draw_fit(series, title, (x_label, y_label))


def draw_fit(series: Series, title: str, names: tuple[str, str], is_dated: bool = False) -> Figure:
    """Draw any curve through a table."""
    title += "" if series.success else " (not converged)"
    panels = _Panels([series], title, names, is_dated, 7)
    fitted, entries = len(series.x) - series.holdout, {}
    parts = [
        ("data", np.arange(fitted), "o", COLOURS[0]),
        ("held out", np.arange(fitted, len(series.x)), "D", COLOURS[1]),
    ]
    for label, rows, marker, colour in parts[: 2 if series.holdout else 1]:
        label += f" ({MAX_POINTS:,} of {len(rows):,} rows)" if len(rows) > MAX_POINTS else ""
        entries[label] = panels.points(series, rows, MAX_POINTS, marker=marker, color=colour)
    drawn = panels.curve(series, (COLOURS[2], 0.35), color="black")
    entries |= zip(("fit", f"{LEVEL:.0%} confidence band"), drawn, strict=False)
    legend(panels.top, [*entries.values()], [*entries])
    return panels.figure


def draw_groups(
    groups: Sequence[tuple[str, Series]],
    column: str,
    title: str,
    names: tuple[str, str],
    is_dated: bool = False,
) -> Figure:
    """Draw each named group of a `column` in a style of its own. Held-out rows are hollow."""
    if len(groups) > MOST_GROUPS:
        title += f" (the first {MOST_GROUPS} of {len(groups):,} groups)"
    groups = groups[:MOST_GROUPS]
    panels, handles = _Panels([series for _, series in groups], title, names, is_dated, 8.5), []
    for index, (_, series) in enumerate(groups):
        style = line_style(index)
        colour, most = style["color"], MAX_POINTS // len(groups)
        fitted, held = np.split(np.arange(len(series.x)), [max(len(series.x) - series.holdout, 0)])
        dots = {"marker": style["marker"], "color": colour}
        panels.points(series, held, most, markerfacecolor="white", **dots)
        panels.points(series, fitted, most, **dots)
        line = style["linestyle"] if series.predict else "none"
        panels.curve(series, (colour, 0.15), color=colour, linestyle=line)
        handles += panels.top.plot([], [], **style | {"linestyle": line})
    box = legend(panels.figure, handles, [""] * len(groups), loc="outside right upper", title="by")
    _write(box.get_title(), _shortened(column), "group")
    for index, (text, (name, series)) in enumerate(zip(box.get_texts(), groups, strict=True)):
        flag = "" if series.success else " (not converged)" if series.predict else " (no fit)"
        _write(text, _shortened(name) + flag, f"group {index + 1}{flag}")
    return panels.figure


def _shortened(name: str) -> str:
    half = NAME_LENGTH // 2
    return name if len(name) <= NAME_LENGTH else f"{name[:half]}…{name[1 - half :]}"


class _Panels:
    """The data above and the residuals below, on axes that suit all the series."""

    def __init__(
        self, every: list[Series], title: str, names: tuple[str, str], is_dated: bool, width: float
    ) -> None:
        self.figure, axes = new_figure(2, size=(width, 5.4), sharex=True, height_ratios=(5, 2))
        self.top, self.bottom = axes
        x, y = (np.concatenate([series[k] for series in every]) for k in (0, 1))  # type: ignore[misc]
        if not is_dated:
            scale_to(self.top, "x", x)
        # Over several decades, the residuals of the largest values would hide the others.
        has_sigma = any(series.sigma is not None for series in every)
        self._is_weighed = scale_to(self.top, "y", y) and has_sigma
        self.top.set_title(verbatim(title), wrap=True)
        _write(self.top.yaxis.label, names[1], "y")
        self.bottom.axhline(0, color="black", linewidth=0.8)
        self.bottom.set_ylabel("residual / sigma" if self._is_weighed else "residual")
        _write(self.bottom.xaxis.label, names[0], "x")

    def points(self, series: Series, rows: np.ndarray, most: int, **style: Any) -> Any:
        """Draw at `most` so many of these rows."""
        if len(rows) > most:
            rows = np.random.default_rng(0).choice(rows, most, replace=False)
        few, x, y = len(rows) < CROWDED, series.x[rows], series.y[rows]
        bars = None if series.sigma is None else series.sigma[rows]
        style |= {"linestyle": "none", "markersize": 5 if few else 1.5, "elinewidth": 0.8}
        style["ecolor"] = style["color"], 1 if few else 0.2
        if series.predict and self._is_weighed:
            self.bottom.errorbar(x, (y - series.predict(x)) / bars, **style)
        elif series.predict:
            self.bottom.errorbar(x, y - series.predict(x), bars, **style)
        return self.top.errorbar(x, y, bars, **style)

    def curve(self, series: Series, shade: tuple[str, float], **style: Any) -> list[Any]:
        """Draw the curve and its band, as far as there are any."""
        if series.predict is None:
            return []
        curve = series.predict(grid := grid_over(self.top, series.x))
        drawn = self.top.plot(grid, curve, linewidth=1.5, zorder=3, **style)
        if series.band and np.isfinite(edges := np.asarray(series.band(grid))).any():
            fill = {"color": shade[0], "alpha": shade[1], "linewidth": 0, "zorder": 2.5}
            drawn.append(self.top.fill_between(grid, *edges, **fill))
            if not self._is_weighed:
                self.bottom.fill_between(grid, *(edges - curve), **fill)
        return drawn  # type: ignore[no-any-return]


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
    if len(ticks) > 2:
        steps = np.diff(ticks, append=np.inf)
        ticks = [*np.compress(steps >= NEAR * np.median(steps[:-1]), ticks)]
    at_zero = [*DATE_FORMATS[:3], DATE_FORMATS[2], *DATE_FORMATS[4:]]  # midnight shows its day
    formatter = dates.ConciseDateFormatter(locator, None, DATE_FORMATS, DATE_OFFSETS, at_zero)
    axes.set_xticks([tick - origin for tick in ticks], formatter.format_ticks(ticks))
    shared = formatter.get_offset()
    axes.annotate(shared, (1, 0), (0, -22), "axes fraction", "offset points", ha="right", va="top")
