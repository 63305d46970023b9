"""``jaxcg fit``: a least-squares curve through two columns of a table."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from jaxcg import plots
from jaxcg.applications.regression.datasets import DATASETS
from jaxcg.applications.regression.sums import MAX_DEGREE
from jaxcg.applications.tables import Column, Format, Table
from jaxcg.applications.tables.cells import one_line
from jaxcg.cli.fit import (
    arguments,
    curves,
    formula,
    groups,
    nonlinear,
    polynomial,
    reading,
    reporting,
)
from jaxcg.cli.options import SolverChoice, figure_option, flag, solver_options
from jaxcg.cli.output import exit_unless, json_option, show
from jaxcg.cli.table_options import table_options

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fit = Callable[[list[Column]], reporting.Fitted]
Output = tuple[dict[str, Any], list[str], "Figure"]  # the JSON, the paragraphs and the figure

CAVEAT = "A curve through an epidemic is a test of the optimiser, and no forecast."
FORMULA_HELP = (
    "A formula has numbers, x or the name of its column, parameters of any other name, + - * /, "
    f"^ or **, round brackets, the constants {' and '.join(formula.CONSTANTS)}, and the functions "
    f"{', '.join([*formula.FUNCTIONS, *formula.SYNONYMS])}. It may be {formula.MAX_LENGTH:,} "
    f"characters long and nested {formula.MAX_DEPTH} deep. It is parsed, and never run as Python."
)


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
    callback=arguments.model,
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
    callback=arguments.starts,
    help="Some by name, as in tau=2, or all in order, as in 5,2,0.  [default: searched for]",
)
@click.option(
    "--fix",
    "--fixed",
    "fixed",
    metavar="NAME=VALUE",
    multiple=True,
    callback=arguments.values,
    help="Hold a parameter at this value. Repeat it or use commas.",
)
@click.option(
    "--bound",
    "bounds",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=arguments.bounds,
    help="Keep a parameter within these; k=0: has no upper end. Repeat it or use commas.",
)
@click.option(
    "--loss",
    type=click.Choice(["linear", *nonlinear.ROBUST, "poisson"], case_sensitive=False),
    default="linear",
    show_default=True,
    help="Least squares; one of four that tame outliers; or the likelihood of counts.",
)
@click.option(
    "--f-scale",
    type=click.FloatRange(0, math.inf, min_open=True, max_open=True),
    metavar="SIZE",
    help="The residual at which such a loss gives way, in units of y or of --sigma.  [default: "
    "twice the noise, as estimated]",
)
@click.option("--intervals", is_flag=True, help="Add 95% profile-likelihood intervals.")
@click.option("--by", metavar="COLUMN", help="Fit each group of rows that this column names.")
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
    by: str | None,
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
      jaxcg fit assay.csv --by drug --model 'top/(1+(dose/ic50)^h)' --intervals
      jaxcg fit data.csv --x year --y sales --degree 3 --holdout 2
      jaxcg fit cases.xlsx --x date --y total --where place=Peru --model logistic
      jaxcg fit covid-indonesia --y deaths
    """
    request = nonlinear.CurveOptions(**options)
    _refuse_stray_options(request)
    by_cg = request.model == "polynomial" and not _beyond_cg()
    name = file.lower().replace("_", "-")
    dataset = None if Path(file).is_file() else DATASETS.get(name)
    if dataset:
        x_name, y_name = x_name or "x", y_name or "cases"
    elif not Path(file).exists():
        raise FileNotFoundError(
            f"There is no file {file}. Give a path, or one of {', '.join(DATASETS)}."
        )
    wanted = [*filter(None, (x_name, y_name, sigma, by))]
    table = Table(dataset.path if dataset else file, wanted, table_format)
    data = reading.read(table, x_name, y_name, sigma, by, request.model)
    holdout = int(bool(dataset)) if holdout is None else holdout
    fit = functools.partial(_fit, request, solver if by_cg else None, holdout)
    report, text, drawing = (_in_groups if by else _alone)(fit, data, holdout, request.loss)
    report = reporting.of_columns(*data[:2]) | report
    notes = report["notes"] = [*table.notes, *report["notes"]]
    if dataset:
        notes += [f"Data: {dataset.credit}.", CAVEAT]
    if dataset and by_cg:
        chosen = solver.load()
        method = chosen["method"] if _given("method") else dataset.method
        report["paper"] = polynomial.paper_report(name, method, chosen["line_search"])
        text.append(polynomial.paper_text(report["paper"]))

    from jaxcg.plots.regression import show_dates

    show_dates(drawing.axes[-1], data[0])
    report["figure"] = plots.save(drawing, figure)
    show(report, "\n\n".join([*text, "\n".join([*notes, f"Saved {figure}"])]))
    exit_unless(report["success"])


