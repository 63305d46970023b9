"""How the time and the memory of a sweep grow with the number of starts."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import click
import jax

import jaxcg
from scripts.benchmarks import environment, peers, report, timing
from scripts.benchmarks.landscapes import LANDSCAPES


def _measure(count: int) -> dict[str, Any]:
    fun, starts = LANDSCAPES["himmelblau"].fun, LANDSCAPES["himmelblau"].starts(count)

    def sweep() -> jaxcg.Result:
        return jaxcg.multistart(fun, starts, gtol=peers.GTOL)

    _, result = timing.once(sweep)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "starts": count,
        "solved": int(result.success.sum()),
        "seconds": timing.race({"sweep": sweep})["sweep"],
        "result_bytes": sum(leaf.nbytes for leaf in jax.tree.leaves(result)),
        "peak_bytes": peak if sys.platform == "darwin" else 1024 * peak,
    }


@click.command()
@click.option(
    "--starts", "counts", type=click.IntRange(1), multiple=True, default=[10**4, 10**5, 10**6]
)
@report.cores_option
@report.json_option
def main(counts: list[int], json_path: Path) -> None:
    """Sweep Himmelblau's function. Each count has a process of its own, for its peak memory."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        results = list(pool.map(_measure, counts))
    click.echo(environment.summary() + "\n")
    report.table(
        [
            {
                "starts": f"{row['starts']:,}",
                "solved": f"{row['solved'] / row['starts']:.2%}",
                "warm": report.duration(row["seconds"]),
                "a start": report.duration(row["seconds"] / row["starts"]),
                "result, MB": f"{row['result_bytes'] / 1e6:.1f}",
                "peak of the process, MB": f"{row['peak_bytes'] / 1e6:.0f}",
            }
            for row in results
        ]
    )
    report.save(json_path, "sweep_scaling", results)


if __name__ == "__main__":
    main()
