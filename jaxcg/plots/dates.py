"""Dates along an axis whose values count days or months."""

import datetime

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxcg.applications.tables import Column

__all__: list[str] = []

MOST_TICKS = 7  # what fits under a figure of a fit
# For ticks that are years, months, days, hours, minutes or seconds apart: the label of each, and
# what they share.
FORMATS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
OFFSETS = ["", "", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]


def show_dates(axes: Axes, x: Column) -> None:
    """If `x` holds dates, label the horizontal axis with round ones."""
    if not (x.unit and x.origin):
        return
    low, high = axes.get_xlim()
    if x.unit == "months":
        ticks = MaxNLocator(MOST_TICKS, integer=True, steps=[1, 1.2, 2.4, 3, 6, 10]).tick_values(
            low, high
        )
        ticks = [tick for tick in ticks if low <= tick <= high and tick == round(tick)]
        axes.set_xticks(ticks, [*map(x.text, ticks)])
        return
    origin = dates.date2num(datetime.datetime.fromisoformat(x.origin))
    locator = dates.AutoDateLocator(minticks=3, maxticks=MOST_TICKS + 2)
    ticks = locator.tick_values(*dates.num2date([origin + low, origin + high]))
    ticks = [tick for tick in ticks if low <= tick - origin <= high]
    at_zero = [*FORMATS[:3], FORMATS[2], *FORMATS[4:]]  # midnight shows its day
    formatter = dates.ConciseDateFormatter(locator, None, FORMATS, OFFSETS, at_zero)
    axes.set_xticks([tick - origin for tick in ticks], formatter.format_ticks(ticks))
    axes.annotate(
        formatter.get_offset(),
        (1, 0),
        (0, -22),
        "axes fraction",
        "offset points",
        ha="right",
        va="top",
    )
