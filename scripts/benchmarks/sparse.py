"""`least_squares` on a pose graph, and `root` on meshes, by size."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

import jaxcg
from scripts.benchmarks import environment, report, timing
from scripts.benchmarks.sparse_problems import bratu, pose_errors, pose_graph


def _poses(n: int) -> Callable[..., Any]:
    x0, args, _ = pose_graph(-(-n // 3))
    return functools.partial(jaxcg.least_squares, pose_errors, x0, args)


def _mesh(dimensions: int, heat: float, n: int) -> Callable[..., Any]:
    shape = (round(n ** (1 / dimensions)),) * dimensions
    return functools.partial(jaxcg.root, bratu, np.zeros(shape), (heat,))


PROBLEMS: dict[str, Callable[[int], Callable[..., Any]]] = {
    "poses": _poses,
    "line": functools.partial(_mesh, 1, 1.0),
    "square": functools.partial(_mesh, 2, 1.0),
    "fold": functools.partial(_mesh, 1, 4.0),  # the line, with too much heat to have a root
}


def measure(name: str, n: int, solver: str) -> dict[str, Any]:
    call = functools.partial(PROBLEMS[name](n), solver=solver)
    first, result = timing.once(call)
    began = time.process_time()
    warm, _ = timing.once(call)
    return {
        "problem": name,
        "unknowns": result.x.size,
        "status": jaxcg.Status(int(result.status)).name,
        "iterations": int(result.nit),
        "cost or largest u": f"{float(result.cost if name == 'poses' else result.x.max()):.6f}",
        "first call": first,
        "warm": warm,
        "warm, CPU": time.process_time() - began,
    }


@click.command()
@click.option(
    "--unknowns", "-n", multiple=True, default=(1100, 10_000, 100_000), type=click.IntRange(min=100)
)
@click.option("--problem", "-p", "wanted", multiple=True, help="Only these problems.")
@click.option("--solver", default="auto", type=click.Choice(["auto", "direct", "cg"]))
@click.option("--float32", is_flag=True, help="Solve in float32.")
@report.cores_option
@report.json_option
def main(
    unknowns: tuple[int, ...], wanted: tuple[str, ...], solver: str, float32: bool, json_path: Path
) -> None:
    """Each is solved twice, with the default options. On a fine line the largest u is 0.140539."""
    click.echo(environment.summary() + "\n")
    with jax.enable_x64(not float32):
        rows = [measure(p, n, solver) for p in report.choose(wanted, PROBLEMS) for n in unknowns]
    times = ("first call", "warm", "warm, CPU")
    report.table([row | {key: report.duration(row[key]) for key in times} for row in rows])
    report.save(json_path, "sparse", rows)


if __name__ == "__main__":
    main()
