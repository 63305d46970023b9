"""The default method and TTRMIL+ beside three peers, on one function at three sizes."""

from pathlib import Path
from typing import Any

import click

from scripts.benchmarks import contest, environment, peers, report
from scripts.benchmarks.workloads import extended_rosenbrock

SOLVERS = ["jaxcg", "jaxcg:ttrmil+", "optax-lbfgs", "optimistix-cg", "scipy-cg"]


def _line(result: dict[str, Any], ours: str) -> dict[str, Any]:
    ratios = contest.ratios(result, ours)
    rivals = [name for name in result["solvers"] if not peers.is_ours(name)]
    cells = {name: f"{ratios[name]:.2f}" if name in ratios else "not solved" for name in rivals}
    return {"n": f"{result['n']:,}", "speed-up of": ours, **cells}


@click.command()
@click.option(
    "-n", "--size", "sizes", type=click.IntRange(2), multiple=True, default=[10, 1000, 10**6]
)
@click.option("-s", "--solvers", multiple=True, default=SOLVERS, help="Names, with commas.")
@report.cores_option
@report.json_option
def main(sizes: list[int], solvers: list[str], json_path: Path) -> None:
    """Time solves of the extended Rosenbrock function, to a gradient norm of 1e-6."""
    solvers = peers.installed(solvers)
    click.echo(environment.summary() + "\n")
    results = [contest.run("Extended Rosenbrock", *extended_rosenbrock(n), solvers) for n in sizes]
    report.table([_line(row, ours) for row in results for ours in filter(peers.is_ours, solvers)])
    report.save(json_path, "rosenbrock", results)


if __name__ == "__main__":
    main()
