"""``jaxcg fit``: a least-squares curve through two columns of a table."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from jaxcg import plots
from jaxcg.applications.regression.datasets import DATASETS
from jaxcg.applications.regression.sums import MAX_DEGREE
from jaxcg.applications.tables import Column, Format, Table
from jaxcg.cli.fit import curves, formula, nonlinear, polynomial, reporting
from jaxcg.cli.loading import is_file_reference
from jaxcg.cli.options import Numbers, SolverChoice, figure_option, flag, solver_options
from jaxcg.cli.output import exit_unless, json_option, show
from jaxcg.cli.table_options import table_options

CAVEAT = "A curve through an epidemic is a test of the optimiser, and no forecast."
FORMULA_HELP = (
    f"A formula has numbers, x, parameters of any other name, + - * / ^ and brackets, the "
    f"constants {' and '.join(formula.CONSTANTS)}, and the functions "
    f"{', '.join(formula.FUNCTIONS)}. It may be {formula.MAX_LENGTH:,} characters long and nested "
    f"{formula.MAX_DEPTH} deep. It is parsed, and never run as Python."
)


def _parse_model(context: click.Context, parameter: click.Parameter, text: str) -> str:
    if text.lower() in curves.NAMES:
        return text.lower()
    if not is_file_reference(text):
        formula.parse(text)  # a mistake in it need not wait for a long file to be read
    return text


def _parse_starts(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, float] | list[float] | None:
    if any("=" in text for text in texts):
        return _parse_named(context, parameter, texts)
    return Numbers().convert(texts[-1], parameter, context) if texts else None


def _parse_named(
    context: click.Context, parameter: click.Parameter, texts: list[str]
) -> dict[str, float]:
    values: dict[str, float] = {}
    for part in ",".join(texts).split(",") if texts else ():
        name, _, number = map(str.strip, part.partition("="))
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not (name and math.isfinite(value)) or name in values:
            raise click.BadParameter(f"{part!r}: write NAME=NUMBER once for each, as in a=5,k=0.2.")
        values[name] = value
    return values


@click.command(epilog=FORMULA_HELP)
@click.argument("file")
@click.option("--x", "x_name", metavar="COLUMN", help="A name or a number; may hold dates.")
@click.option("--y", "y_name", metavar="COLUMN", help="A name or a number.")
@click.option("--sigma", metavar="COLUMN", help="The standard deviation of each y.")
@click.option(
    "--absolute-sigma",
    is_flag=True,
    help="Take --sigma as it is. By default the errors are scaled to match the residuals.",
)
@click.option(
    "--model",
    default="polynomial",
    show_default=True,
    metavar="MODEL",
    callback=_parse_model,
    help=f"A formula in x; one of {', '.join(curves.NAMES)}; or file.py:function, which takes "
    "(x, a, b, ...).",
)
@click.option(
    "--baseline",
    type=click.Choice(list(curves.BASELINES)),
    is_flag=False,
    flag_value="constant",
    help="Under a named curve.  [default: for a peak or a decay, what the data call for]",
)
@click.option(
    "--p0",
    metavar="STARTS",
    multiple=True,
    callback=_parse_starts,
    help="Some by name, as in tau=2, or all in order, as in 5,2,0.  [default: searched for]",
)
@click.option(
    "--fix",
    "--fixed",
    "fixed",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_parse_named,
    help="Hold a parameter at this value. Repeat it or use commas.",
)
@click.option("--degree", type=click.IntRange(0, MAX_DEGREE), default=2, show_default=True)
@click.option(
    "--holdout",
    type=click.IntRange(min=0),
    metavar="ROWS",
    help="Leave out the last rows and predict them.  [default: 0; 1 for the papers' tables]",
)
@solver_options()
@figure_option("fit.png")
@table_options
@json_option
def command(
    file: str,
    x_name: str | None,
    y_name: str | None,
    sigma: str | None,
    holdout: int | None,
    solver: SolverChoice,
    figure: Path,
    table_format: Format,
    **options: Any,
) -> None:
    """Fit a formula or a named curve to a table, with no guess.

    FILE is a CSV file or the like, an .xlsx workbook, or one of the papers' tables: covid-global or
    covid-indonesia. How it was saved is detected; if it is ambiguous, the error names the option
    to give.

    \b
      jaxcg fit lab.csv --x time --y signal --sigma error --model 'a*exp(-x/tau)+c'
      jaxcg fit data.csv --x year --y sales --degree 3 --holdout 2
      jaxcg fit cases.xlsx --x date --y total --where place=Peru --model logistic
      jaxcg fit covid-indonesia --y deaths
    """
    request = nonlinear.CurveOptions(**options)
    by_cg = request.model == "polynomial" and sigma is None
    _refuse_stray_options(request.model, sigma is not None)
    name = file.lower().replace("_", "-")
    dataset = None if Path(file).is_file() else DATASETS.get(name)
    if dataset:
        x_name, y_name = x_name or "x", y_name or "cases"
    elif not Path(file).exists():
        raise FileNotFoundError(
            f"There is no file {file}. Give a path, or one of {', '.join(DATASETS)}."
        )
    table = Table(
        dataset.path if dataset else file, [*filter(None, (x_name, y_name, sigma))], table_format
    )
    x, y, *_ = data = _read(table, x_name, y_name, sigma)
    holdout = int(bool(dataset)) if holdout is None else holdout
    if by_cg:
        chosen = solver.load()
        fitted = polynomial.fit(x, y, degree=request.degree, holdout=holdout, **chosen)
    else:
        fitted = _fit_curve(request, data, holdout)
    report = reporting.as_report(fitted, x, y, holdout)
    text = [*reporting.paragraphs(fitted, report, x, y)]
    notes = report["notes"] = [*table.notes, *reporting.holdout_notes(x, holdout), *fitted.notes]
    if dataset:
        notes += [f"Data: {dataset.credit}.", CAVEAT]
    if dataset and by_cg:
        method = chosen["method"] if _given("method") else dataset.method
        report["paper"] = polynomial.paper_report(name, method, chosen["line_search"])
        text.append(polynomial.paper_text(report["paper"]))

    from jaxcg.plots.regression import show_dates

    show_dates(fitted.figure.axes[-1], x)
    report["figure"] = plots.save(fitted.figure, figure)
    show(report, "\n\n".join([*text, "\n".join([*notes, f"Saved {figure}"])]))
    exit_unless(report["success"])


def _fit_curve(
    request: nonlinear.CurveOptions, data: list[Column], holdout: int
) -> reporting.Fitted:
    x, y, *sigma = (column.values[: max(len(column.values) - holdout, 0)] for column in data)
    points = nonlinear.Points(x, y, sigma[0] if sigma else None)
    curve, found = nonlinear.fit(request, data[0], points)

    from jaxcg.cli.fit.summary import summarise

    return summarise(request, curve, found, data, points)


def _refuse_stray_options(model: str, weighted: bool) -> None:
    stray = ["p0", "fixed"] if model == "polynomial" else ["degree"]
    if model != "polynomial" or weighted:
        stray += SolverChoice._fields
    if model not in curves.FORMULAS:
        stray.append("baseline")
    for option in filter(_given, stray):
        also = " with --sigma" if weighted and option in SolverChoice._fields else ""
        raise click.UsageError(f"{flag(option)} is not for --model {model}{also}.")
    if _given("absolute_sigma") and not weighted:
        raise click.UsageError("--absolute-sigma needs --sigma, the column of standard deviations.")


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is not ParameterSource.DEFAULT


def _read(table: Table, x_name: str | None, y_name: str | None, sigma: str | None) -> list[Column]:
    """The columns x and y, and that of `sigma` if there is one."""
    if table.is_wide and not all(n and (table.has(n) or n.isdecimal()) for n in (x_name, y_name)):
        if sigma is not None:
            raise table.error("this is a wide table, read along a row. Leave out --sigma.")
        return table.read_across()
    extra = [] if sigma is None else [sigma]
    x_name, y_name = _choose_columns(table, x_name, y_name, extra)
    x, *others = table.read([x_name, y_name, *extra], dates=[x_name], positive=extra)
    # Months with no year may have been counted on through several series.
    if (x.origin and x.unit == "months") or len(np.unique(x.values)) < len(x.values):
        table.note_repeats(x_name, y_name)
    if extra and others[1].unit and others[0].unit not in (None, others[1].unit):
        y, errors = others
        table.notes.append(f"Warning: {errors.label} was taken to be in the unit of {y.label}.")
    return [x, *others]


def _choose_columns(
    table: Table, x: str | None, y: str | None, taken: list[str]
) -> tuple[str, str]:
    x, y = x or ("x" if table.has("x") else None), y or ("y" if table.has("y") else None)
    if x and y:
        return x, y
    others = table.other_columns([*filter(None, (x, y)), *taken])
    if len(others) != (x is None) + (y is None):
        raise table.error(f"name the columns to fit with --x and --y. {table.describe()}")
    return x or others[0], y or others[-1]
