"""The figure of Dolan and Moré's performance profiles."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, PercentFormatter

from jaxcg import plots
from jaxcg.bench.profiles import MANY_FALLBACKS, PUBLISHED, Profile
from jaxcg.bench.results import OWN_SEARCH

__all__ = ["plot_profiles"]

LINES_PER_PANEL = 6  # more cannot be told apart
MARKERS_PER_LINE = 6


def plot_profiles(profile: Profile) -> Figure:
    """A panel for each metric: the share of problems solved within a factor of the best cost.

    The lines differ in dashes and markers as well as in colour. Published results are thinner,
    with hollow markers. At the right edge each line stands at the share that its method solved.
    More than six lines are spread over rows of panels, which share their ratios and axes.
    """
    groups = _groups(list(profile.solved))
    size = (max(6.0, 4.2 * len(profile.costs)), 0.6 + 3.2 * len(groups))
    figure, axes = plots.new_figure(
        len(groups), len(profile.costs), size=size, sharey=True, squeeze=False
    )
    for panels, group in zip(axes, groups, strict=True):
        styles = _styles(group)
        for panel, metric in zip(panels, profile.costs, strict=True):
            _draw(panel, profile.ratios(metric), styles)
            panel.set_title(metric.capitalize())
            panel.set_visible(bool(panel.lines))  # a paper's table gives no times
        panels[0].set_ylabel(
            plots.verbatim(f"share of {len(profile.rows)} {profile.suite} problems")
        )
        handles = [Line2D([], [], **styles[label]) for label in group]
        names = [_name(label, profile.fallbacks.get(label, 0)) for label in group]
        shown = next((panel for panel in panels if panel.lines), panels[0])
        title = _shared_search(profile, group)
        sizes = {"handlelength": 3.5, "fontsize": "small", "title_fontsize": "small"}
        plots.legend(shown, handles, names, loc="lower right", title=title, **sizes)
    if len(set(profile.line_searches.values())) > 1:
        figure.suptitle("Not all of these had the same line search", fontsize="medium")
    return figure


def _shared_search(profile: Profile, labels: list[str]) -> str | None:
    """The line search of these lines, if they were all run here with the same one."""
    search, *others = {profile.line_searches.get(label) for label in labels}
    return None if others or search == OWN_SEARCH else search


def _name(label: str, fallbacks: float) -> str:
    return f"{label} ({fallbacks:.0%} fallbacks)" if fallbacks > MANY_FALLBACKS else label


def _groups(labels: list[str]) -> list[list[str]]:
    """The labels for each row of panels. If there are several, published ones get their own."""
    if len(labels) <= LINES_PER_PANEL:
        return [labels]
    groups = []
    for published in (False, True):
        kind = [label for label in labels if label.endswith(PUBLISHED) == published]
        count = -(-len(kind) // LINES_PER_PANEL)
        groups += [
            kind[len(kind) * i // count : len(kind) * (i + 1) // count] for i in range(count)
        ]
    return groups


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
    finite = {label: steps for label, steps in finite.items() if label in styles}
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
    panel.set(xlim=(1, edge), ylim=(-0.02, 1.02), xlabel="cost relative to the best method")
    panel.xaxis.set_major_formatter(FuncFormatter(lambda factor, _: f"{factor:g}"))
    panel.yaxis.set_major_formatter(PercentFormatter(1))
