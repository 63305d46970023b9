"""One curve fit. A plain call runs stepwise, and in float64 if that is what the data is in."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.backend import xla
from jaxcg.fitting import keywords, misfit, plain, rounding, sources
from jaxcg.fitting.data import Data
from jaxcg.fitting.keywords import Keywords
from jaxcg.fitting.results import CurveFit
from jaxcg.fitting.sources import Program, Source
from jaxcg.inputs import call
from jaxcg.inputs.bounds import check_bounds
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, check_limits
from jaxcg.inputs.space import Space, on_host
from jaxcg.oracle import untraced
from jaxcg.oracle.capture import UntraceableError

# The parameters of a fit in float64 are returned in float32 unless that adds this share to the
# cost, and also moves the curve by this share of the data.
SPOILT, MOVED = 1e-3, 3e-5


class Problem(NamedTuple):
    """The checked arguments of `curve_fit`, but for the start."""

    model: Callable[..., Any]
    jac: Callable[..., Any] | None
    data: Data
    names: tuple[str, ...]
    absolute_sigma: bool
    bounds: Any
    loss: str
    f_scale: Any
    maxiter: Any
    scipy: Keywords
    progress: bool
    jit: bool | None

    @property
    def misfit(self) -> Callable[..., misfit.Misfit]:
        """As a function of the parameters and the arrays of `data`."""
        jac = self.jac and functools.partial(misfit.predict, self.jac)
        predicts = keywords.with_jac(functools.partial(misfit.predict, self.model), jac)
        return functools.partial(misfit.of_model, predicts, self.loss, self.f_scale)

    @property
    def settings(self) -> tuple[Any, ...]:
        """The last arguments of `misfit.solve_whole`."""
        return self.names, self.absolute_sigma, *filter(None, [self.scipy.slack])


def fit(problem: Problem, p0: Any) -> CurveFit:
    """The fit from one start."""
    if may_widen(problem, p0) and (found := _widened(problem, p0)) is not None:
        return found
    now = _capture(problem, p0)
    if now is None:
        return _in_python(problem, p0)
    found = _traced(problem, now, p0)
    rounding.warn_of(found, xdata=problem.data.x, ydata=problem.data.y)
    return found


def _capture(problem: Problem, p0: Any) -> call.Call | None:
    options = Options(progress=problem.progress)
    return untraced.capture(problem.misfit, options, p0, tuple(problem.data), problem.jit)


def _traced(problem: Problem, now: call.Call, p0: Any) -> CurveFit:
    limits = call.limits(None, None, problem.maxiter, problem.scipy.maxfev)
    limits = limits._replace(bounds=check_bounds(problem.bounds, p0))

    def in_steps() -> tuple[CurveFit, int] | None:
        if problem.jit is None and not plain.gains(len(p0), problem.data.y.size):
            return None
        start = on_host(p0)
        space = Space.flat(start)
        return _stepwise(
            problem,
            lambda part: Program.of(now, space, part).source(now.args),
            space,
            start,
            limits,
        )

    found: CurveFit = call.run(
        misfit.solve_whole, now, p0, limits, None, *problem.settings,
        jit=problem.jit, in_steps=in_steps,
    )  # fmt: skip
    return found


def _stepwise(
    problem: Problem, source: Callable[[str], Source], space: Space, p0: Any, limits: Limits
) -> tuple[CurveFit, int]:
    """The fit in NumPy's arrays, and its steps. `source` gives that of a field of the `Misfit`."""
    given = jax.device_get(problem.data._replace(x=None))
    sizes, points = np.abs(given.weigh(given.y)), np.sum(~np.isnan(given.y))
    sizes = np.sqrt(sizes) if problem.loss == "poisson" else sizes
    typical = np.mean(sizes) if problem.loss == "linear" else np.median(sizes)
    residuals = source("residuals")
    if not points:
        read = residuals.read
        residuals = residuals._replace(read=lambda x: read(x) * math.nan)
    found, steps, fault = plain.solve(
        residuals, space, space.pack(p0), limits,
        slack=problem.scipy.slack, magnitude=typical * math.sqrt(sizes.size),
        progress=problem.progress, may_compile=problem.jit is None,
    )  # fmt: skip
    if problem.loss != "linear":
        there = plain.solve(source("curved"), space, space.pack(found.x), limits._replace(maxfev=1))
        found = found._replace(spread=there.found.spread)
    outcome = misfit.report(found, points, problem.names, problem.absolute_sigma)
    if fault is not None:
        place = [int(k) for k in np.unravel_index(fault[0], given.y.shape)]
        name = problem.names[fault[1]]
        outcome._cause = (
            f"The model's derivative in {name} is not finite at the point ydata{place}."
        )
    return outcome, steps


