"""``jaxcg fit --model``: choosing a curve and fitting it by `jaxcg.curve_fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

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
ROBUST = ("soft_l1", "huber", "cauchy", "arctan")
# Unless it is given, a robust loss gives way at two standard deviations of the noise, each of which
# is 1.4826 times the median residual. Outliers inflate that at first, so it is estimated again, at
# most so often, until it falls by less than this share.
MEDIANS, ROUNDS, SETTLED = 2 * 1.4826, 6, 0.1


class CurveOptions(NamedTuple):
    """The options of a fit by `jaxcg.curve_fit`."""

    model: str
    degree: int
    baseline: str | None
    p0: list[float] | dict[str, float] | None
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    absolute_sigma: bool
    loss: str
    f_scale: float | None
    intervals: bool


class Points(NamedTuple):
    """The rows that are fitted."""

    x: np.ndarray
    y: np.ndarray
    sigma: np.ndarray | None

    def weigh(self, values: np.ndarray) -> np.ndarray:
        """`values` in units of sigma."""
        return values if self.sigma is None else values / self.sigma

    def is_exact(self, chisq: float) -> bool:
        """Whether a fit with this chi-square leaves nothing to explain."""
        return bool(chisq <= EXACT**2 * np.sum(self.weigh(self.y) ** 2))


def fit(
    request: CurveOptions, x: Column, points: Points
) -> tuple[Curve, jaxcg.CurveFit, float | None]:
    """The curve asked for, its fit, and the scale of a robust loss."""
    if len(points.x) < 2:
        raise ValueError(
            f"Too few rows: there are {len(points.x)} to fit. Lower --holdout, or add rows."
        )
    if request.loss not in ROBUST or request.f_scale:
        return *_on_a_baseline(request, x, points), request.f_scale
    curve, found = _on_a_baseline(request._replace(loss="linear"), x, points)
    scale = None
    for _ in range(ROUNDS):
        estimate = _noise_scale(found, points)
        if scale and estimate > (1 - SETTLED) * scale:
            break
        scale = estimate
        curve, found = _on_a_baseline(request._replace(f_scale=scale), x, points)
    return curve, found, scale


def _noise_scale(found: jaxcg.CurveFit, points: Points) -> float:
    """A fit can make a residual vanish for each parameter, so the least do not count."""
    sizes = np.sort(np.abs(found.residuals))[-max(int(found.dof), 1) :]
    least = EXACT * np.abs(points.weigh(points.y)).mean()
    return float(np.fmax(MEDIANS * np.median(sizes), least)) or 1.0


def _on_a_baseline(
    request: CurveOptions, x: Column, points: Points
) -> tuple[Curve, jaxcg.CurveFit]:
    """The curve, on a baseline if the data call for one, and its fit."""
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
    """The baseline whose parameters are named."""
    given = {*request.fixed, *request.bounds, *(request.p0 if isinstance(request.p0, dict) else ())}
    return "linear" if "slope" in given else "constant" if "baseline" in given else None


def _curve(request: CurveOptions, baseline: str, x: Column, points: Points) -> Curve:
    if is_file_reference(request.model):
        return curves.from_file(request.model)
    if request.model not in curves.NAMES:
        return curves.typed(request.model, x.name)
    if not np.ptp(points.x):
        raise ValueError("A curve needs points at two or more different values of x.")
    if request.model == "polynomial":
        curve = curves.polynomial(request.degree, points.x)
        return curve if request.loss == "linear" else curve._replace(p0=None)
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
    for option, given in (
        ("--p0", p0 or {}),
        ("--fix", request.fixed),
        ("--bound", request.bounds),
    ):
        for name in given:
            if name not in names:
                raise ValueError(f"{option} names {name!r}, but the parameters are {listed}.")
    if (free := len(names) - len(request.fixed)) > len(points.x):
        raise ValueError(f"Too few rows: there are {len(points.x)} to fit {free} parameters to.")
    starts = {name: value for name, value in (p0 or {}).items() if name not in request.fixed}
    return request._replace(p0=starts or None)


def _solve(curve: Curve, request: CurveOptions, points: Points) -> jaxcg.CurveFit:
    return jaxcg.curve_fit(
        curve.model,
        points.x,
        points.y,
        request.p0 or curve.p0,
        points.sigma,
        request.absolute_sigma,
        bounds=_bounds(curve, request),
        fixed=request.fixed or None,
        loss=request.loss,
        f_scale=request.f_scale or 1.0,
    )


def _bounds(curve: Curve, request: CurveOptions) -> Any:
    """Those of --bound, and for the other parameters those of a user's file."""
    own = curve.bounds
    if request.bounds and not isinstance(own, Mapping | None):
        from jaxcg.fitting import parameters

        names = parameters.read(curve.model, request.p0 or curve.p0, None, None).names
        sides = parameters.sides(parameters.read_bounds(own, names), np.zeros(len(names)))
        own = dict(zip(names, zip(*sides, strict=True), strict=True))
    return {**(own or {}), **request.bounds} if request.bounds else own


def _is_better(richer: jaxcg.CurveFit, simpler: jaxcg.CurveFit, points: Points) -> bool:
    """The F-test of one more parameter."""
    from scipy import special

    before, after, dof = 2 * float(simpler.cost), 2 * float(richer.cost), int(richer.dof)
    if not richer.success or np.any(richer.undetermined) or points.is_exact(before):
        return False
    # The chance of so large an F, as an incomplete beta function of the share that is left.
    return after < before and bool(special.betainc(dof / 2, 1 / 2, after / before) < CHANCE)
