"""``jaxcg profile``: compare the methods of a benchmark."""

from pathlib import Path

import click

from jaxcg.cli.options import FILE, figure_option, require_apart
from jaxcg.cli.output import json_option, show

# Those of `jaxcg.bench`, which would load JAX.
DEFAULT_METRICS = ("iterations", "evaluations", "time")
METRICS = (*DEFAULT_METRICS, "cost")
STYLES = ("text", "markdown", "latex")


@click.command("profile")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
@click.option(
    "--metric",
    "metrics",
    type=click.Choice(METRICS),
    multiple=True,
    default=DEFAULT_METRICS,
    show_default=True,
    help="What to compare; repeat it for more. Cost is values plus twice the gradients.",
)
@click.option("--published", is_flag=True, help="Let the published results compete too.")
@click.option("--baseline", metavar="LABEL", help="The method that the table's ratios refer to.")
@click.option(
    "--table",
    "--format",
    "style",
    type=click.Choice(STYLES),
    default="text",
    show_default=True,
    help="How to print the table.",
)
@figure_option(None)
@click.option("--csv", type=FILE, help="Export FILE as CSV.")
@json_option
def command(
    files: tuple[Path, ...],
    metrics: tuple[str, ...],
    published: bool,
    baseline: str | None,
    style: str,
    figure: Path | None,
    csv: Path | None,
) -> None:
    """Draw performance profiles and print a summary table.

    FILES are results of `jaxcg bench`, finished or not, for one suite. By default the figure is
    saved beside the first, as NAME-profile.png.

    \b
    jaxcg profile ttrmil.jsonl --published
    jaxcg profile ttrmil.jsonl mine.jsonl --table latex -o profiles.pdf
    """
    from jaxcg import bench, plots
    from jaxcg.plots.profiles import plot_profiles

    figure = figure or files[0].with_name(f"{files[0].stem}-profile.png")
    require_apart(figure, files)
    if csv:
        if len(files) > 1:
            raise ValueError("--csv exports one results file. Give them one at a time.")
        require_apart(csv, files)
        bench.load(files[0]).to_csv(csv)
    profile = bench.profile(*files, metrics=metrics, published=published)
    summary = profile.summary(baseline=baseline)
    plots.save(plot_profiles(profile), figure)
    ratios = {metric: profile.ratios(metric) for metric in profile.costs}
    about = {"suite": profile.suite, "rows": profile.rows, "notes": profile.notes}
    report = {**about, "summary": summary, "ratios": ratios, "figure": figure}
    show(report, profile.table(style, baseline=baseline), f"Saved the figure as {figure}.")
