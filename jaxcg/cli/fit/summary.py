"""The report and the figure of a fit by `jaxcg.curve_fit`."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcg
from jaxcg.applications.tables import Column
from jaxcg.cli.fit import curves
from jaxcg.cli.fit.nonlinear import CurveOptions, Points
from jaxcg.cli.fit.reporting import Fitted, axis_names
from jaxcg.cli.output import status_name
from jaxcg.fitting.results import columns, with_error
from jaxcg.plots.regression import LEVEL, draw_fit

BOUNDS = {-1: "on its lower bound", 0: "", 1: "on its upper bound"}
LEAST_CORRELATION = 0.1  # that is printed, as by lmfit; the JSON has them all
# Residuals have a pattern if neighbours are correlated by this many standard errors. Noise does
# that once in 30,000 fits.
PATTERN = 4


def summarise(
    request: CurveOptions,
    curve: curves.Curve,
    found: jaxcg.CurveFit,
    data: list[Column],
    points: Points,
) -> Fitted:
    """Report on the fit of `curve` to `points`, the first rows of the columns x, y and sigma."""
    x, y, *sigma = data

    def predict(at: np.ndarray) -> np.ndarray:
        return np.broadcast_to(curve.model(at, *np.asarray(found.x)), at.shape)

    def band(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = found.band(at, LEVEL)
        return edges.lower, edges.upper

    residuals = points.y - predict(points.x)
    variation = np.sum((points.y - points.y.mean()) ** 2)
    report = {
        "model": request.model,
        "formula": curve.formula,
        "x0": curve.origin,
        "sigma": sigma[0].name if sigma else None,
        "absolute_sigma": request.absolute_sigma,
        "parameters": _parameters(found, request, x),
        "coefficients": found.x,
        "covariance": found.pcov,
        "correlation": np.asarray(found.correlation),
        "status": status_name(found.status),
        **{key: getattr(found, key) for key in ("stderr", "dof", "success", "nit", "nfev")},
        "chisq": float(found.chisq),
        "reduced_chisq": float(found.reduced_chisq),
        "r_squared": 1 - np.sum(residuals**2) / variation if variation else math.nan,
        "rms_error": math.sqrt(np.mean(residuals**2)),
    }
    notes = [*curve.notes]
    if found.success and _has_pattern(residuals, points):
        notes.append(
            "Warning: the residuals run in a pattern, so the values and their errors may mislead. "
            "The model lacks something, such as a baseline, or the noise is correlated."
        )
    name = request.model.rpartition(":")[2]
    quality = (
        f"χ²/dof = {report['reduced_chisq']:.3g}" if sigma else f"R² = {report['r_squared']:.4f}"
    )
    figure = draw_fit(
        x.values,
        y.values,
        len(x.values) - len(points.x),
        predict,
        f"Least-squares fit: {name}, {quality}",
        axis_names(x, y),
        bool(found.success),
        sigma=sigma[0].values if sigma else None,
        band=band if found.success else None,
    )
    return Fitted(name, report, "\n".join(_lines(report, x)), predict, figure, notes)


def _parameters(found: jaxcg.CurveFit, request: CurveOptions, x: Column) -> list[dict[str, Any]]:
    active = np.zeros(len(found.names), int) if found.active is None else found.active
    fields = (np.asarray(a).tolist() for a in (found.x, found.stderr, found.undetermined, active))
    dated = curves.POSITIONS if x.origin and request.model in curves.FORMULAS else ()
    return [
        {
            "name": name,
            "value": value,
            "stderr": error,
            "date": _date(x, value, error) if name in dated else None,
            "flag": "fixed" if name in request.fixed else _flag(undetermined, side),
        }
        for name, value, error, undetermined, side in zip(found.names, *fields, strict=True)
    ]


def _flag(undetermined: bool, side: int) -> str | None:
    return "not determined by the data" if undetermined else BOUNDS[side] or None


def _date(x: Column, value: float, error: float) -> str:
    """The date of a position, with its time of day only if it is known to within an hour."""
    return x.text(value).partition("." if error < 1 / 24 else " ")[0]


def _has_pattern(residuals: np.ndarray, points: Points) -> bool:
    """Durbin and Watson's test, in its form for many points."""
    ordered = points.weigh(residuals)[np.argsort(points.x, kind="stable")]
    chisq = float(ordered @ ordered)
    if points.is_exact(chisq):
        return False
    correlation = 1 - np.sum(np.diff(ordered) ** 2) / (2 * chisq)
    return bool(correlation * math.sqrt(len(ordered)) > PATTERN)


def _lines(report: dict[str, Any], x: Column) -> Iterator[str]:
    origin = "" if report["x0"] is None else f", where x0 = {x.text(report['x0'])}"
    yield f"y = {report['formula']}{origin}\n"
    rows = [("parameter", "value", "std. error", ""), *map(_row, report["parameters"])]
    yield from map(str.rstrip, columns(rows))
    if pairs := _correlated(report):
        yield f"\nCorrelations, where {LEAST_CORRELATION} or more:"
        width = max(map(len, pairs))
        yield from (f"  {pair:<{width}}  {value:+.3f}" for pair, value in pairs.items())
    if report["success"]:
        yield f"\nConverged after {report['nit']} iterations."
    else:
        cause = report["status"].replace("_", " ")
        yield f"\nNOT converged ({cause}). Try another start, by --p0, or another model."
    reduced = f", reduced chi-square {report['reduced_chisq']:.4g}" if report["dof"] > 0 else ""
    yield f"Chi-square {report['chisq']:.6g}, {report['dof']} degrees of freedom{reduced}"
    if report["sigma"] and not report["absolute_sigma"]:
        yield "The errors are scaled to a reduced chi-square of 1 (see --absolute-sigma)."


def _row(parameter: dict[str, Any]) -> tuple[str, str, str, str]:
    remark = parameter["flag"] or parameter["date"] or ""
    return (parameter["name"], *with_error(parameter["value"], parameter["stderr"]), remark)


def _correlated(report: dict[str, Any]) -> dict[str, float]:
    """The pairs of parameters that are worth a line, the most correlated first."""
    names, matrix = [each["name"] for each in report["parameters"]], report["correlation"]
    pairs = [
        (f"({names[i]}, {names[j]})", matrix[i, j])
        for i, j in itertools.combinations(range(len(names)), 2)
        if abs(matrix[i, j]) >= LEAST_CORRELATION
    ]
    return dict(sorted(pairs, key=lambda pair: -abs(pair[1])))
