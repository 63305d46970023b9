"""The scales and the ticks of the figures of fits."""

import itertools

import numpy as np
import pytest

from jaxcg.applications.tables import Column
from jaxcg.plots.regression import Series, draw_fit, show_dates

DOSES = np.logspace(-3, 3, 13)


def draw(x, y, is_dated=False):
    series = Series(x, y, 0, lambda at: np.interp(at, x, y), True)
    return draw_fit(series, "title", ("x", "y"), is_dated).axes


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (DOSES, "log"),
        (np.append(0, DOSES), "symlog"),
        (np.append(-1, DOSES), "linear"),
        (np.arange(10_000.0), "linear"),
        (np.logspace(0, 2, 9), "linear"),
    ],
)
def test_several_decades_get_a_logarithmic_axis_that_shows_every_point(values, scale):
    top, _ = draw(values, values)
    assert top.get_xscale() == top.get_yscale() == scale
    for low, high in (top.get_xlim(), top.get_ylim()):
        assert low < values.min() and values.max() < high
    steps = np.diff(top.xaxis.get_transform().transform(top.lines[-1].get_xdata()))
    assert steps == pytest.approx(steps[0])


@pytest.mark.parametrize("origin", ["2021-01-14", "2021-01-24", "2024-02-20"])
@pytest.mark.parametrize("days", [12, 16, 30])
def test_dates_do_not_overlap_at_the_turn_of_a_month(origin, days):
    x = Column("date", np.arange(float(days)), "days", origin)
    _, bottom = draw(x.values, x.values, True)
    show_dates(bottom, x)
    bottom.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in bottom.get_xticklabels()]
    assert len(boxes) > 2 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))
