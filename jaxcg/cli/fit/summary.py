"""The report and the figure of a fit by `jaxcg.curve_fit`."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcg
from jaxcg.applications.tables import Column
from jaxcg.cli.fit import curves
from jaxcg.cli.fit.nonlinear import CurveOptions, Points
from jaxcg.cli.fit.reporting import Fitted, Parameter
from jaxcg.cli.output import status_name
from jaxcg.fitting.pattern import has_pattern
from jaxcg.fitting.results import columns
from jaxcg.plots.regression import LEVEL, Series

BOUNDS = {-1: "on its lower bound", 0: "", 1: "on its upper bound"}
LEAST_CORRELATION = 0.1  # that is printed, as by lmfit; the JSON has them all


def summarise(
    request: CurveOptions,
    curve: curves.Curve,
    found: jaxcg.CurveFit,
    data: list[Column],
    points: Points,
    scale: float | None,
) -> Fitted:
    """Report on the fit of `curve` to `points`, the first rows of the columns x, y and sigma."""
    (x, y, *sigma), is_counted = data, request.loss == "poisson"

    def predict(at: np.ndarray) -> np.ndarray:
        return np.broadcast_to(curve.model(at, *np.asarray(found.x)), at.shape)

    def band(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        edges = found.band(at, LEVEL)
        return edges.lower, edges.upper

    residuals = points.y - predict(points.x)
    variation = np.sum((points.y - points.y.mean()) ** 2)
    notes = [*curve.notes]
    parameters = _parameters(found, request, x, notes)
    report = {
        "model": request.model,
        "formula": curve.formula,
        "x0": curve.origin,
        "sigma": sigma[0].name if sigma else None,
        "absolute_sigma": request.absolute_sigma,
        "loss": request.loss,
        "f_scale": scale,
        "parameters": parameters,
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
    weighed = np.sqrt(points.y) if is_counted else points.weigh(points.y)
    if found.success and has_pattern(points.x, np.asarray(found.residuals), weighed):
        notes.append(
            "Warning: the residuals run in a pattern, so the values and their errors may mislead. "
            "The model lacks something, such as a baseline, or the noise is correlated."
        )
    name = request.model.rpartition(":")[2]
    quality = "R²", f"{report['r_squared']:.4f}"
    if scale:  # the outliers spoil any other measure
        quality = "scale", f"{scale:.3g}"
    elif sigma or is_counted:
        quality = "deviance/dof" if is_counted else "χ²/dof", f"{report['reduced_chisq']:.3g}"
    bars = sigma[0].values if sigma else np.sqrt(y.values.clip(1)) if is_counted else None
    holdout, success = len(x.values) - len(points.x), bool(found.success)
    series = Series(x.values, y.values, holdout, predict, success, bars, band if success else None)
    text = "\n".join(_lines(report, request, x))
    return Fitted(name, quality, report, text, parameters, series, notes)


def _parameters(
    found: jaxcg.CurveFit, request: CurveOptions, x: Column, notes: list[str]
) -> list[Parameter]:
    active = np.zeros(len(found.names), int) if found.active is None else found.active
    fields = (np.asarray(a).tolist() for a in (found.x, found.stderr, found.undetermined, active))
    dated = curves.POSITIONS if x.origin and request.model in curves.FORMULAS else ()
    ends = _intervals(found, notes) if request.intervals and found.success else {}
    return [
        Parameter(
            name,
            value,
            error,
            _date(x, value, error) if name in dated else None,
            "fixed" if name in request.fixed else _flag(undetermined, side),
            *ends.get(name, ()),
        )
        for name, value, error, undetermined, side in zip(found.names, *fields, strict=True)
    ]


def _intervals(found: jaxcg.CurveFit, notes: list[str]) -> dict[str, list[float]]:
    """The ends for each parameter that was fitted. A warning joins the `notes`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        ends = np.transpose(jaxcg.profile_intervals(found, level=LEVEL)).tolist()
    notes += [f"Warning: {each.message}" for each in caught]
    return {name: ends[k] for k, name in enumerate(found.names) if name not in found.fixed}


def _flag(undetermined: bool, side: int) -> str | None:
    return "not determined by the data" if undetermined else BOUNDS[side] or None


def _date(x: Column, value: float, error: float) -> str:
    """The date of a position, with its time of day only if it is known to within an hour."""
    return x.text(value).partition("." if error < 1 / 24 else " ")[0]


def _lines(report: dict[str, Any], request: CurveOptions, x: Column) -> Iterator[str]:
    origin = "" if report["x0"] is None else f", where x0 = {x.text(report['x0'])}"
    yield f"y = {report['formula']}{origin}\n"
    yield from _table(report["parameters"])
    if pairs := _correlated(report):
        yield f"\nCorrelations, where {LEAST_CORRELATION} or more:"
        width = max(map(len, pairs))
        yield from (f"  {pair:<{width}}  {value:+.3f}" for pair, value in pairs.items())
    if report["success"]:
        yield f"\nConverged after {report['nit']} iterations."
    else:
        cause = report["status"].replace("_", " ")
        yield f"\nNOT converged ({cause}). Try another start, by --p0, or another model."
    measure = "deviance" if request.loss == "poisson" else "chi-square"
    chisq, dof = report["chisq"], report["dof"]
    reduced = f", reduced {measure} {report['reduced_chisq']:.4g}" if dof > 0 else ""
    yield f"{measure.capitalize()} {chisq:.6g}, {dof} degrees of freedom{reduced}"
    if scale := report["f_scale"]:
        source = "" if request.f_scale else ", as the noise suggests (see --f-scale)"
        unit = " sigma" if report["sigma"] else ""
        yield f"The {request.loss} loss gives way at residuals of {scale:.3g}{unit}{source}."
    if report["sigma"] and not report["absolute_sigma"]:
        yield "The errors are scaled to a reduced chi-square of 1 (see --absolute-sigma)."


def _table(parameters: list[Parameter]) -> Iterator[str]:
    texts = [parameter.texts() for parameter in parameters]
    width = max(len(interval) for *_, interval in texts)
    head = f"{LEVEL:.0%} profile interval" if width else ""
    rows = [("parameter", "value", "std. error", head)]
    for each, (value, error, interval) in zip(parameters, texts, strict=True):
        remark = each.flag or each.date or ""
        rest = f"{interval:<{max(width, len(head))}}  {remark}" if width else remark
        rows.append((each.name, value, error, rest))
    return map(str.rstrip, columns(rows))


def _correlated(report: dict[str, Any]) -> dict[str, float]:
    """The pairs of parameters that are worth a line, the most correlated first."""
    names, matrix = [each.name for each in report["parameters"]], report["correlation"]
    pairs = [
        (f"({names[i]}, {names[j]})", matrix[i, j])
        for i, j in itertools.combinations(range(len(names)), 2)
        if abs(matrix[i, j]) >= LEAST_CORRELATION
    ]
    return dict(sorted(pairs, key=lambda pair: -abs(pair[1])))
