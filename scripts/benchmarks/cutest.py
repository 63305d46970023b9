"""The default method beside CG_DESCENT on CUTEst, from starts that have been moved."""

import math
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxcg import bench, problems
from scripts.benchmarks import environment, peers, report


def cg_descent_cost(problem: problems.Problem, gtol: float, most_gradients: int) -> int | None:
    """Its values plus twice its gradients, up to the first gradient that passes, if any does."""
    import pycgdescent

    value, both = jax.jit(problem.fun), jax.jit(jax.value_and_grad(problem.fun))
    values = gradients = 0
    cost = None

    def fun(x: np.ndarray) -> float:
        nonlocal values
        values += 1
        return float(value(x))

    def jac(grad: np.ndarray, x: np.ndarray, with_value: bool = False) -> float:
        nonlocal values, gradients, cost
        found, grad[:] = both(x)
        values, gradients = values + with_value, gradients + 1
        if cost is None and gradients <= most_gradients and np.abs(grad).max() <= gtol:
            cost = values + 2 * gradients
        return float(found)

    pycgdescent.minimize(
        fun,
        np.array(problem.x0),
        jac=jac,
        funjac=lambda grad, x: jac(grad, x, with_value=True),
        tol=gtol,
        callback=lambda _: int(cost is None and gradients < most_gradients),
    )
    return cost


def _summarise(rows: list[dict[str, Any]]) -> None:
    ratios = [
        row["jaxcg"] / row["cg-descent"] for row in rows if row["jaxcg"] and row["cg-descent"]
    ]
    for name, other in (("jaxcg", "cg-descent"), ("cg-descent", "jaxcg")):
        solved = [row for row in rows if row[name]]
        alone = ", ".join(row["problem"] for row in solved if not row[other]) or "none"
        click.echo(f"{name} solves {len(solved)} of {len(rows)}; it alone: {alone}.")
    click.echo(f"Our cost over its, where both solve: {report.geometric_mean(ratios):.2f}.")
    click.echo(f"Our false successes: {sum(row['false_success'] for row in rows)}.")


@click.command()
@click.option("--perturb", default=0.01, help="Move each x0[i] by up to this * max(1, |x0[i]|).")
@click.option("--seed", default=0, help="The seed of that move.")
@report.json_option
def main(perturb: float, seed: int, json_path: Path) -> None:
    """Count the problems solved, and values plus twice the gradients. It takes half an hour."""
    if not peers.installed(["cg-descent"]):
        raise SystemExit(1)
    click.echo(environment.summary() + "\n")
    suite, rows = problems.suite("cutest"), []
    for problem in suite:
        (ours,) = bench.run(suite, rows=[problem.number], perturb=perturb, seed=seed).records
        theirs = cg_descent_cost(problem.perturbed(perturb, seed=seed), suite.gtol, suite.maxfev)
        rows.append(
            {
                "problem": problem.name,
                "jaxcg": 3 * ours.nfev if ours.solved else None,
                "cg-descent": theirs,
                "false_success": ours.status == "converged" and not ours.solved,
            }
        )
        click.echo(f"{problem.name:<12} {rows[-1]['jaxcg'] or math.inf:>7} {theirs or math.inf:>7}")
        report.save(json_path, "cutest", rows)
        jax.clear_caches()
    _summarise(rows)


if __name__ == "__main__":
    main()
