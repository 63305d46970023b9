"""``jaxcg demo``: one large solve, a batch of starts and the robot."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from tabulate import tabulate

import jaxcg
from jaxcg import problems
from jaxcg.applications import robot
from jaxcg.cli.options import figure_option, method_option
from jaxcg.cli.output import echo_json, json_option

LARGE_PROBLEM = 7  # of the first paper: the extended Rosenbrock function of 10,000 variables
GTOL, MAXITER = 1e-6, 10_000  # that paper's rules
GRID = np.linspace(-5, 5, 64)  # around the four minima of Himmelblau's function


@click.command()
@method_option("ttrmil+")
@figure_option("demo.png")
@json_option
def command(method: Any, figure: Path, as_json: bool) -> None:
    """Run a large problem, a batch of starts and a robot arm."""
    from jaxcg import plots  # matplotlib is slow to load, and --help does not need it
    from jaxcg.plots.demo import plot_demo

    problem = next(p for p in problems.suite("ttrmil") if p.number == LARGE_PROBLEM)
    himmelblau = problems.get("ext_himmelblau", 2).fun
    options: dict[str, Any] = {"method": method, "gtol": GTOL, "maxiter": MAXITER}
    starts = np.stack(np.meshgrid(GRID, GRID), axis=-1).reshape(-1, 2)

    large, large_times = _timed(
        lambda x0: jaxcg.minimize(problem.fun, x0, history=MAXITER, **options), problem.x0
    )
    batch, batch_times = _timed(
        jax.jit(jax.vmap(lambda x0: jaxcg.minimize(himmelblau, x0, **options))), starts
    )
    arm, arm_times = _timed(lambda path: robot.track(path, method=method), robot.lissajous())

    tasks = [
        _task(f"Rosenbrock, n = {problem.n:,}", large.success, large, large_times),
        _task("Himmelblau, under vmap", batch.success, batch, batch_times),
        _task("Robot arm, as a scan", arm.tracked, arm, arm_times),
    ]
    device = jax.devices()[0]
    report = {
        "method": method.name,
        "device": device.device_kind,
        "jax": jax.__version__,
        "tasks": tasks,
        "largest_gradient_norm": max(large.grad_norm, batch.grad_norm.max()),
        "largest_robot_error": arm.error.max(),
        "figure": plots.save(plot_demo(large, GRID, batch, arm), figure),
    }
    if as_json:
        echo_json(report)
    else:
        _print(report)


def _timed(function: Callable[[Any], Any], argument: Any) -> tuple[Any, dict[str, float]]:
    """Call twice. What the first call takes longer than the second is compilation."""
    argument = jax.device_put(argument)
    began = time.perf_counter()
    jax.block_until_ready(function(argument))
    compiled = time.perf_counter()
    result = jax.block_until_ready(function(argument))
    run = time.perf_counter() - compiled
    times = {"compile_seconds": max(compiled - began - run, 0), "run_seconds": run}
    return jax.device_get(result), times


def _task(name: str, solved: Any, counts: Any, times: dict[str, float]) -> dict[str, Any]:
    return {
        "task": name,
        "solves": np.size(solved),
        "solved": np.sum(solved),
        "mean_iterations": np.mean(counts.nit),
        "mean_evaluations": np.mean(counts.nfev),
        **times,
    }


def _print(report: dict[str, Any]) -> None:
    click.echo(f"Method {report['method']}, device {report['device']}, JAX {report['jax']}\n")
    rows = [
        [
            task["task"],
            f"{task['solved']:,}/{task['solves']:,}",
            f"{task['mean_iterations']:.0f}",
            f"{task['mean_evaluations']:.0f}",
            f"{task['compile_seconds']:.2f} s",
            f"{1000 * task['run_seconds']:.1f} ms",
        ]
        for task in report["tasks"]
    ]
    headers = ["task", "solved", "iter.", "evals", "compile", "run"]
    click.echo(tabulate(rows, headers, disable_numparse=True, colalign=["left", *["right"] * 5]))
    click.echo(
        "\nIterations and evaluations are means for one solve; times are for the whole task.\n"
        f"Largest gradient norm {report['largest_gradient_norm']:.1e}; "
        f"largest error of the arm {report['largest_robot_error']:.1e}.\n"
        f"Saved {report['figure']}"
    )
