"""The accuracy of the inverse heat problem over many draws of the noise."""

import click

from jaxcg.applications import heat
from scripts.benchmarks import report


@click.command()
@click.option("--seeds", type=click.IntRange(min=1), default=20, show_default=True)
def main(seeds: int) -> None:
    """Print the heat table of docs/applications.md."""
    rows = []
    for case in heat.CASES:
        for nonnegative in (False, True):
            errors, iterations = [], []
            for seed in range(seeds):
                readings, truth = heat.experiment(case, seed=seed)
                found = heat.estimate(readings, nonnegative=nonnegative)
                errors.append(float(heat.relative_error(found.biot, truth)))
                iterations.append(int(found.result.nit))
            rows.append(
                {
                    "case": case + (", non-negative" if nonnegative else ""),
                    "relative error": f"{min(errors):.3f} to {max(errors):.3f}",
                    "iterations": f"{min(iterations)} to {max(iterations)}",
                }
            )
    report.table(rows)


if __name__ == "__main__":
    main()
