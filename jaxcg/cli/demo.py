"""``jaxcg demo``: a fit with no guess, a large solve, a sweep and the robot."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from jaxcg import plots
from jaxcg.cli.options import METHOD_HELP, figure_option, method_option, parse_method
from jaxcg.cli.output import json_option, show, table

if TYPE_CHECKING:
    from jaxcg.applications.demo import Timed

NEXT = """\
Next:
  jaxcg fit FILE --model 'a*exp(-x/tau)+c'   fit a table of your own
  jaxcg solve model.py:loss --x0 1,2,3       minimise a function of your own
  jaxcg methods                              the methods, with the papers' TTRMIL+, FMSD and TTUMW
  jaxcg bench ttrmil                         rerun a paper's comparison"""


@click.command()
@method_option("ttrmil+", f"For the arm. {METHOD_HELP}")
@figure_option("demo.png")
@json_option
def command(method: str, figure: Path) -> None:
    """Show a fit with no guess, a large solve, a sweep and a robot arm."""
    chosen = parse_method(method)

    import jax

    from jaxcg.applications import demo
    from jaxcg.plots.demo import plot_demo

    done = demo.run(chosen)
    fit, large, sweep, arm = (timed.result for timed in done)
    report = {
        "method": chosen.name,
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "tasks": [
            _task("Fit with no guess", "curve_fit", fit.success, done.fit),
            _task(f"Rosenbrock, n = {large.x.size:,}", "minimize", large.success, done.large),
            _task("Himmelblau, a sweep", "multistart", sweep.success, done.sweep),
            _task("Robot arm", chosen.name, arm.tracked, done.arm),
        ],
        "parameters": [
            {"name": name, "value": value, "stderr": error, "truth": demo.TRUTH[name]}
            for name, value, error in zip(fit.names, fit.x, fit.stderr, strict=True)
        ],
        "largest_gradient_norm": max(large.grad_norm, sweep.grad_norm.max()),
        "largest_robot_error": arm.error.max(),
        "figure": plots.save(plot_demo(done, chosen.name), figure),
    }
    show(report, _text(report))


def _task(name: str, solver: str, solved: np.ndarray, timed: Timed) -> dict[str, Any]:
    return {
        "task": name,
        "by": solver,
        "solves": np.size(solved),
        "solved": np.sum(solved),
        "mean_iterations": np.mean(timed.result.nit),
        "mean_evaluations": np.mean(timed.result.nfev),
        "compile_seconds": timed.compile_seconds,
        "run_seconds": timed.run_seconds,
    }


def _text(report: dict[str, Any]) -> str:
    from jaxcg.fitting.results import with_error

    tasks = [
        [
            task["task"],
            task["by"],
            f"{task['solved']:,}/{task['solves']:,}",
            f"{task['mean_evaluations']:,.0f}",
            f"{task['compile_seconds']:.1f} s",
            f"{1000 * task['run_seconds']:.1f} ms",
        ]
        for task in report["tasks"]
    ]
    parameters = [
        [each["name"], *with_error(each["value"], each["stderr"]), f"{each['truth']:g}"]
        for each in report["parameters"]
    ]
    paragraphs = [
        f"Device {report['device']}, JAX {report['jax']}",
        table(tasks, ["task", "by", "solved", "evals", "compile", "run"], words=2),
        "Evaluations are means for one solve, times are for the task. Tasks compile side by side.\n"
        f"Largest gradient norm {report['largest_gradient_norm']:.1e}; "
        f"largest error of the arm {report['largest_robot_error']:.1e}.",
        table(parameters, ["the fit", "found", "std. error", "true"], words=1),
        f"Saved {report['figure']}",
        NEXT,
    ]
    return "\n\n".join(paragraphs)