def _fit(
    request: nonlinear.CurveOptions, solver: SolverChoice | None, holdout: int, data: list[Column]
) -> reporting.Fitted:
    """With a `solver`, a polynomial by conjugate gradients."""
    if solver is not None:
        return polynomial.fit(*data, degree=request.degree, holdout=holdout, **solver.load())
    x, y, *sigma = (column.values[: max(len(column.values) - holdout, 0)] for column in data)
    points = nonlinear.Points(x, y, sigma[0] if sigma else None)
    curve, found, scale = nonlinear.fit(request, data[0], points)

    from jaxcg.cli.fit.summary import summarise

    return summarise(request, curve, found, data, points, scale)


def _alone(fit: Fit, data: list[Column], holdout: int, loss: str) -> Output:
    (x, y, *_), fitted = data, fit(data)
    report = reporting.as_report(fitted, x, y, holdout)
    report["notes"] = [*reporting.holdout_notes(x, holdout), *fitted.notes]

    from jaxcg.plots.regression import draw_fit

    title = f"{_title(loss)}: {fitted.name}, {' = '.join(fitted.quality)}"
    drawing = draw_fit(fitted.series, title, reporting.axis_names(x, y), bool(x.origin))
    return report, [*reporting.paragraphs(fitted, report, x, y)], drawing


def _in_groups(fit: Fit, data: list[Column], holdout: int, loss: str) -> Output:
    x, y, *_, by = data
    found = groups.fit(fit, data[:-1], by)
    each = [groups.as_report(group, holdout) for group in found]
    success = all(report["success"] for report in each)
    report = {"by": by.name, "groups": each, "success": success, "notes": groups.notes(found, each)}

    from jaxcg.plots.regression import draw_groups

    title = f"{_title(loss)}: {next(group.fitted.name for group in found if group.fitted)}"
    named = [(one_line(group.name), group.series()) for group in found]
    drawing = draw_groups(named, by.name, title, reporting.axis_names(x, y), bool(x.origin))
    return report, [*groups.paragraphs(found, each, by.name)], drawing


def _title(loss: str) -> str:
    return {"linear": "Least-squares fit", "poisson": "Poisson fit"}.get(loss, f"Fit by {loss}")


def _beyond_cg() -> str | None:
    """An option with which a polynomial is fitted as a formula."""
    given = click.get_current_context().params
    asked = {
        "--sigma": given["sigma"],
        "--bound": given["bounds"],
        "--intervals": given["intervals"],
    }
    asked["--loss"] = given["loss"] != "linear"
    return next((option for option, value in asked.items() if value), None)


def _refuse_stray_options(request: nonlinear.CurveOptions) -> None:
    model, beyond = request.model, _beyond_cg()
    stray = ["degree"] if model != "polynomial" else [] if beyond else ["p0", "fixed"]
    if model != "polynomial" or beyond:
        stray += SolverChoice._fields
    if model not in curves.FORMULAS:
        stray.append("baseline")
    for option in filter(_given, stray):
        also = f" with {beyond}" if beyond and option in SolverChoice._fields else ""
        raise click.UsageError(f"{flag(option)} is not for --model {model}{also}.")
    if request.absolute_sigma and not _given("sigma"):
        raise click.UsageError("--absolute-sigma needs --sigma, the column of standard deviations.")
    if request.loss == "poisson" and _given("sigma"):
        raise click.UsageError("--loss poisson knows the noise of counts. Leave out --sigma.")
    if request.f_scale and request.loss not in nonlinear.ROBUST:
        raise click.UsageError(f"--f-scale needs a robust --loss: {', '.join(nonlinear.ROBUST)}.")


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is not ParameterSource.DEFAULT
