"""`curve_fit`: a model's parameters from data, with their uncertainties."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcg import tree
from jaxcg.api import scipy_keywords
from jaxcg.backend import xla
from jaxcg.fitting import data, joint, losses, parameters, single, stacks, task
from jaxcg.fitting.results import CurveFit
from jaxcg.fitting.search import start
from jaxcg.fitting.task import Fitting
from jaxcg.inputs.options import Options, check_jit
from jaxcg.oracle.function import checked
from jaxcg.sweep.engine import Batching


@xla.allows_transfers
def curve_fit(
    model: Callable[..., Any] | None = None,
    xdata: Any = None,
    ydata: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = None,
    constraints: Any = (),
    fixed: Mapping[str, Any] | None = None,
    shared: Iterable[str] | None = None,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: Any = 1.0,
    maxiter: Any = None,
    maxfev: Any = None,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    lanes: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    jac: Callable[..., Any] | str | None = None,
    jit: bool | None = None,
    **scipy: Any,
) -> CurveFit:
    """Fit ``model(xdata, *params)`` to `ydata` by `least_squares`, as SciPy's `curve_fit` does.

    The options not listed here are those of `least_squares`.

    Args:
        model: It returns an array shaped like the `ydata` of one fit. For a plain call it need not
            be written with JAX.
        xdata: What the model takes. In a batch it is shared, unless it has a row for each fit.
        ydata: The m points of one fit, real or complex, or of shape (count, m) for a batch of fits.
            A batch may have more leading axes, such as (height, width, m), which the result keeps.
            It may also be a list of rows of unequal length, with `xdata` to match.
        p0: The n starting values, or of shape (count, n) for a row each. With the `ydata` of one
            fit, such rows are many starts. Or None, or a dict of some: a search finds the others.
        sigma: The standard deviations of `ydata`, which broadcast to it, or its covariance matrix,
            of shape (m, m) or (count, m, m).
        absolute_sigma: Take `sigma` as it is. Otherwise it is rescaled to match the residuals.
        bounds: A `Bounds`, ``(lower, upper)``, or ``(low, high)`` by name for some parameters.
            Equal bounds fix a parameter.
        constraints: As for `minimize`, on the vector of parameters: ``fun(params)``.
        fixed: Values by name, for parameters that are not to be fitted.
        shared: The names of parameters that have one value for all the rows of a batch.
        loss: As for `least_squares`, or "poisson" for the maximum likelihood of counts.
        nan_policy: With "raise", NaN in the data is an error. "omit" leaves those points out.
        jac: ``jac(xdata, *params)``, the model's derivatives, with a row for each point.
        **scipy: SciPy's other keywords, such as ``f``, ``method`` and ``full_output``.

    >>> import jax.numpy as jnp
    >>> import jaxcg
    >>> t, y = jnp.arange(5.0), jnp.array([5.1, 3.0, 1.9, 1.1, 0.7])
    >>> popt, pcov = jaxcg.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y)
    >>> popt.round(2).tolist(), jnp.sqrt(jnp.diag(pcov)).round(3).tolist()
    ([5.08, 0.5], [0.049, 0.01])
    """
    model = checked(scipy_keywords.either("curve_fit", "model", model, "f", scipy), "model")
    check_jit(jit)
    if ydata is None:
        raise TypeError("curve_fit() is missing ydata. Call it as curve_fit(model, xdata, ydata).")
    check_finite, full_output = scipy.pop("check_finite", None), scipy.pop("full_output", False)
    given, steps, displays, _ = scipy_keywords.for_fit("curve_fit", scipy, maxfev, jac)
    if stack := stacks.find(model, xdata, ydata, p0):
        data.check_finite(data.as_floats(ydata, "ydata", True), "ydata", nan_policy == "omit")
        ydata, sigma = stack.rows(ydata, "ydata", 0), stack.rows(sigma, "sigma", stack.rank)
        p0, fixed = stack.rows(p0, "p0", 1), stack.rows(fixed, "fixed", 0)
    named = parameters.read(model, p0, fixed, shared)
    bounds = parameters.read_bounds(bounds, named.names)
    is_robust = losses.check(loss, "poisson") not in ("linear", "poisson")
    problem = single.Curve(
        model, given["jac"], data.Data(xdata, ydata, sigma, None), named.names,
        bool(absolute_sigma) or loss == "poisson", loss,
        losses.check_scale(f_scale) if is_robust else None,
        stack.bounds(bounds) if stack else bounds, maxiter, given["maxfev"], given["slack"],
        steps, Options(history=history, callback=callback, progress=progress), jit,
        parameters.read_constraints(constraints),
    )  # fmt: skip
    batching = Batching(None, lanes, mesh, checkpoint)
    fitting = task.prepare(problem, named.start, batching, nan_policy, check_finite)
    if fitting.axes.y is None and isinstance(p0, Mapping) and named.start.ndim > 1:
        raise ValueError(
            "p0 gives a parameter several values, but ydata is one fit. Each parameter is one "
            "number: fit a vector with least_squares. For many starts, pass p0 with a row for each."
        )
    fit = _fit(fitting, named, stack)
    if displays:
        print(fit)
    return _full_output(fitting.problem, fit) if full_output else fit


def _fit(fitting: Fitting, named: parameters.Parameters, stack: stacks.Stack | None) -> CurveFit:
    starts, y = named.start, fitting.problem.data.y
    if fitting.axes.y is not None:
        if starts.ndim == 2 and len(starts) != len(y):
            raise ValueError(
                f"p0 has {len(starts)} rows, but ydata has {len(y)}. Give one row for each fit, "
                "or one list of values for them all."
            )
        starts = tree.library(starts).broadcast_to(starts, (len(y), len(named.names)))
    elif named.shared:
        raise ValueError("shared is for a batch. Pass ydata with a row for each fit, or drop it.")
    if named.shared and fitting.problem.constraints:
        raise ValueError(
            "constraints cannot be combined with shared. Write the joint residuals for "
            "least_squares, which takes them."
        )
    if starts.ndim == 1:
        fitting.batching.refuse("Pass ydata with a row for each fit")
    bounds = parameters.with_fixed(fitting.problem.bounds, named._replace(start=starts))
    fitting = fitting.changed(bounds=bounds)
    _check_count(fitting, named)
    if starts.ndim > 1 and (fitting := fitting.as_written(starts)).widens:
        starts = np.asarray(starts, float)
    with fitting.precision():
        if named.shared:
            fit = joint.fit(fitting, starts, named.given, named.flags(named.shared))
        elif named.given.all():
            fit = fitting.solve(starts)
        elif fitting.problem.constraints:
            fit = _constrained_search(fitting, starts, named.given)
        else:
            fit = start.fit(fitting, starts, named.given)
    fit = jax.device_get(fit) if fitting.widens else fit
    fit = dataclasses.replace(
        fit, fixed=named.fixed, shared=named.shared, loss=fitting.problem.loss
    )
    return (stack.restore(fit) if stack else fit)._with_source(fitting.detached())


def _constrained_search(fitting: Fitting, starts: Any, given: np.ndarray) -> CurveFit:
    """The search knows only bounds, so the fit goes on from the best that it finds within those."""
    free = fitting.changed(constraints=(), options=Options())
    free = free._replace(batching=fitting.batching._replace(checkpoint=None))
    first = start.fit(free, starts, given)
    fit = fitting.solve(jax.lax.stop_gradient(first.x) if free.is_traced(first.x) else first.x)
    return dataclasses.replace(fit, nfev=fit.nfev + first.nfev, searched=True)


def _check_count(fitting: Fitting, named: parameters.Parameters) -> None:
    """Refuse more parameters than points. Bounds, constraints or other rows may pin some down."""
    points = math.prod(fitting.problem.data.y.shape[fitting.axes.y is not None :])
    is_free = fitting.problem.bounds is None and not (named.shared or fitting.problem.constraints)
    if is_free and points < len(named.names):
        raise ValueError(
            f"The model has {len(named.names)} parameters, but a fit has only {points} points. "
            "Fix some with fixed=, or use least_squares for any one of the many exact fits."
        )


def _full_output(problem: single.Curve, fit: CurveFit) -> Any:
    """SciPy's five values. Its last is 1 to 4 for a success."""
    if np.ndim(fit.status) or not xla.is_outermost():
        raise ValueError("full_output is for a plain call of one fit. Read the result's fields.")
    given = problem.data.on_host()
    predicted = np.asarray(problem.model(given.x, *np.asarray(fit.x, float)))
    details = {"nfev": int(fit.nfev), "fvec": given.weigh(predicted - given.y).ravel()}
    return *fit, details, fit.message, 1 if fit.success else 5
