"""The options, tables and files that the benchmark commands share."""

import json
import math
import statistics
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import click
import jax
from tabulate import tabulate

from jaxcg import plots
from scripts.benchmarks import environment

FORMAT_VERSION = 1


def _keep_cores(_context: click.Context, _option: click.Parameter, count: int | None) -> None:
    if count is not None:
        try:
            environment.keep_cores(count)
        except AttributeError:
            raise click.BadParameter("choosing cores needs Linux.") from None


def _check_chart(_context: click.Context, _option: click.Parameter, path: str | None) -> Any:
    try:
        return path and plots.checked_path(path)
    except (OSError, ValueError) as error:
        raise click.BadParameter(str(error)) from None


cores_option = click.option(
    "--cores",
    type=click.IntRange(min=1),
    callback=_keep_cores,
    expose_value=False,
    help="Use only this many cores.",
)
precision_option = click.option(
    "--float32",
    is_flag=True,
    callback=lambda _context, _option, narrow: jax.config.update("jax_enable_x64", not narrow),
    expose_value=False,
    help="Compute in float32.",
)
json_option = click.option(
    "--json",
    "json_path",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Save every measurement in this file.",
)
chart_option = click.option("--chart", callback=_check_chart, help="Save a chart in this file.")


def choose(wanted: Sequence[str], known: Collection[str]) -> list[str]:
    """The known names that begin with a wanted one, or all of them. Commas part names too."""
    chosen: list[str] = []
    for word in split(wanted):
        matches = [word] if word in known else [name for name in known if name.startswith(word)]
        if not matches:
            raise click.UsageError(f"Unknown name {word!r}. Choose from: {', '.join(known)}.")
        chosen += matches
    return list(dict.fromkeys(chosen or known))


def split(words: Sequence[str]) -> list[str]:
    """The names given to an option that may be repeated or hold a list."""
    return [name for word in words for name in word.split(",") if name]


def duration(seconds: float | None) -> str:
    """Seconds to three figures, in a unit that suits them."""
    if seconds is None:
        return "-"
    for unit, size in (("us", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def geometric_mean(ratios: Iterable[float]) -> float:
    """The geometric mean: zero if a ratio is, and NaN of nothing."""
    ratios = list(ratios)
    if not ratios:
        return math.nan
    return statistics.geometric_mean(ratios) if all(ratios) else 0.0


def table(rows: Sequence[dict[str, Any]]) -> None:
    """Print rows as a Markdown table."""
    click.echo(tabulate(rows, "keys", "github", disable_numparse=True) + "\n")


def save(path: Path | None, benchmark: str, results: Any) -> None:
    """Save results as JSON, with the environment, if a path was given."""
    if path is None:
        return
    content = {
        "format_version": FORMAT_VERSION,
        "benchmark": benchmark,
        "environment": environment.describe(),
        "results": results,
    }
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)  # NaN becomes null
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(strict, indent=1) + "\n")


def chart(path: Path | None, ratios: dict[str, dict[str, float]], label: str) -> None:
    """Save a chart with a row for each problem and a mark for each rival's ratio to jaxcg."""
    if path is None:
        return
    figure, axes = plots.new_figure(size=(8.5, 1.2 + 0.32 * len(ratios)))
    rivals = list(dict.fromkeys(rival for row in ratios.values() for rival in row))
    handles = []
    for index, rival in enumerate(rivals):
        values = [row.get(rival, math.nan) for row in ratios.values()]
        style = plots.line_style(index) | {"linestyle": "none", "markersize": 6, "alpha": 0.85}
        handles += axes.plot(values, range(len(ratios)), **style)
    handles.append(axes.axvline(1, color="0.3", linewidth=1.2))
    axes.set(xscale="log", xlabel=label, ylim=(len(ratios) - 0.5, -0.5))
    axes.set_yticks(range(len(ratios)), list(ratios))
    axes.xaxis.set_major_formatter("{x:g}")
    plots.legend(figure, handles, [*rivals, "jaxcg"], loc="outside right upper")
    plots.save(figure, path)
