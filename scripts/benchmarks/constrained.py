"""Constrained solves beside SciPy's SLSQP: CUTEst's problems, many portfolios, and a chain."""

import dataclasses
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from jaxcg.problems import Problem
from jaxcg.problems.cutest import constrained
from scripts.benchmarks import report, timing

FEASIBLE = 1e-6
# With its default ftol of 1e-6 and 100 iterations, SLSQP solves fewer.
SLSQP = {"ftol": 1e-10, "maxiter": 3000}
PORTFOLIOS, ASSETS, LINKS = 64, 20, 200


def rescaled(problem: Problem, decades: float) -> Problem:
    """`problem` with each row multiplied by its own power of ten."""
    rng = np.random.default_rng(problem.number)

    def scaled(one: jaxcg.Constraint) -> jaxcg.Constraint:
        by = 10 ** rng.uniform(-decades, decades, jax.eval_shape(one.fun, problem.x0).shape)
        return jaxcg.Constraint(lambda x: by * one.fun(x), by * one.lower, by * one.upper)

    return dataclasses.replace(problem, constraints=tuple(map(scaled, problem.constraints)))


def ours(problem: Problem) -> Any:
    limited = {"bounds": problem.bounds, "constraints": problem.constraints}
    return partial(jaxcg.minimize, problem.fun, problem.x0, **limited, maxfev=10_000, jit=False)


def theirs(problem: Problem) -> Any:
    """SLSQP, with compiled functions and exact derivatives."""

    def compiled(function: Any) -> Any:
        jitted = jax.jit(function)
        return lambda x: np.array(jitted(x))

    constraints = [
        scipy.optimize.NonlinearConstraint(
            compiled(one.fun), one.lower, one.upper, jac=compiled(jax.jacfwd(one.fun))
        )
        for one in problem.constraints
    ]
    return partial(
        scipy.optimize.minimize,
        compiled(problem.fun),
        np.asarray(problem.x0),
        method="SLSQP",
        jac=compiled(jax.grad(problem.fun)),
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        constraints=constraints,
        options=SLSQP,
    )


def cutest(every: int, decades: float) -> list[dict[str, Any]]:
    """Each answer is judged in the problem's own units."""
    runs: dict[str, list[dict[str, Any]]] = {"jaxcg": [], "SLSQP": []}
    for problem in constrained(every):
        posed = rescaled(problem, decades) if decades else problem
        for name, solve in zip(runs, (ours(posed), theirs(posed)), strict=True):
            (first, _), (warm, result) = timing.once(solve), timing.once(solve)
            violation = problem.violation(result.x)
            runs[name].append(
                {
                    "solved": problem.is_solved(float(result.fun), violation, FEASIBLE),
                    "false": bool(result.success and not violation <= FEASIBLE),
                    "gradients": int(result.njev),
                    "first": first,
                    "warm": warm,
                }
            )

    def median(rows: list[dict[str, Any]], key: str) -> Any:
        return statistics.median(row[key] for row in rows if row["solved"])

    return [
        {
            "CUTEst": name,
            "solved": f"{sum(row['solved'] for row in rows)} of {len(rows)}",
            "infeasible successes": sum(row["false"] for row in rows),
            "median gradients": median(rows, "gradients"),
            "median first call": report.duration(median(rows, "first")),
            "median next call": report.duration(median(rows, "warm")),
        }
        for name, rows in runs.items()
    ]


def portfolios() -> list[dict[str, Any]]:
    """The efficient frontier: the least variance for each of many returns, with no short sales."""
    rng = np.random.default_rng(0)
    loadings, mean = rng.normal(0, 0.1, (ASSETS, 4)), rng.uniform(0.02, 0.15, ASSETS)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, ASSETS))
    targets, x0 = np.linspace(0.06, 0.13, PORTFOLIOS), np.full(ASSETS, 1 / ASSETS)

    def variance(w: Any) -> Any:
        return w @ covariance @ w

    @jax.jit
    @jax.vmap
    def mapped(target: Any) -> Any:
        rules = [jaxcg.Constraint(jnp.sum, 1, 1), jaxcg.Constraint(lambda w: mean @ w, target)]
        return jaxcg.minimize(variance, x0, bounds=jaxcg.Bounds(0, 1), constraints=rules).fun

    def one(target: float, options: dict[str, Any]) -> float:
        rules = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda w: mean @ w - target, "jac": lambda w: mean},
        ]
        given = {"jac": lambda w: 2 * covariance @ w, "bounds": [(0, 1)] * ASSETS}
        return scipy.optimize.minimize(
            variance, x0, method="SLSQP", constraints=rules, options=options, **given
        ).fun

    calls = {
        "jaxcg, vmap": partial(mapped, targets),
        "SLSQP, a loop": lambda: np.array([one(target, SLSQP) for target in targets]),
        "SLSQP, a loop, default ftol": lambda: np.array([one(target, {}) for target in targets]),
    }
    first = {name: timing.once(call) for name, call in calls.items()}
    least = np.min([values for _, values in first.values()], axis=0)
    return [
        {
            f"{PORTFOLIOS} portfolios": name,
            "first call": report.duration(first[name][0]),
            "next call": report.duration(seconds),
            "largest excess variance": f"{np.max(first[name][1] / least - 1):.0e}",
        }
        for name, seconds in timing.race(calls).items()
    ]


def chain() -> list[dict[str, Any]]:
    """Rigid links of total length 2, hung between points 1 apart, from a straight line."""
    length, places = 2 / LINKS, np.arange(LINKS) - (LINKS - 1) / 2

    def squares(joints: Any) -> Any:
        ends = jnp.array([[0.0, 0], [1, 0]], joints.dtype)
        return jnp.sum(jnp.diff(jnp.vstack([ends[0], joints, ends[1]]), axis=0) ** 2, axis=1)

    # Each link's slope is its place over the horizontal tension.
    pull = scipy.optimize.brentq(lambda t: np.sum(length * t / np.hypot(t, places)) - 1, 1e-3, 1e5)
    exact = np.cumsum(length * places / np.hypot(pull, places))[:-1].sum()
    x0 = np.c_[np.arange(1, LINKS) / LINKS, np.zeros(LINKS - 1)]
    rigid = jaxcg.Constraint(squares, length**2, length**2)
    rows = []
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            solve = partial(jaxcg.minimize, lambda x: x[:, 1].sum(), x0, constraints=rigid)
            seconds, result = timing.once(solve)
        rows.append(
            {
                f"chain of {LINKS}": precision,
                "status": jaxcg.Status(int(result.status)).name,
                "gradients": int(result.nfev),
                "first call": report.duration(seconds),
                "error of the energy": f"{abs(float(result.fun) / exact - 1):.0e}",
            }
        )
    return rows


@click.command(help=__doc__)
@click.option("--part", "parts", multiple=True, help="cutest, portfolios or chain. By default all.")
@click.option("--every", default=10, show_default=True, help="Take every so many of the 200.")
@click.option("--decades", default=0.0, help="Rescale each row by up to so many powers of ten.")
@report.cores_option
@report.json_option
def main(parts: tuple[str, ...], every: int, decades: float, json_path: Path | None) -> None:
    known = {"cutest": partial(cutest, every, decades), "portfolios": portfolios, "chain": chain}
    results = {}
    for name in report.choose(parts, known):
        results[name] = known[name]()
        report.table(results[name])
    report.save(json_path, "constrained", results)


if __name__ == "__main__":
    main()
