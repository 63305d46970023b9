"""The figure of a global search."""

import numpy as np
from matplotlib.figure import Figure

from jaxcg import GlobalResult
from jaxcg.plots import COLOURS, legend, new_figure

__all__ = ["plot_search"]


def plot_search(result: GlobalResult) -> Figure:
    """Draw the best value so far against the evaluations made.

    Args:
        result: What `global_minimize` returned.
    """
    if not isinstance(result, GlobalResult):
        raise TypeError(f"Pass what global_minimize returned, not {type(result).__name__}.")
    nfev, fun = result.records
    figure, axes = new_figure(size=(6.4, 3.8))
    found = f"Found by {int(result.nfound)} of {int(result.npopulations)} populations"
    axes.set(xscale="log", xlabel="evaluations", ylabel="best value so far", title=found)
    if len(fun):
        axes.step(np.maximum(nfev, 1), fun, where="post", color=COLOURS[0])
        axes.plot(nfev[:-1], fun[:-1], "o", color=COLOURS[0], markersize=3.5)
        line = axes.axhline(fun[-1], color=COLOURS[1], linestyle=":", zorder=0.9)
        legend(axes, [line], [f"lowest found: {fun[-1]:.8g}"], loc="upper right")
    return figure
