"""One solve, against every peer, on workloads of the kinds that users bring."""

from pathlib import Path
from typing import Any

import click
import jax

from jaxcg import tree
from jaxcg.backend import cost
from jaxcg.directions import auto
from scripts.benchmarks import contest, environment, peers, report
from scripts.benchmarks.workloads import WORKLOADS

SOLVERS = [*peers.STYLES, *peers.PEERS]


def _suited(solvers: list[str], fun: peers.Objective, x0: Any) -> list[str]:
    """Optimistix's BFGS keeps an n by n matrix, so it runs only where jaxcg keeps one too."""
    work = cost.estimate(jax.make_jaxpr(jax.value_and_grad(fun))(x0).jaxpr)
    dense = auto.default_memory(tree.size(x0), work, 8) == tree.size(x0)
    return [name for name in solvers if dense or name != "optimistix-bfgs"]


def _line(result: dict[str, Any], ours: str) -> dict[str, Any]:
    rows, ratios = result["solvers"], contest.ratios(result, ours)
    own, best = rows[ours], min(ratios, key=ratios.__getitem__, default=None)
    each = own["solved"] and own["seconds"] / own["evaluations"] / result["bare_seconds"]
    return {
        "workload": result["name"],
        "n": f"{result['n']:,}",
        ours: report.duration(own["seconds"]) if own["solved"] else "not solved",
        "evaluations": own["evaluations"],
        "time an evaluation / bare": f"{each:.2f}" if each else "-",
        "fastest peer": best or "-",
        "its time": report.duration(best and rows[best]["seconds"]),
        "its evaluations": rows[best]["evaluations"] if best else "-",
        "speed-up": f"{ratios[best]:.2f}" if best else "-",
        "first call": report.duration(own["first_call_seconds"]),
        "optax's": report.duration(rows.get("optax-lbfgs", {}).get("first_call_seconds")),
    }


def _summarise(results: list[dict[str, Any]], ours: str) -> None:
    report.table([_line(result, ours) for result in results])
    leads = [min(row.values()) for result in results if (row := contest.ratios(result, ours))]
    if leads:
        click.echo(
            f"{ours} against the fastest peer of each of {len(leads)} workloads: geometric mean "
            f"{report.geometric_mean(leads):.2f}, least {min(leads):.2f}.\n"
        )
    if firsts := contest.first_calls(results, ours, "optax-lbfgs"):
        click.echo(f"Its first call over optax's: {report.geometric_mean(firsts):.2f}.\n")


@click.command(epilog=f"Workloads: {', '.join(WORKLOADS)}.\n\nSolvers: {', '.join(SOLVERS)}.")
@click.option("-w", "--workloads", multiple=True, help="Names or their beginnings, with commas.")
@click.option(
    "-s",
    "--solvers",
    multiple=True,
    default=SOLVERS,
    help="Likewise. Also jaxcg:METHOD and jaxcg:memory=M.",
)
@report.cores_option
@report.json_option
@report.chart_option
def main(workloads: list[str], solvers: list[str], json_path: Path, chart: Path) -> None:
    """Time jaxcg.minimize(f, x0, gtol=1e-6, jit=True) beside its peers, for five minutes."""
    names, solvers = report.choose(workloads, WORKLOADS), peers.installed(solvers)
    if chart and "jaxcg" not in solvers:
        raise click.UsageError("The chart compares with jaxcg: add it to --solvers.")
    click.echo(environment.summary() + "\n")
    results = []
    for name in names:
        fun, x0 = WORKLOADS[name]()
        results.append(contest.run(name, fun, x0, _suited(solvers, fun, x0)))
        report.save(json_path, "solve", results)
    for ours in filter(peers.is_ours, solvers):
        _summarise(results, ours)
    if chart:
        ratios = {f"{row['name']}, n = {row['n']:,}": contest.ratios(row) for row in results}
        report.chart(chart, ratios, "time relative to jaxcg (no mark: not solved)")


if __name__ == "__main__":
    main()
