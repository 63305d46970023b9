"""The figure of ``jaxcg demo``."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from jaxcg import CurveFit, Result, distinct_minima
from jaxcg.applications import demo
from jaxcg.plots import COLOURS, CURVE_POINTS, new_figure, verbatim
from jaxcg.plots.robot import draw_poses
from jaxcg.plots.sweep import BRIGHT

__all__: list[str] = []


def plot_demo(done: demo.Demo, method: str) -> Figure:
    """A panel for the fit, the large solve, the sweep and the arm."""
    figure, (curve, descent, basins, poses) = new_figure(1, 4, size=(14, 3.7))
    _draw_fit(curve, done.fit.result)
    _draw_descent(descent, done.large.result)
    _draw_basins(basins, done.sweep.result)
    draw_poses(poses, done.arm.result)
    targets = len(done.arm.result.angles)
    poses.set_title(verbatim(f"A robot arm tracking\n{targets} targets by {method}"))
    return figure


def _draw_fit(axes: Axes, fit: CurveFit) -> None:
    axes.errorbar(demo.TIMES, demo.signal(), demo.NOISE, fmt="o", color=COLOURS[0], ms=2.5, lw=0.6)
    times = np.linspace(demo.TIMES[0], demo.TIMES[-1], CURVE_POINTS)
    axes.plot(times, jax.jit(demo.ringing)(times, *fit.x), color="black", linewidth=1.2)
    title = f"A fit of {len(fit.x)} parameters\nwith no starting guess"
    axes.set(title=title, xlabel="time", ylabel="signal")


def _draw_descent(axes: Axes, result: Result) -> None:
    assert result.history is not None
    axes.semilogy(result.history.nfev, result.history.grad_norm, color=COLOURS[0])
    title = f"The default minimiser:\nRosenbrock, {result.x.size:,} variables"
    axes.set(title=title, xlabel="evaluations", ylabel="gradient norm")


def _draw_basins(axes: Axes, sweep: Result) -> None:
    minima = distinct_minima(sweep)
    labels = np.ma.masked_less(minima.label, 0).reshape(len(demo.GRID), -1)
    colours = ListedColormap(BRIGHT[: max(len(minima), 1)])
    axes.pcolormesh(demo.GRID, demo.GRID, labels, cmap=colours, rasterized=True)
    axes.plot(*minima.x.T, "*", color="white", markeredgecolor="black", markersize=14)
    title = f"The minimum reached from\neach of {labels.size:,} starts"
    axes.set(title=title, xlabel="x", ylabel="y")
