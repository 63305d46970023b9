"""``jaxcg robot``: a planar arm follows a path."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import ArrayLike

import jaxcg
from jaxcg import plots
from jaxcg.applications import robot
from jaxcg.applications.robot import paths
from jaxcg.applications.tables import Format
from jaxcg.cli.options import (
    COUNT,
    Decorator,
    Numbers,
    SolverChoice,
    figure_option,
    flag,
    solver_options,
)
from jaxcg.cli.output import exit_unless, json_option, show
from jaxcg.cli.table_options import table_options

PRINTED_SPANS = 10  # the JSON has every time
TRACKING_ONLY = ("tolerance", "animation", "method", "line_search")


def _curve_option(name: str, meaning: str, default: tuple[float, float]) -> Decorator:
    help = f"The curve's {meaning}.  [default: {default[0]:.4g},{default[1]:.4g}]"
    return click.option(f"--{name}", type=Numbers(2), metavar="X,Y", help=help)


@click.command()
@click.option(
    "--lengths", type=Numbers(), help="Of the links.  [default: 1,1; with --plan 1,0.8,0.5]"
)
@click.option("--start", type=Numbers(), help="The first angles, in radians; one a link.")
@click.option(
    "--lower", type=Numbers(), help="Joint limits, in radians; one for all, or one a link."
)
@click.option("--upper", type=Numbers(), help="Likewise.")
@_curve_option("center", "centre", paths.CENTER)
@_curve_option("amplitude", "amplitudes", paths.AMPLITUDE)
@_curve_option("frequency", "cycles per unit of time", paths.FREQUENCY)
@_curve_option("phase", "phases, in radians", paths.PHASE)
@click.option(
    "--duration", type=click.FloatRange(0, min_open=True), help="Of the curve.  [default: 10]"
)
@click.option("--steps", type=COUNT, help="Targets on the curve.  [default: 200]")
@click.option("--path", metavar="FILE", help="Follow a table with columns x, y and perhaps t.")
@click.option("--x", metavar="COLUMN", help="In that table, another name or a number.")
@click.option("--y", metavar="COLUMN", help="Likewise.")
@click.option("--time", metavar="COLUMN", help="Likewise.")
@click.option(
    "--tolerance", type=float, help="The distance that counts as tracked.  [default: 1e-5]"
)
@click.option("--plan", is_flag=True, help="Plan the whole motion at once, for the least effort.")
@click.option(
    "--max-speed",
    type=Numbers(),
    help=f"In a plan; one for all joints, or one a link.  [default: {paths.MAX_SPEED}]",
)
@click.option(
    "--obstacle",
    type=Numbers(3),
    metavar="X,Y,RADIUS",
    help=f"A disc that a plan avoids.  [default: {','.join(map(str, paths.OBSTACLE))}]",
)
@solver_options("ttrmil+")
@figure_option("robot.png")
@click.option("--animation", metavar="FILE", help="Also save the motion as a .gif file.")
@table_options
@json_option
def command(
    path: str | None,
    x: str | None,
    y: str | None,
    time: str | None,
    solver: SolverChoice,
    table_format: Format,
    figure: Path,
    animation: str | None,
    plan: bool,
    **options: Any,
) -> None:
    """Track a path with a planar robot arm.

    With no options this is the task of Sulaiman et al. (2022): two links and a Lissajous curve.
    The exit code is 3 if any target is out of reach or missed, or if no plan is found.

    \b
      jaxcg robot --animation robot.gif
      jaxcg robot --lengths 1,0.8,0.5 --amplitude 0.4,0.3 --frequency 0.3,0.2
      jaxcg robot --lengths 1,0.8,0.5 --lower=-1,0,0 --upper 0.2,0.8,2
      jaxcg robot --path targets.csv
      jaxcg robot --plan --max-speed 0.25 --obstacle 0.9,-0.4,0.3
    """
    names = ("center", "amplitude", "frequency", "phase", "duration", "steps")
    curve = {name: value for name in names if (value := options.pop(name)) is not None}
    if path and curve:
        raise click.UsageError(f"--{next(iter(curve))} shapes the curve, which --path replaces.")
    if not path and (x or y or time):
        raise click.UsageError("--x, --y and --time name the columns of a --path file. Give one.")
    source = click.get_current_context().get_parameter_source
    for name in TRACKING_ONLY if plan else ("max_speed", "obstacle"):
        if source(name) is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{flag(name)} {'is not for' if plan else 'needs'} --plan.")
    lower, upper = options.pop("lower"), options.pop("upper")
    options = {name: value for name, value in options.items() if value is not None}
    if path:
        targets, times, notes = robot.read_path(path, x=x, y=y, time=time, format=table_format)
    else:
        steps = curve.pop("steps", paths.STEPS)
        duration = curve.pop("duration", paths.STEPS * paths.TIME_STEP)
        times = duration * np.arange(1, steps + 1) / steps
        targets, notes = np.asarray(robot.lissajous(times, **curve)), []

    bounds = jaxcg.Bounds(lower, upper) if lower or upper else None
    if plan:
        return _plan(figure, notes, targets=targets, times=times, bounds=bounds, **options)

    import jax

    from jaxcg.plots.robot import checked_animation_path, plot_tracking, save_animation

    if animation:
        checked_animation_path(animation)
    options |= solver.load()
    tracking = jax.device_get(robot.track(targets, times=times, bounds=bounds, **options))
    saved = plots.save(plot_tracking(tracking), figure)
    movie = save_animation(tracking, animation) if animation else None
    report = {
        "success": tracking.success,
        "method": options["method"].name,
        "max_error": tracking.error.max(),
        "unreachable_times": tracking.times[~tracking.reachable],
        "missed_times": tracking.times[tracking.reachable & ~tracking.tracked],
        **tracking._asdict(),
        "notes": notes,
        "figure": saved,
        "animation": movie,
    }
    lines = [*_summary(tracking, options["method"].name, bounds is not None), *notes]
    show(report, "\n".join([*lines, f"Saved {saved}" + (f" and {movie}" if movie else "")]))
    exit_unless(tracking.success)


def _plan(figure: Path, notes: list[str], **options: Any) -> None:
    import jax

    from jaxcg.plots.robot import plot_plan

    plan = jax.device_get(robot.plan(**options))
    fields, saved = plan._asdict(), plots.save(plot_plan(plan), figure)
    result = fields.pop("result")
    lines = [
        f"Planned {plan.angles.size:,} angles in {result.nit} iterations: effort {result.fun:.6g}",
        f"Fastest joint: {abs(plan.speeds).max():.4g}. Least clearance: {plan.clearance.min():.2g}",
    ]
    if not plan.success:
        lines[0] = f"No plan was found: {jaxcg.Status(int(result.status)).name}."
        lines.append("Raise --max-speed, move the --obstacle, or try another --start.")
    report = {"success": plan.success, "effort": result.fun, "nit": result.nit, **fields}
    show(report | {"notes": notes, "figure": saved}, "\n".join([*lines, *notes, f"Saved {saved}"]))
    exit_unless(plan.success)


def _summary(tracking: robot.Tracking, method: str, limited: bool) -> list[str]:
    tracked, unreachable = tracking.tracked, ~tracking.reachable
    lines = [
        f"Links of length {', '.join(f'{length:g}' for length in tracking.lengths)}: "
        f"{tracked.sum():,} of {len(tracked):,} targets tracked by {method}",
        f"Iterations for each target: {tracking.nit.mean():.1f} on average, "
        f"{tracking.nit.max()} at most",
    ]
    if tracked.any():
        lines.append(f"Largest error at a tracked target: {tracking.error[tracked].max():.1e}")
    if unreachable.any():
        inner, outer = robot.arm.reach(tracking.lengths)
        lines += [
            f"{unreachable.sum():,} unreachable, at t = {_spans(tracking.times, unreachable)}",
            f"The arm reaches from {inner:g} to {outer:g} from its base, and falls short by up to "
            f"{tracking.error[unreachable].max():.3g}. Change --lengths or the path.",
        ]
    if (missed := ~tracked & ~unreachable).any():
        lines += [
            f"{missed.sum():,} within reach but missed, at t = {_spans(tracking.times, missed)}",
            "The joint limits may be in the way: widen them, or try another --start."
            if limited
            else "Try another --method or a looser --tolerance.",
        ]
    return lines


def _spans(times: ArrayLike, chosen: ArrayLike) -> str:
    """Describe the chosen times as runs, such as "0.5 to 1.25, 7"."""
    times = np.asarray(times)
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
    spans = [
        f"{times[first]:.12g}" + (f" to {times[end - 1]:.12g}" if end - first > 1 else "")
        for first, end in edges.reshape(-1, 2)
    ]
    more = " and more (see --json)" if len(spans) > PRINTED_SPANS else ""
    return ", ".join(spans[:PRINTED_SPANS]) + more
