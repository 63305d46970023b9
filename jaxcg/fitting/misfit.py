"""A model and its data as residuals, and the algorithm that makes a `CurveFit` of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import tree
from jaxcg.backend import host
from jaxcg.fitting import losses
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.limits import Slack
from jaxcg.linalg.factor import reciprocal
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.contract import End
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.least_squares.algorithm import Fitter, compressed
from jaxcg.solvers.least_squares.direct import Direct
from jaxcg.solvers.least_squares.linear_model import Traits


class Misfit(NamedTuple):
    """All that the solve reads of the model and the data. A checkpoint knows a fit by these."""

    residuals: Array
    curved: Array | None  # with any loss, residuals whose J'J is the cost's curvature
    magnitude: Array  # NaN if no point is left
    points: Array


def predict(model: Callable[..., Any], params: Any, x: Any, *_: Any) -> Any:
    """The model, with its arguments in the order of a residual function's."""
    if (predicted := model(x, *params)) is None:
        raise TypeError("The model must return a real array, but returned None.")
    is_jaxs = isinstance(predicted, jax.Array) or tree.is_traced(params)
    return predicted if is_jaxs or hasattr(predicted, "toarray") else np.asarray(predicted)


def of_values(loss: str, f_scale: Any, predicted: Any, *arrays: Any) -> Misfit:
    """The misfit of what a model returned to the `arrays` of a `Data`."""
    given = Data(*arrays)
    if jnp.iscomplexobj(predicted := jnp.asarray(predicted)):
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


@dataclasses.dataclass(frozen=True)
class CurveFitting(Fitter):
    """Least squares of a `Misfit`, and then the covariance."""

    names: tuple[str, ...] = ()
    absolute_sigma: bool = False
    slack: Slack | None = None

    def is_direct(self, size: int, count: int) -> bool:
        return True

    def magnitude(self, problem: Problem) -> Any:
        return _at_start(problem).magnitude

    def wants_spread(self, problem: Problem) -> bool:
        return _at_start(problem).curved is None

    def conclude(self, problem: Problem, end: End) -> End:
        """Its own part gains the number of points, and with a loss the covariance of that."""
        first, own, n, xp = _at_start(problem), end.own, len(end.x), tree.library(end.x)
        if first.curved is not None:
            oracle = problem.oracles[0].of_part("curved")
            operands = end.x, problem.limits.bounds, xp.asarray(oracle.live, end.x.dtype)
            if xp is np:
                spread = _compiled_spread(oracle.jacobian_eps)(*operands, compressed(oracle, end.x))
            else:
                spread = _spread(oracle.eps, *operands, oracle.jacobian(end.x))
            own = own._replace(spread=spread)
        (stderr, correlation, undetermined), rank = own.spread
        is_void = first.points == 0
        spread = covariance.Spread(stderr[:n], correlation[:n, :n], undetermined[:n] & ~is_void)
        return end._replace(
            fun=xp.where(is_void, math.nan, end.fun),
            status=xp.where(is_void, np.int32(Status.NON_FINITE_START), end.status),
            own=own._replace(spread=(spread, xp.asarray(first.points - rank, np.int32))),
        )

    def report(self, problem: Problem, end: End) -> CurveFit:
        (spread, dof), norm, xp = end.own.spread, end.own.residual_norm, tree.library(end.x)
        if not self.absolute_sigma:
            noise = norm / xp.sqrt(xp.maximum(dof, 1).astype(norm.dtype))
            with np.errstate(all="ignore"):
                spread = spread._replace(stderr=xp.where(dof > 0, spread.stderr * noise, math.inf))
        known, active = end.status == int(Status.CONVERGED), problem.active(end.x)
        stderr, pcov = spread.flagged(known if active is None else known & (active == 0))
        return CurveFit(
            problem.space.unpack(end.x), end.fun, end.status, end.nit, end.nfev, active, pcov,
            stderr, spread.undetermined, dof, self.names, self.absolute_sigma, history=end.history,
        )  # fmt: skip


def _at_start(problem: Problem) -> Misfit:
    return problem.oracles[0].returned(problem.start)  # type: ignore[no-any-return]


def _spread(eps: float, x: Array, box: Any, points: Array, reading: Any) -> Any:
    model = Direct(Traits(eps, points, jnp.zeros_like(points)), box)
    return covariance.of_fit(model, model.at(x, reading))


@functools.cache
def _compiled_spread(eps: float) -> Callable[..., Any]:
    stepped = host.Stepped(lambda operands: _spread(eps, *operands))

    def spread(*operands: Any) -> Any:
        with jax.enable_x64(operands[0].dtype == np.float64):
            return stepped.on(operands)(operands)

    return spread
