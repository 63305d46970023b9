"""The time from the Enter key to an answer: float32, default options, compilation included.

Each figure is the median over new processes, whose clocks start once JAX is imported and running.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, report

LENGTHS = range(20, 520, 5)
REPEATS = 40

# Each takes a function and a start, or a model, its data and a start, and returns an array.
Solve = Callable[..., Any]


def _objective(power: int) -> Any:
    def rosenbrock(x: Any) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2 + (x[1:] - 1) ** power)

    return rosenbrock


def _model(power: int) -> Any:
    return lambda t, a, k, c, d: a * jnp.exp(-k * t) + c + d * t**power


def _data(points: int) -> tuple[Any, ...]:
    t = np.linspace(0, 5, points)
    y = 3 * np.exp(-1.7 * t) + 1 + 0.05 * np.random.default_rng(points).normal(size=points)
    return t, y, np.array([1, 1, 0.5, 0.0])


def _jaxcg() -> tuple[Solve, Solve]:
    return (
        lambda fun, x0: jaxcg.minimize(fun, x0).success,
        lambda *given: jaxcg.curve_fit(*given).success,
    )


def _optimistix() -> tuple[Solve, Solve]:
    import optimistix as optx

    bfgs, marquardt = optx.BFGS(1e-6, 1e-6), optx.LevenbergMarquardt(1e-6, 1e-6)
    wrapped: dict[Any, Any] = {}

    def minimise(fun: Any, x0: Any) -> Any:
        objective, start = wrapped.setdefault(fun, lambda x, _: fun(x)), jnp.asarray(x0)
        return optx.minimise(objective, bfgs, start, max_steps=1000, throw=False).value

    def fit(model: Any, t: Any, y: Any, p0: Any) -> Any:
        residuals = wrapped.setdefault(model, lambda p, data: model(data[0], *p) - data[1])
        start = jnp.asarray(p0)
        return optx.least_squares(residuals, marquardt, start, (t, y), throw=False).value

    return minimise, fit


def _scipy() -> tuple[Solve, Solve]:
    """L-BFGS-B with a jitted gradient, and `curve_fit` with the model in NumPy."""
    jitted: dict[Any, Any] = {}

    def minimise(fun: Any, x0: Any) -> Any:
        if fun not in jitted:
            jitted[fun] = jax.jit(jax.value_and_grad(fun))

        def both(x: Any) -> tuple[float, Any]:
            value, grad = jitted[fun](x)
            return float(value), np.asarray(grad, float)

        return scipy.optimize.minimize(both, x0, jac=True, method="L-BFGS-B").success

    def fit(_: Any, t: Any, y: Any, p0: Any) -> Any:
        model = lambda t, a, k, c, d: a * np.exp(-k * t) + c + d * t**2  # noqa: E731
        return scipy.optimize.curve_fit(model, t, y, p0)[0]

    return minimise, fit


SOLVERS = {"jaxcg": _jaxcg, "Optimistix": _optimistix, "SciPy": _scipy}


def _clock(solve: Solve, *given: Any) -> float:
    start = time.perf_counter()
    np.asarray(solve(*given))
    return time.perf_counter() - start


def _session(name: str, long: bool) -> Iterator[tuple[str, float]]:
    """What one process measures. The `long` measurements are made in one of them only."""
    minimise, fit = SOLVERS[name]()
    start = np.resize(np.float32([-1.2, 1]), 16)
    yield "the first minimisation of a process", _clock(minimise, _objective(2), start[:4])
    yield "a new objective", _clock(minimise, _objective(4), start[:4])
    yield "a new objective at a new size", _clock(minimise, _objective(6), start[:11])
    yield "the first fit of a process", _clock(fit, _model(2), *_data(60))
    yield "a new model", _clock(fit, _model(3), *_data(60))
    if not long:
        return
    model, lengths = _model(4), LENGTHS[:: 20 if name == "Optimistix" else 1]
    seconds = sum(_clock(fit, model, *_data(points)) for points in lengths)
    yield "100 fits of 100 lengths", seconds * len(LENGTHS) / len(lengths)
    for kind, fun in (("an", _objective(8)), ("a jitted", jax.jit(_objective(10)))):
        times = [_clock(minimise, fun, start[:4]) for _ in range(REPEATS)]
        yield f"the 20th call of {kind} objective", statistics.median(times[1:])


def _in_new_process(name: str, folder: str, long: bool = False) -> dict[str, float]:
    command = [sys.executable, "-m", __spec__.name, "--session", name, *["--long"] * long]
    output = subprocess.check_output(command, env=os.environ | {"JAXCG_CACHE_DIR": folder})
    return dict(json.loads(output))


@click.command()
@click.option("--processes", default=3, help="How many for each solver.")
@click.option("--session", hidden=True)
@click.option("--long", is_flag=True, hidden=True)
@report.json_option
def main(processes: int, session: str | None, long: bool, json_path: Path) -> None:
    """Time first and repeated calls beside Optimistix and SciPy. It takes about two minutes."""
    if session:
        jax.config.update("jax_enable_x64", False)
        jnp.zeros(1).block_until_ready()
        click.echo(json.dumps(list(_session(session, long))))
        return
    click.echo(environment.summary() + "\n")
    samples: dict[str, dict[str, list[float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        cold = _in_new_process("jaxcg", folder)
        for turn in range(processes):
            for name in SOLVERS:
                for task, seconds in _in_new_process(name, folder, turn == 0).items():
                    samples.setdefault(task, {}).setdefault(name, []).append(seconds)
    times = {task: {k: statistics.median(v) for k, v in s.items()} for task, s in samples.items()}
    report.table(
        [
            {"task": task}
            | {name: report.duration(seconds) for name, seconds in row.items()}
            | {"over Optimistix": f"{row['jaxcg'] / row['Optimistix']:.2f}"}
            for task, row in times.items()
        ]
    )
    for task in list(cold)[::3]:
        click.echo(f"With an empty cache, {task} takes {report.duration(cold[task])}.")
    report.save(json_path, "answer", {"times": times, "empty cache": cold})


if __name__ == "__main__":
    main()
