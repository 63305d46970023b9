"""How the time of an iteration and the memory of a solve grow with n."""

from pathlib import Path
from typing import Any

import click
import jax
import jax.numpy as jnp

import jaxcg
from jaxcg.backend.native import targets
from scripts.benchmarks import environment, peers, report, timing

ITERATIONS = 30  # enough to hide the start, and too few for either objective to be solved
METHODS = ["auto", "memory=0", "ttrmil+"]


def _rosenbrock(x: Any) -> Any:
    """A chain of polynomials: so cheap that the solver's own passes over memory show."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _pendulums(x: Any) -> Any:
    """A stiff chain of pendulums, with a cosine for each variable."""
    return jnp.sum(500 * (x[1:] - x[:-1]) ** 2) + jnp.sum(1 - jnp.cos(x))


OBJECTIVES = {"rosenbrock": _rosenbrock, "pendulums": _pendulums}


def vectors_held(fun: peers.Objective, x0: jax.Array, method: Any) -> float | None:
    """The solve's temporaries and result, less the objective's temporaries, in vectors like x0."""
    if x0.size <= targets.MAX_LENGTH:
        return None  # XLA does not see the memory of a native kernel
    solve = jax.jit(lambda x0: jaxcg.minimize(fun, x0, method=method, gtol=peers.GTOL))
    whole = solve.lower(x0).compile().memory_analysis()
    own = jax.jit(jax.value_and_grad(fun)).lower(x0).compile().memory_analysis()
    return (
        whole.temp_size_in_bytes + whole.output_size_in_bytes - own.temp_size_in_bytes
    ) / x0.nbytes


def _measure(fun: peers.Objective, x0: jax.Array, name: str) -> dict[str, Any]:
    method = peers.method_named(name)

    def solve() -> jaxcg.Result:
        return jaxcg.minimize(fun, x0, method=method, gtol=0.0, maxiter=ITERATIONS, jit=True)

    _, result = timing.once(solve)
    return {
        "method": name,
        "seconds": timing.race({name: solve})[name],
        "iterations": int(result.nit),
        "evaluations": int(result.nfev),
        "vectors": vectors_held(fun, x0, method),
    }


def _line(row: dict[str, Any]) -> dict[str, Any]:
    iteration, evaluation = row["seconds"] / row["iterations"], row["seconds"] / row["evaluations"]
    return {
        "objective": row["objective"],
        "n": f"{row['n']:,}",
        "method": row["method"],
        "an iteration": report.duration(iteration),
        "ns / variable": f"{1e9 * iteration / row['n']:.1f}",
        "an evaluation": report.duration(evaluation),
        "bare": report.duration(row["bare_seconds"]),
        "each / bare": f"{evaluation / row['bare_seconds']:.2f}",
        "vectors held": "-" if row["vectors"] is None else f"{row['vectors']:.1f}",
    }


@click.command()
@click.option(
    "-n", "--size", "sizes", type=click.IntRange(2), multiple=True, default=[10**5, 10**6, 10**7]
)
@click.option(
    "-m", "--methods", multiple=True, default=METHODS, help="Names or memory=M, with commas."
)
@click.option("-o", "--objectives", multiple=True, help=f"Of {', '.join(OBJECTIVES)}.")
@report.cores_option
@report.json_option
def main(sizes: list[int], methods: list[str], objectives: list[str], json_path: Path) -> None:
    """Time 30 iterations at each size, and read the memory analysis of the compiled solve."""
    click.echo(environment.summary() + "\n")
    results = []
    for objective in report.choose(objectives, OBJECTIVES):
        for n in sizes:
            fun, x0 = OBJECTIVES[objective], jax.random.uniform(jax.random.key(0), (n,))
            shared = {
                "objective": objective,
                "n": n,
                "bare_seconds": timing.bare_evaluation(fun, x0),
            }
            results += [shared | _measure(fun, x0, name) for name in report.split(methods)]
    report.table([_line(row) for row in results])
    report.save(json_path, "scaling", results)


if __name__ == "__main__":
    main()
