"""The paper's four panels of a tracking run, an animation of it, and a planned motion."""

import io
import os
from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

from jaxcg.applications.robot import Plan, Tracking, joint_positions
from jaxcg.plots import COLOURS, new_figure

__all__ = ["plot_plan", "plot_tracking", "save_animation"]

POSES = 12  # drawn in the first panel; more would merge
FRAMES = 100
FRAME_MILLISECONDS = 60
ARM, MISSED = COLOURS[0], COLOURS[1]
PLANE = {"xlabel": "x", "ylabel": "y", "aspect": "equal", "adjustable": "datalim"}


def plot_tracking(tracking: Tracking) -> Figure:
    """Draw the arm's poses, its path against the targets, and the error along each axis."""
    tracking = _one_arm(tracking)
    figure, ((poses, path), error_axes) = new_figure(2, 2, size=(9.6, 7), height_ratios=(3, 2))
    draw_poses(poses, tracking)
    poses.set_title("(a) Poses of the arm")

    missed = ~tracking.tracked
    path.plot(*tracking.targets.T, color="0.75", linewidth=5, label="target path")
    path.plot(
        *tracking.positions.T, ".-", color=ARM, linewidth=1, markersize=2, label="path of the tip"
    )
    _mark_missed(path, tracking)
    path.set(title="(b) Path of the tip", **PLANE)
    figure.legend(
        *path.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )

    errors = tracking.positions - tracking.targets
    for axes, error, title in zip(
        error_axes, errors.T, ("(c) Error in x", "(d) Error in y"), strict=True
    ):
        axes.plot(tracking.times, error, color=ARM, linewidth=1)
        axes.plot(tracking.times[missed], error[missed], ".", color=MISSED, markersize=4)
        axes.set(title=title, xlabel="time", ylabel="tracking error")
    figure.suptitle(f"{np.sum(~missed)} of {len(missed)} targets tracked")
    return figure


def plot_plan(plan: Plan) -> Figure:
    """Draw the arm's poses beside the obstacle, the joints' speeds, and the clearance."""
    if plan.angles.ndim != 2:
        raise ValueError("This is a batch of plans. Draw one: jax.tree.map(lambda a: a[0], plan).")
    plan = jax.device_get(plan)
    figure, (poses, speeds, clearance) = new_figure(1, 3, size=(12, 3.9))
    x, y, radius = np.asarray(plan.obstacle)
    poses.add_patch(Circle((x, y), radius, color="0.75"))
    poses.annotate("obstacle", (x, y), ha="center", va="center")
    _draw_arm(poses, plan.angles, plan.lengths, plan.targets)
    poses.set_title("(a) Poses of the arm")

    middles = (plan.times[1:] + plan.times[:-1]) / 2
    for joint, speed in enumerate(plan.speeds.T, 1):
        speeds.plot(middles, speed, linewidth=1.5, label=f"joint {joint}")
    for limit in np.unique(np.r_[-plan.max_speed, plan.max_speed]):
        speeds.axhline(limit, color="0.5", linestyle="--", linewidth=1, zorder=1)
    speeds.set(title="(b) Speeds and their limits", xlabel="time", ylabel="radians per unit time")
    figure.legend(loc="outside lower center", ncols=6, frameon=False)

    clearance.plot(plan.times, plan.clearance, color="black", linewidth=1.5)
    clearance.axhline(0, color="0.5", linestyle="--", linewidth=1, zorder=1)
    clearance.set(title="(c) Clearance of the nearest link", xlabel="time", ylabel="distance")
    verdict = (
        "Least effort:" if plan.success else "No plan was found. The last try has an effort of"
    )
    figure.suptitle(f"{verdict} {float(plan.result.fun):.4g}")
    return figure


def draw_poses(axes: Axes, tracking: Tracking) -> None:
    """Draw some of the poses, and the path of the tip, on `axes`."""
    _draw_arm(axes, tracking.angles, tracking.lengths, tracking.positions)


def _draw_arm(axes: Axes, angles: jax.Array, lengths: jax.Array, path: jax.Array) -> None:
    for joints in np.asarray(joint_positions(_spread(angles, POSES), lengths)):
        axes.plot(*joints.T, "o-", color=ARM, alpha=0.35, linewidth=1, markersize=3)
    axes.plot(*path.T, color="black", linewidth=1.2)
    axes.locator_params(nbins=5)
    axes.plot(0, 0, "ks")
    axes.set(**PLANE)


def checked_animation_path(path: str | os.PathLike[str]) -> Path:
    """Return `path`, if an animation can be saved there."""
    path = Path(path)
    if path.suffix.lower() != ".gif" or path.is_dir():
        raise ValueError(f"Cannot save an animation as {path}: give a file name ending in .gif.")
    return path


def save_animation(tracking: Tracking, path: str | os.PathLike[str]) -> Path:
    """Save the arm's motion as a GIF of at most 100 frames."""
    path, tracking = checked_animation_path(path), _one_arm(tracking)
    joints = np.asarray(joint_positions(tracking.angles, tracking.lengths))
    figure, axes = new_figure(size=(5, 4.2))
    axes.plot(*tracking.targets.T, color="0.75", linewidth=3)
    _mark_missed(axes, tracking)
    axes.plot(0, 0, "ks")
    axes.update_datalim(joints.reshape(-1, 2))
    axes.set(**PLANE)
    (trail,) = axes.plot([], [], color="black", linewidth=1)
    (links,) = axes.plot([], [], "o-", linewidth=3)
    caption = axes.set_title("t", color="none")  # keeps its room, and stays off the background

    # Only three artists change, so the rest is drawn once.
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    frames = []
    for step in _spread(np.arange(len(joints)), FRAMES):
        tracked = tracking.tracked[step]
        trail.set_data(*tracking.positions[: step + 1].T)
        links.set(data=joints[step].T, color=ARM if tracked else MISSED)
        remark = "" if tracked else ", missed" if tracking.reachable[step] else ", out of reach"
        caption.set(text=f"t = {tracking.times[step]:.2f}{remark}", color="black")
        canvas.restore_region(background)
        for artist in (trail, links, caption):
            axes.draw_artist(artist)
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).quantize())
    movie = io.BytesIO()
    frames[0].save(
        movie, "GIF", save_all=True, append_images=frames[1:], duration=FRAME_MILLISECONDS, loop=0
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(movie.getvalue())
    return path


def _mark_missed(axes: Axes, tracking: Tracking) -> None:
    for label, marker, rows in (
        ("out of reach", "x", ~tracking.reachable),
        ("missed", "+", tracking.reachable & ~tracking.tracked),
    ):
        if rows.any():
            axes.plot(*tracking.targets[rows].T, marker, color=MISSED, markersize=5, label=label)


def _spread(rows: np.ndarray | jax.Array, count: int) -> np.ndarray:
    """Return at most `count` rows, evenly spaced."""
    return np.asarray(rows)[np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)]


def _one_arm(tracking: Tracking) -> Tracking:
    if tracking.angles.ndim != 2:
        raise ValueError(
            "This is a batch of runs. Draw one: jax.tree.map(lambda field: field[0], tracking)."
        )
    return jax.device_get(tracking)
