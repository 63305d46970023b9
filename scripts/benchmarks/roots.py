"""`root`: warm batches beside Optimistix's Newton, and CUTEst's square systems beside SciPy."""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from jaxcg.problems import cutest, tables
from scripts.benchmarks import bare, environment, report, timing

# A solved system's largest residual is at most this times the first, taken between 1 and 100.
SOLVED = 1e-8
# SciPy's tolerance and budget, with which it solves the most.
SCIPY_TOL, SCIPY_BUDGET = 1e-14, 2000
# Optimistix's tolerances, and the residual that a member of a batch must reach.
ACCURACY = 1e-10


def kepler(anomaly: Any, orbit: Any) -> Any:
    """The eccentric anomaly, for an eccentricity up to 0.8 and any mean anomaly."""
    return anomaly - 0.8 * orbit[0] * jnp.sin(anomaly) - 2 * jnp.pi * orbit[1]


def arm(angles: Any, target: Any) -> Any:
    """The angles at which two links of length 1 reach a point."""
    turns = jnp.cumsum(angles)
    return jnp.stack([jnp.cos(turns).sum(), jnp.sin(turns).sum()]) - 0.4 - 0.9 * target


def diffusion(u: Any, load: Any) -> Any:
    """An implicit step of diffusion with a cubic sink."""
    padded = jnp.pad(u, 1)
    return 3 * u - padded[2:] - padded[:-2] + u**3 - 4 * load


def van_der_waals(volume: Any, state: Any) -> Any:
    """The reduced volume of a gas above its critical temperature."""
    return (0.2 + state[0] + 3 / volume**2) * (3 * volume - 1) - 8 * (1.3 + state[1])


def binding(free: Any, totals: Any) -> Any:
    """The free amounts of three species, of which the first binds each of the others."""
    bound = jnp.array([5.0, 20.0]) * free[0] * free[1:]
    return free + jnp.append(bound.sum(), bound) - 0.1 - totals


# name: the function, the start, and how many numbers between 0 and 1 set a member apart
BATCHES = {
    "Kepler's equation": (kepler, np.full(1, np.pi), 2),
    "van der Waals": (van_der_waals, np.full(1, 5.0), 2),
    "arm": (arm, np.array([0.0, 1.5]), 2),
    "binding": (binding, np.full(3, 0.5), 3),
    "diffusion, n = 4": (diffusion, np.zeros(4), 4),
    "diffusion, n = 8": (diffusion, np.zeros(8), 8),
    "diffusion, n = 32": (diffusion, np.zeros(32), 32),
}


def ours(fun: Callable[..., Any], x0: Any, data: Any) -> Any:
    return jaxcg.root(fun, x0, (data,)).x


def bare_loop(fun: Callable[..., Any], x0: Any, data: Any) -> Any:
    return bare.newton(lambda x: fun(x, data), x0, ACCURACY)[0]


def optimistix(fun: Callable[..., Any], x0: Any, data: Any) -> Any:
    import optimistix as optx

    return optx.root_find(fun, optx.Newton(ACCURACY, ACCURACY), x0, data, throw=False).value


def time_batch(name: str, count: int) -> list[dict[str, Any]]:
    """A row for each solver, mapped over `count` members."""
    fun, x0, size = BATCHES[name]
    data, calls, rows = jnp.asarray(np.random.default_rng(0).random((count, size))), {}, []
    solvers = {"jaxcg": ours, "Optimistix Newton": optimistix, "a bare loop": bare_loop}
    for label, solve in solvers.items():
        mapped = jax.jit(jax.vmap(functools.partial(solve, fun, jnp.asarray(x0))))
        calls[label] = functools.partial(mapped, data)
        first, x = timing.once(calls[label])
        solved = int(jnp.sum(abs(jax.vmap(fun)(x, data)).max(1) <= ACCURACY))
        rows.append({"batch": name, "solver": label, "solved": solved, "first call": first})
    seconds = timing.race(calls)
    return [row | {"warm": seconds[row["solver"]]} for row in rows]


def solve_system(name: str) -> dict[str, dict[str, Any]]:
    """For each solver, whether it solved the system, whether it said so, and its evaluations."""
    fun, x0 = cutest.square_system(name)
    values, jacobian = jax.jit(fun), jax.jit(jax.jacfwd(fun))
    results = {"jaxcg": jaxcg.root(fun, x0)}
    for method, budget in (("hybr", "maxfev"), ("lm", "maxiter")):
        results[f"SciPy {method}"] = scipy.optimize.root(
            values, x0, method=method, jac=jacobian, tol=SCIPY_TOL, options={budget: SCIPY_BUDGET}
        )
    enough = SOLVED * np.clip(np.abs(values(x0)).max(), 1, 100)
    return {
        label: {
            "solved": bool(np.abs(values(result.x)).max() <= enough),
            "claimed": bool(result.success),
            "values": int(result.nfev),
            "Jacobians": int(result.njev),
        }
        for label, result in results.items()
    }


def summary(runs: dict[str, dict[str, dict[str, Any]]]) -> list[dict[str, Any]]:
    """A row for each solver. The medians are over the systems that all of them solve."""
    common = [run for run in runs.values() if all(own["solved"] for own in run.values())]
    rows = []
    for label in next(iter(runs.values())):
        own = [run[label] for run in runs.values()]
        row = {
            "solver": label,
            f"solved of {len(own)}": sum(one["solved"] for one in own),
            "false successes": sum(one["claimed"] > one["solved"] for one in own),
            "false failures": sum(one["claimed"] < one["solved"] for one in own),
        }
        for count in ("values", "Jacobians"):
            row[f"median {count}"] = statistics.median(run[label][count] for run in common)
        rows.append(row)
    return rows


@click.command()
@click.option("--systems", is_flag=True, help="Solve CUTEst's systems, in place of the batches.")
@click.option("--count", type=click.IntRange(min=1), default=4096, help="Members of a batch.")
@report.cores_option
@report.json_option
def main(systems: bool, count: int, json_path: Path) -> None:
    """Time warm batches of roots, or count the systems that are solved."""
    click.echo(environment.summary() + "\n")
    if systems:
        runs = {row["problem"]: solve_system(row["problem"]) for row in tables.read("suite_roots")}
        report.table(summary(runs))
        missed = [name for name, run in runs.items() if not run["jaxcg"]["solved"]]
        click.echo(f"Not solved by jaxcg: {', '.join(missed) or 'none'}.")
        report.save(json_path, "root systems", runs)
        return
    if "optimistix" not in environment.describe()["versions"]:
        raise click.UsageError("Optimistix is missing. Install it with: pip install '.[peers]'")
    rows = [row for name in BATCHES for row in time_batch(name, count)]
    times = ("first call", "warm")
    report.table([row | {key: report.duration(row[key]) for key in times} for row in rows])
    report.save(json_path, "root batches", rows)


if __name__ == "__main__":
    main()
