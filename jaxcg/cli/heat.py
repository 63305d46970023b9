"""``jaxcg heat``: estimate how a slab is cooled from noisy temperatures inside it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from jaxcg import plots
from jaxcg.applications import heat
from jaxcg.applications.heat.sensors import NOISE
from jaxcg.applications.tables import Format
from jaxcg.cli.options import SolverChoice, figure_option, solver_options
from jaxcg.cli.output import exit_unless, json_option, show, status_name
from jaxcg.cli.table_options import table_options

CAVEAT = "The slab, sensors and noise are our own set-up: Omesa et al. (2023) give none."


@click.command()
@click.option(
    "--case",
    type=click.Choice(heat.CASES, case_sensitive=False),
    metavar="A|B",
    help="A: a jet that swells and fades. B: boiling.  [default: A]",
)
@click.option("--seed", type=click.IntRange(min=0), help="Of the noise.  [default: 0]")
@click.option("--readings", "file", metavar="FILE", help="Your own: columns tau, x, y and theta.")
@click.option(
    "--noise",
    type=click.FloatRange(0, min_open=True),
    default=NOISE,
    show_default=True,
    help="The standard deviation of a reading's error.",
)
@click.option("--nonnegative", is_flag=True, help="Keep the Biot number at 0 or above.")
@click.option("--maxiter", type=click.IntRange(1, 100_000), default=200, show_default=True)
@solver_options("ttumw")
@figure_option("heat.png")
@table_options
@json_option
def command(
    case: str | None,
    seed: int | None,
    file: str | None,
    solver: SolverChoice,
    table_format: Format,
    figure: Path,
    **options: Any,
) -> None:
    """Estimate a slab's cooling from noisy temperatures.

    The Biot number on one face, at 1,170 places and times, is fitted to 1,125 readings until the
    residual is as small as the noise. The set-up is our own, since the paper gives none. The
    exit code is 3 if the residual stays larger.

    \b
      jaxcg heat --case B --seed 7
      jaxcg heat --readings sensors.csv --noise 0.002
    """
    readings: Any
    if file and (case or seed is not None):
        raise click.UsageError("--case and --seed make up readings, which --readings replaces.")
    if file:
        truth, (readings, notes) = None, heat.read_readings(file, format=table_format)
    else:
        case, seed, notes = case or "A", seed or 0, []
        readings, truth = heat.experiment(case, seed=seed, noise=options["noise"])

    from jaxcg.plots.heat import plot_estimate

    options |= solver.load()
    found = heat.estimate(readings, **options)
    report = {
        "case": case,
        "seed": seed,
        "noise": options["noise"],
        "nonnegative": options["nonnegative"],
        "method": options["method"].name,
        "relative_error": None if truth is None else heat.relative_error(found.biot, truth),
        "success": found.success,
        "status": status_name(found.result.status),
        "nit": found.result.nit,
        "nfev": found.result.nfev,
        "rms_residual": found.rms_residual,
        "target": found.target,
        "notes": [*notes, CAVEAT],
        "figure": plots.save(plot_estimate(found, truth), figure),
        "biot": found.biot,
    }
    show(report, "\n".join(_lines(report, file or f"Case {case}, seed {seed}")))
    exit_unless(found.success)


def _lines(report: dict[str, Any], source: str) -> Iterator[str]:
    yield f"{source}: {report['biot'].size:,} values of Bi estimated by {report['method']}"
    yield (
        f"Residual {report['rms_residual']:.5f} (target {report['target']:.5f}) after "
        f"{report['nit']} iterations and {report['nfev']} evaluations"
    )
    if not report["success"]:
        yield (
            f"The target was NOT reached ({report['status'].replace('_', ' ')}), so do not trust "
            "the estimate. Raise --noise if it is understated, or else --maxiter."
        )
    if report["relative_error"] is not None:
        yield f"Relative error of Bi for 0.005 <= tau <= 0.1: {report['relative_error']:.3f}"
    yield from report["notes"]
    yield f"Saved {report['figure']}"
