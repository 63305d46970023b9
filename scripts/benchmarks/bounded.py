"""Solves with bounds, beside the L-BFGS-B of SciPy and of JAXopt.

All stop when the largest entry of the projected gradient is at most `GTOL`, which is checked
afresh. Every objective is jitted.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from scripts.benchmarks import environment, report, timing
from scripts.benchmarks.contest import SLACK
from scripts.benchmarks.peers import GTOL, Objective, Solver

MOST_ITERATIONS = 2000  # of a peer: several times what SciPy needs on any of these
SIDE = 64  # of the membrane and of the image
STARTS = 1000
WHOLE = functools.partial(jaxcg.minimize, jit=True)

Workload = tuple[Objective, np.ndarray, jaxcg.Bounds]


def fit() -> Workload:
    """Two decays and a background, all non-negative. The background ends on its bound."""
    t = np.linspace(0, 5, 60)
    noise = np.random.default_rng(0).normal(0, 0.01, t.size)
    y = 2 * np.exp(-3 * t) + np.exp(-0.5 * t) - 0.03 + noise

    def fun(p: jax.Array) -> jax.Array:
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4] - y) ** 2)

    return fun, np.array([1, 2, 0.5, 0.2, 0.1]), jaxcg.Bounds(0.0, 10.0)


def nnls() -> Workload:
    """Non-negative least squares, with about half of the 300 coefficients at zero."""
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(600, 300))
    y = matrix @ rng.normal(size=300) + rng.normal(size=600)
    return lambda x: jnp.mean((matrix @ x - y) ** 2), np.zeros(300), jaxcg.Bounds(0.0)


def obstacle() -> Workload:
    """A loaded membrane, held at its edge, that rests on a dome."""
    grid = np.linspace(-1, 1, SIDE + 2)[1:-1]
    dome = (0.3 - np.add.outer(grid**2, grid**2)).ravel()

    def fun(x: jax.Array) -> jax.Array:
        u = jnp.pad(x.reshape(SIDE, SIDE), 1)
        stretch = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return stretch / 2 + jnp.sum(x) * (grid[1] - grid[0]) ** 2

    return fun, np.maximum(dome, 0), jaxcg.Bounds(dome)


def deblur() -> Workload:
    """A non-negative image of a few stars, from a blurred and noisy one."""
    rng = np.random.default_rng(2)
    blur = np.exp(-(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) ** 2) / 4.5) / 3.76
    stars = 20 * rng.random((SIDE, SIDE)) * (rng.random((SIDE, SIDE)) < 0.03)
    seen = blur @ stars @ blur + rng.normal(0, 0.02, stars.shape)

    def fun(x: jax.Array) -> jax.Array:
        return (jnp.sum((blur @ x.reshape(SIDE, SIDE) @ blur - seen) ** 2) + 1e-3 * x @ x) / 2

    return fun, np.zeros(SIDE**2), jaxcg.Bounds(0.0)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    workload.__name__: workload for workload in (fit, nnls, obstacle, deblur)
}


def ours(fun: Objective, box: jaxcg.Bounds, driver: Any = WHOLE) -> Solver:
    jitted = jax.jit(fun)

    def solve(x0: Any) -> tuple[Any, Any]:
        result = driver(jitted, x0, bounds=box, gtol=GTOL, norm=np.inf)
        return result.x, result.nfev

    return solve


def scipy_lbfgsb(fun: Objective, box: jaxcg.Bounds) -> Solver:
    both, bounds = jax.jit(jax.value_and_grad(fun)), scipy.optimize.Bounds(*box)
    options = {"gtol": GTOL, "ftol": 0, "maxiter": MOST_ITERATIONS}

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(x)
        return float(np.asarray(value)), np.asarray(grad)

    def solve(x0: Any) -> tuple[Any, Any]:
        result = scipy.optimize.minimize(
            evaluate, np.asarray(x0), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return result.x, result.nfev

    return solve


def jaxopt_lbfgsb(fun: Objective, box: jaxcg.Bounds) -> Solver:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt

    solver = jaxopt.LBFGSB(
        fun, tol=GTOL, maxiter=MOST_ITERATIONS, implicit_diff=False, unroll=False
    )

    @jax.jit
    def solve(x0: Any) -> tuple[Any, Any]:
        x, state = solver.run(x0, bounds=tuple(jnp.broadcast_to(side, x0.shape) for side in box))
        return x, state.num_fun_eval

    return solve


def contest(name: str, workload: Workload, solvers: dict[str, Solver]) -> dict[str, Any]:
    """Check and time the solvers. A sweep counts as solved if 99% of its starts are."""
    fun, x0, box = workload
    gradient, rows, calls = jax.jit(jax.vmap(jax.grad(fun))), {}, {}
    for label, solver in solvers.items():
        call = functools.partial(solver, jnp.asarray(x0))
        x, evaluations = jax.device_get(call())
        x = np.atleast_2d(x)
        projected = np.abs(np.clip(gradient(x), x - box.upper, x - box.lower)).max(axis=1)
        share = float(np.mean(projected <= SLACK * GTOL))
        rows[label] = {"solved": share, "evaluations": float(np.mean(evaluations))}
        calls[label] = call
    for label, seconds in timing.race(calls).items():
        rows[label]["seconds"] = seconds
    own, *peers = rows.values()
    # A peer that stops short of the test is timed too, if no other passes: that favours it.
    rivals = [peer for peer in peers if peer["solved"] >= 0.99] or peers
    lead = min(peer["seconds"] for peer in rivals) / own["seconds"] * (own["solved"] >= 0.99)
    return {"name": name, "n": x0.shape[-1], "solvers": rows, "speed_up": lead}


def sweep() -> dict[str, Any]:
    """The fit from many starts, beside JAXopt under `jax.vmap`."""
    fun, x0, box = fit()
    starts = x0 * np.random.default_rng(3).uniform(0.2, 3, (STARTS, x0.size))
    solvers = {
        "jaxcg": ours(fun, box, jaxcg.multistart),
        "jaxopt": jax.jit(jax.vmap(jaxopt_lbfgsb(fun, box))),
    }
    return contest(f"fit, {STARTS:,} starts", (fun, starts, box), solvers)


def _line(result: dict[str, Any]) -> dict[str, Any]:
    def cell(row: dict[str, Any] | None) -> str:
        if row is None:
            return "-"
        missed = f", {row['solved']:.0%} solved" if row["solved"] < 1 else ""
        return f"{report.duration(row['seconds'])} ({row['evaluations']:.0f}){missed}"

    cells = {name: cell(result["solvers"].get(name)) for name in ("jaxcg", "scipy", "jaxopt")}
    return {
        "problem": result["name"],
        "n": result["n"],
        **cells,
        "speed-up": f"{result['speed_up']:.1f}",
    }


@click.command()
@click.option("-w", "--workloads", multiple=True, help=f"Some of {', '.join(WORKLOADS)} and sweep.")
@report.cores_option
@report.json_option
def main(workloads: list[str], json_path: Path) -> None:
    """Print warm times, with evaluations in brackets. It takes about a minute."""
    names = report.choose(workloads, [*WORKLOADS, "sweep"])
    click.echo(environment.summary() + "\n")
    makers = {"jaxcg": ours, "scipy": scipy_lbfgsb, "jaxopt": jaxopt_lbfgsb}
    results = []
    for name in filter(WORKLOADS.__contains__, names):
        fun, x0, box = WORKLOADS[name]()
        solvers = {label: make(fun, box) for label, make in makers.items()}
        results.append(contest(name, (fun, x0, box), solvers))
    mean = report.geometric_mean(result["speed_up"] for result in results)
    results += [sweep()] if "sweep" in names else []
    report.table([_line(result) for result in results])
    click.echo(f"Geometric mean of the speed-ups over the faster peer, for one solve: {mean:.1f}.")
    report.save(json_path, "bounded", results)


if __name__ == "__main__":
    main()
