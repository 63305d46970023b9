"""``jaxcg fit --model``: choosing a curve and fitting it by `jaxcg.curve_fit`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import jaxcg
from jaxcg.applications.tables import Column
from jaxcg.cli.fit import curves
from jaxcg.cli.fit.curves import Curve
from jaxcg.cli.loading import is_file_reference

# The baselines that a peak or a decay is tried on, in turn, unless --baseline says which.
TRIED = {"gaussian": ("constant", "linear"), "exponential": ("constant",)}
# One is kept if noise alone would improve the fit as much this seldom. A test of so many fits a
# day must be strict, and a baseline that matters passes it by far.
CHANCE = 1e-4
# Residuals below this share of the data may be the solver's own, and say nothing of the model.
EXACT = 1e-7


class CurveOptions(NamedTuple):
    """The options of a fit by `jaxcg.curve_fit`."""

    model: str
    degree: int
    baseline: str | None
    p0: list[float] | dict[str, float] | None
    fixed: dict[str, float]
    absolute_sigma: bool


class Points(NamedTuple):
    """The rows that are fitted."""

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """`values` in units of sigma."""
        return values if self.sigma is None else values / self.sigma

    def is_exact(self, chisq: float) -> bool:
        """Whether a fit with this chi-square leaves nothing to exsimpler."""
        return bool(chisq <= EXACT**2 * np.sum(self.weigh(self.y) ** 2))


def fit(request: CurveOptions, x: Column, points: Points) -> tuple[Curve, jaxcg.CurveFit]:
    """The curve asked for, on a baseline if the data call for one, and its fit."""
    if len(points.x) < 2:
        raise ValueError(
            f"Too few rows: there are {len(points.x)} to fit. Lower --holdout, or add rows."
        )
    baseline = request.baseline or _implied_baseline(request)
    curve = _curve(request, baseline or "none", x, points)
    request = _checked(request, curve, points)
    found = _solve(curve, request, points)
    for kind in () if baseline else TRIED.get(request.model, ()):
        grows = request.model == "exponential" and found.params["rate"] > 0
        richer = curves.named(request.model, kind, points.x)
        if grows or len(points.x) <= len(richer.names):
            break
        other = _solve(richer, request, points)
        if not _is_better(other, found, points):
            break
        note = f"The data call for a {kind} baseline, so one was fitted (see --baseline)."
        curve, found = richer._replace(notes=(note,)), other
    return curve, found


def _implied_baseline(request: CurveOptions) -> str | None:
    """The baseline whose parameters are given a value."""
    given = {*request.fixed, *(request.p0 if isinstance(request.p0, dict) else ())}
    return "linear" if "slope" in given else "constant" if "baseline" in given else None


def _curve(request: CurveOptions, baseline: str, x: Column, points: Points) -> Curve:
    if is_file_reference(request.model):
        return curves.from_file(request.model)
    if request.model not in curves.NAMES:
        return curves.typed(request.model, x.name)
    if not np.ptp(points.x):
        raise ValueError("A curve needs points at two or more different values of x.")
    if request.model == "polynomial":
        return curves.polynomial(request.degree, points.x)
    return curves.named(request.model, baseline, points.x)


def _checked(request: CurveOptions, curve: Curve, points: Points) -> CurveOptions:
    """`request`, with the starts of a formula by name. Its mistakes need not wait for JAX."""
    names, p0 = curve.names, request.p0
    if not names:
        return request
    listed = ", ".join(names)
    if isinstance(p0, list):
        if len(p0) != len(names):
            raise ValueError(
                f"--p0 has {len(p0)} values for the {len(names)} parameters {listed}. "
                f"Give them all, or some by name, as in --p0 {names[-1]}=2."
            )
        p0 = dict(zip(names, p0, strict=True))
    for option, given in (("--p0", p0 or {}), ("--fix", request.fixed)):
        for name in given:
            if name not in names:
                raise ValueError(f"{option} names {name!r}, but the parameters are {listed}.")
    if (free := len(names) - len(request.fixed)) > len(points.x):
        raise ValueError(f"Too few rows: there are {len(points.x)} to fit {free} parameters to.")
    starts = {name: value for name, value in (p0 or {}).items() if name not in request.fixed}
    return request._replace(p0=starts or None)


def _solve(curve: Curve, request: CurveOptions, points: Points) -> jaxcg.CurveFit:
    found = jaxcg.curve_fit(
        curve.model,
        points.x,
        points.y,
        request.p0 or curve.p0,
        points.sigma,
        request.absolute_sigma,
        bounds=curve.bounds,
        fixed=request.fixed or None,
    )
    flipped = request.model == "gaussian" and found.success and found.params["width"] < 0
    if flipped and "width" not in request.fixed:  # the same curve, as it is usually written
        starts = {k: float(v) for k, v in found.params.items() if k not in request.fixed}
        return _solve(curve, request._replace(p0=starts | {"width": -starts["width"]}), points)
    return found


def _is_better(richer: jaxcg.CurveFit, simpler: jaxcg.CurveFit, points: Points) -> bool:
    """The F-test of one more parameter."""
    from scipy import special

    before, after, dof = float(simpler.chisq), float(richer.chisq), int(richer.dof)
    if not richer.success or np.any(richer.undetermined) or points.is_exact(before):
        return False
    # The chance of so large an F, as an incomplete beta function of the share that is left.
    return after < before and bool(special.betainc(dof / 2, 1 / 2, after / before) < CHANCE)
