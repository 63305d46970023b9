"""A model and its data as residuals, and the end of their solve as a `CurveFit`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.fitting import losses, whole
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options, fill_limits
from jaxcg.inputs.space import Space
from jaxcg.linalg.factor import reciprocal
from jaxcg.oracle.residuals import Residuals
from jaxcg.results.status import Status
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.marquardt import Found, Slack


class Misfit(NamedTuple):
    """All that the solve reads of the model and the data. A checkpoint knows a fit by these."""

    residuals: Array
    curved: Array | None  # with any loss, residuals whose J'J is the cost's curvature
    magnitude: Array  # NaN if no point is left
    points: Array


def predict(model: Callable[..., Any], params: Any, x: Any) -> Any:
    """The model, with its arguments in the order of a residual function's."""
    return model(x, *params)


def of_model(
    predicts: Callable[..., Any], loss: str, f_scale: Any, params: Array, *arrays: Any
) -> Misfit:
    """The misfit of ``predicts(params, x)`` to the `arrays` of a `Data`."""
    return of_values(loss, f_scale, predicts(params, arrays[0]), Data(*arrays))


def of_values(loss: str, f_scale: Any, predicted: Any, given: Data) -> Misfit:
    """The misfit of what a model returned."""
    if predicted is None or jnp.iscomplexobj(predicted := jnp.asarray(predicted)):
        raise TypeError("The model must return a real array, unless ydata is complex too.")
    if predicted.shape not in (given.y.shape, ()):
        raise ValueError(
            f"The model returns shape {predicted.shape}, but the ydata of a fit has shape "
            f"{given.y.shape}. Check that xdata and ydata hold the same points."
        )
    points = jnp.sum(~jnp.isnan(given.y), dtype=jnp.int32)
    plain, size = given.weigh(predicted - given.y), given.weigh(given.y)
    residuals, curved = plain, None
    if loss == "poisson":
        present = ~jnp.isnan(given.y)
        mean, counts = (jnp.where(present, a, 1) for a in jnp.broadcast_arrays(predicted, given.y))
        residuals = losses.deviance_residuals(mean, counts, jnp, losses.LIFT)
        # These give Fisher's information.
        curved, size = lax.stop_gradient(reciprocal(jnp.sqrt(mean))) * plain, jnp.sqrt(size)
    elif loss != "linear":
        weights = lax.stop_gradient(jnp.sqrt(losses.curvature(loss, plain, f_scale)))
        residuals, curved = losses.soften(loss, plain, f_scale), weights * plain
        size = weights * size
    magnitude = jnp.where(points == 0, jnp.nan, jnp.sum(jnp.abs(size)) / math.sqrt(size.size))
    return Misfit(residuals, curved, magnitude, points)


def solve_whole(
    fun: Any,
    options: Options,
    p0: Array,
    args: tuple[Any, ...],
    limits: Limits,
    lanes: Any,
    names: tuple[str, ...],
    absolute_sigma: bool,
    slack: Slack | None = None,
) -> CurveFit:
    """One fit as one program, for a `fun` that returns a `Misfit`: a `call.Driver`."""
    first = lax.stop_gradient(fun(p0, *args))
    robust = first.curved is not None
    void = jnp.where(first.points == 0, jnp.nan, 0)
    found = whole.solve(
        lambda p: fun(p, *args).residuals + void, p0, limits, "direct",
        lanes=lanes, progress=options.progress, slack=slack,
        magnitude=first.magnitude, with_spread=not robust,
    )  # fmt: skip
    if robust:
        space = Space.flat(found.x)
        x = lax.stop_gradient(space.pack(found.x))
        curved = Residuals.of(lambda p: fun(p, *lax.stop_gradient(args)).curved, space, x)
        model = Direct(whole.traits_of(curved), lax.stop_gradient(fill_limits(limits, x).bounds))
        found = found._replace(spread=covariance.of_fit(model, model.at(x, curved.jacobian(x))))
    return report(found, first.points, names, absolute_sigma)


def report(found: Found, points: Any, names: tuple[str, ...], absolute_sigma: bool) -> CurveFit:
    """The fit of so many `points`. It takes NumPy's arrays or JAX's, and returns the same."""
    assert found.spread is not None
    (spread, rank), xp = found.spread, found.cost.__array_namespace__()
    dof = xp.asarray(points - rank, dtype=np.int32)
    if not absolute_sigma:
        noise = found.level / xp.sqrt(xp.maximum(dof, 1).astype(found.level.dtype))
        with np.errstate(all="ignore"):
            spread = spread._replace(stderr=xp.where(dof > 0, spread.stderr * noise, math.inf))
    known = found.status == int(Status.CONVERGED)
    stderr, pcov = spread.flagged(known if found.active is None else known & (found.active == 0))
    common = found.x, found.cost, found.status, found.nit, found.nfev, found.active
    return CurveFit(*common, pcov, stderr, spread.undetermined, dof, names, absolute_sigma)
