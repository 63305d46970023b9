"""``jaxcg fit``: a least-squares polynomial through two columns of a table."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource
from tabulate import tabulate

import jaxcg
from jaxcg.applications import regression
from jaxcg.applications.regression.polynomial import MAX_DEGREE
from jaxcg.applications.tables import Column, Format, Table
from jaxcg.cli.options import figure_option, line_search_option, method_option
from jaxcg.cli.output import echo_json, json_option
from jaxcg.cli.solve import NOT_SOLVED
from jaxcg.cli.table_options import table_options

PRINTED_HOLDOUT = 12  # rows; the JSON has them all
CAVEAT = "A parabola through an epidemic is a test of the optimiser, and no forecast."


@click.command()
@click.argument("file")
@click.option("--x", "x_name", metavar="COLUMN", help="A name or a number; may hold dates.")
@click.option("--y", "y_name", metavar="COLUMN", help="A name or a number.")
@click.option("--degree", type=click.IntRange(0, MAX_DEGREE), default=2, show_default=True)
@click.option(
    "--holdout",
    type=click.IntRange(min=0),
    metavar="ROWS",
    help="Leave out the last rows and predict them.  [default: 0; 1 for the papers' tables]",
)
@method_option()
@line_search_option
@figure_option("fit.png")
@table_options
@json_option
def command(
    file: str,
    x_name: str | None,
    y_name: str | None,
    degree: int,
    holdout: int | None,
    method: Any,
    line_search: Any,
    figure: Path,
    table_format: Format,
    as_json: bool,
) -> None:
    """Fit a polynomial to two columns of a table.

    FILE is a CSV file or the like, of up to 10 million rows and 1 GiB, or one of the papers'
    tables: covid-global or covid-indonesia. How it was saved is detected; if it is ambiguous, the
    error names the option to give.

    \b
      jaxcg fit data.csv --x year --y sales --degree 3 --holdout 2
      jaxcg fit covid-indonesia --y deaths
    """
    from jaxcg import plots  # matplotlib is slow to load, and --help does not need it
    from jaxcg.plots.regression import plot_fit

    name = file.lower().replace("_", "-")
    dataset = None if Path(file).is_file() else regression.DATASETS.get(name)
    if dataset:
        x_name, y_name = x_name or "x", y_name or "cases"
    elif not Path(file).exists():
        raise FileNotFoundError(
            f"There is no file {file}. Give a path, or one of {', '.join(regression.DATASETS)}."
        )
    table = Table(
        dataset.path if dataset else file, [*filter(None, (x_name, y_name))], table_format
    )
    x_name, y_name = _choose_columns(table, x_name, y_name)
    x, y = table.read([x_name, y_name], dates=[x_name])
    fit = regression.fit(
        x.values,
        y.values,
        degree=degree,
        holdout=int(bool(dataset)) if holdout is None else holdout,
        method=method,
        line_search=line_search,
    )
    report = _report(fit, x, y) | {"method": method.name, "notes": table.notes}
    if dataset:
        chosen = click.get_current_context().get_parameter_source("method")
        paper_method = dataset.method if chosen is ParameterSource.DEFAULT else method
        report["paper"] = _paper_report(name, paper_method, line_search)
        report["notes"] += [f"Data: {dataset.credit}.", CAVEAT]
    report["figure"] = plots.save(plot_fit(fit, x_label=x.label, y_label=y.label), figure)
    if as_json:
        echo_json(report)
    else:
        _print(report, x.label)
    if not fit.success:
        raise click.exceptions.Exit(NOT_SOLVED)


def _choose_columns(table: Table, x: str | None, y: str | None) -> tuple[str, str]:
    x, y = x or ("x" if table.has("x") else None), y or ("y" if table.has("y") else None)
    if x and y:
        return x, y
    others = table.other_columns([*filter(None, (x, y))])
    if len(others) != (x is None) + (y is None):
        raise table.error(f"name the columns to fit with --x and --y. {table.describe()}")
    return x or others[0], y or others[-1]


def _report(fit: regression.Fit, x: Column, y: Column) -> dict[str, Any]:
    rows = len(fit.x) - fit.holdout
    held = zip(
        fit.x[rows:].tolist(),
        fit.y[rows:].tolist(),
        fit.predict(fit.x[rows:]).tolist(),
        strict=True,
    )
    return {
        "x": x.name,
        "x_unit": x.unit,
        "x_origin": x.origin,
        "y": y.name,
        "degree": len(fit.coefficients) - 1,
        "rows": len(fit.x),
        "rows_fitted": rows,
        "coefficients": fit.coefficients,
        "direct_coefficients": fit.direct,
        "r_squared": fit.r_squared,
        "rms_error": fit.rms_error,
        "holdout": [
            {
                "x": at,
                "actual": actual,
                "predicted": predicted,
                "error": predicted - actual,
                "relative_error": (predicted - actual) / abs(actual) if actual else None,
            }
            for at, actual, predicted in held
        ],
        "success": fit.success,
        "nit": fit.nit,
        "nfev": fit.nfev,
        "rounds": fit.rounds,
    }


def _paper_report(name: str, method: Any, line_search: Any) -> dict[str, Any]:
    searches = {"own": None, "exact": jaxcg.Exact()}
    if line_search is not None:
        searches = {repr(line_search): line_search}
    return {
        "method": getattr(method, "name", method),
        "rows": regression.DATASETS[name].rows,
        "runs": [
            run._asdict() | {"status": run.status.name.lower(), "line_search": label}
            for label, search in searches.items()
            for run in regression.paper_runs(name, method=method, line_search=search)
        ],
    }


def _table(rows: list[list[str]], headers: list[str]) -> None:
    click.echo("\n" + tabulate(rows, headers, disable_numparse=True, stralign="right"))


def _print(report: dict[str, Any], x_label: str) -> None:
    click.echo(
        f"{report['y']} against {x_label}: degree {report['degree']}, "
        f"{report['rows_fitted']:,} of {report['rows']:,} rows fitted"
    )
    pairs = zip(report["coefficients"], report["direct_coefficients"], strict=True)
    _table(
        [[f"x^{k}", f"{ours:.15g}", f"{direct:.15g}"] for k, (ours, direct) in enumerate(pairs)],
        ["term", f"CG ({report['method']})", "direct least squares"],
    )
    outcome = "Converged" if report["success"] else "NOT converged (try another --method)"
    click.echo(f"\n{outcome} after {report['nit']} iterations in {report['rounds']} rounds.")
    click.echo(f"R^2 {report['r_squared']:.6f}, root mean square error {report['rms_error']:.6g}")
    if held := report["holdout"]:
        _table(
            [
                [f"{row[key]:.10g}" for key in ("x", "actual", "predicted", "error")]
                + ["" if row["relative_error"] is None else f"{row['relative_error']:+.2%}"]
                for row in held[:PRINTED_HOLDOUT]
            ],
            ["held-out x", "actual", "predicted", "error", "relative"],
        )
        if len(held) > PRINTED_HOLDOUT:
            click.echo(f"and {len(held) - PRINTED_HOLDOUT:,} more rows; --json has them all")
    if paper := report.get("paper"):
        click.echo(
            f"\nThe paper's runs: {paper['method']} on the unscaled parabola through "
            f"{paper['rows']} months of cases"
        )
        _table(
            [
                [
                    *(f"{run['start']:g}", run["line_search"], str(run["printed_nit"])),
                    *(str(run["nit"]), f"{run['error']:.1e}", run["status"].replace("_", " ")),
                ]
                for run in paper["runs"]
            ],
            ["start", "line search", "iter. printed", "iter. here", "coeff. error", "status"],
        )
    click.echo("\n".join(["", *report["notes"], f"Saved {report['figure']}"]))