def _in_python(problem: Problem, p0: Any) -> CurveFit:
    space, x0 = untraced.flatten(p0)
    bounds = untraced.bounds(problem.bounds, space, "p0")
    limits = check_limits(None, None, problem.maxiter, problem.scipy.maxfev)._replace(bounds=bounds)
    model = functools.partial(misfit.predict, problem.model)
    jac = problem.jac and functools.partial(misfit.predict, problem.jac)
    given = problem.data.on_host()
    inner, image = sources.in_python(
        lambda p, x: _as_array(model(p, x)), jac, (given.x,), space, x0, bounds, problem.scipy.step
    )

    def source(part: str) -> Source:
        def outer(values: list[Any], f_scale: Any, *arrays: Any) -> Any:
            found = misfit.of_values(problem.loss, f_scale, values[0], Data(None, *arrays))
            return getattr(found, part)

        return sources.through(inner, image, len(x0), outer, (problem.f_scale, *given[1:]))

    outcome, _ = _stepwise(problem, source, space, x0, limits)
    outcome._remark = untraced.remark(problem.jac is not None)
    return outcome


def _as_array(predicted: Any) -> Any:
    if predicted is None:
        raise TypeError("The model must return an array, but returned None.")
    return np.asarray(predicted)


def may_widen(problem: Problem, p0: Any) -> bool:
    """Whether this is a small, plain fit of float64 data, which JAX would round to float32."""
    if jax.enable_x64.value or not xla.is_outermost():
        return False
    leaves = jax.tree.leaves((problem.data.x, problem.data.y))
    if xla.is_spread(leaves) or xla.platform(leaves) not in ("cpu", "gpu"):
        return False
    is_wide = any(isinstance(a, np.ndarray) and a.dtype == np.float64 for a in leaves)
    return is_wide and plain.gains(len(p0), problem.data.y.size)


def _widened(problem: Problem, p0: Any) -> CurveFit | None:
    """The fit in float64, returned in float32. None if the model needs float32 or is not JAX's."""
    data, start = jax.tree.map(_as_float64, (problem.data, p0))
    problem, space, program = problem._replace(data=data), Space.flat(start), None
    with jax.enable_x64(True):
        with contextlib.suppress(
            UntraceableError, TypeError
        ):  # it may need float32, if only in a loop
            now = call.capture(
                problem.misfit, Options(progress=problem.progress), start, (*data,), optional=True
            )
            program = Program.of(now, space, "residuals")
        if program is None or program.narrows:
            return None
        wide = jax.device_get(_traced(problem, now, start))
        with np.errstate(over="ignore"):
            narrow = jax.tree.map(lambda a: a.astype("f") if a.dtype == float else a, wide)
        residuals = program.source(now.args).read(narrow.x.astype(float))[-1]
    rise = np.sum(residuals**2) / 2 - wide.cost
    allowed = max(SPOILT * wide.cost, MOVED**2 * np.sum(data.weigh(data.y) ** 2))
    if rise <= allowed or not wide.success:
        return xla.hand_back(narrow, (problem.data, p0))  # type: ignore[no-any-return]
    warnings.warn(
        "float32 has too few digits for the fitted parameters, so the result holds NumPy arrays of "
        f"float64. The model needs float64 to use them. {rounding.ADVICE}",
        stacklevel=rounding.caller(),
    )
    return wide  # type: ignore[no-any-return]


def _as_float64(leaf: Any) -> Any:
    is_float = isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype.kind == "f"
    return np.asarray(leaf, float) if is_float else leaf
