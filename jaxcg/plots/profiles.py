"""The figure of Dolan and Moré's performance profiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, PercentFormatter

from jaxcg import plots
from jaxcg.bench.profiles import PUBLISHED, Profile

__all__ = ["plot_profiles"]

MARKERS_PER_LINE = 6
LEGEND_ROW_INCHES = 0.25
LEGEND_LETTER_INCHES = 0.085
LEGEND_HANDLE_INCHES = 0.9


def plot_profiles(profile: Profile) -> Figure:
    """A panel for each metric: the share of problems solved within a factor of the best cost.

    The lines differ in dashes and markers as well as in colour. Published results are thinner,
    with hollow markers. At the right edge each line stands at the share that its method solved.
    """
    labels = list(profile.solved)
    width = max(6.0, 4.2 * len(profile.costs))
    entry = LEGEND_HANDLE_INCHES + LEGEND_LETTER_INCHES * max(map(len, labels))
    columns = int(np.clip(width // entry, 1, len(labels)))
    height = 3.8 + LEGEND_ROW_INCHES * -(-len(labels) // columns)
    figure, axes = plots.new_figure(
        1, len(profile.costs), size=(width, height), sharey=True, squeeze=False
    )
    styles = _styles(labels)
    for panel, metric in zip(axes[0], profile.costs, strict=True):
        _draw(panel, profile.ratios(metric), styles)
        panel.set_title(metric.capitalize())
    axes[0, 0].set_ylabel(plots.plain(f"share of {len(profile.rows)} {profile.suite} problems"))
    handles = [Line2D([], [], **styles[label]) for label in labels]
    plots.legend(figure, handles, labels, loc="outside lower center", ncols=columns, handlelength=4)
    return figure


def _styles(labels: list[str]) -> dict[str, dict]:
    """A published line takes the colour and marker of our run of the same method."""
    methods = list(dict.fromkeys(label.removesuffix(PUBLISHED) for label in labels))
    styles = {}
    for label in labels:
        styles[label] = plots.line_style(methods.index(label.removesuffix(PUBLISHED)))
        if label.endswith(PUBLISHED):
            styles[label].update(linewidth=0.8, markerfacecolor="white")
    return styles


def _draw(panel: Axes, ratios: dict[str, np.ndarray], styles: dict[str, dict]) -> None:
    finite = {label: np.sort(each[np.isfinite(each)]) for label, each in ratios.items()}
    largest = max(each.max(initial=2) for each in finite.values())
    edge = largest**1.05  # a little beyond the last step, so that it shows
    for place, (label, steps) in enumerate(finite.items()):
        # Markers are staggered, so that lines which coincide all stay visible.
        marks = edge ** (
            (np.arange(MARKERS_PER_LINE) + (place + 0.5) / len(finite)) / MARKERS_PER_LINE
        )
        factors = np.unique([1, *steps, *marks, edge])
        shares = np.searchsorted(steps, factors, side="right") / ratios[label].size
        marked = np.searchsorted(factors, marks).tolist()
        panel.plot(factors, shares, drawstyle="steps-post", markevery=marked, **styles[label])
    panel.set_xscale("log", base=2)
    panel.set(xlim=(1, edge), ylim=(-0.02, 1.02), xlabel="within this factor of the best")
    panel.xaxis.set_major_formatter(FuncFormatter(lambda factor, _: f"{factor:g}"))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
