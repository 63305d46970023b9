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
from jaxcg.fitting import losses
from jaxcg.fitting import spread as spreads
from jaxcg.fitting.data import Data
from jaxcg.fitting.results import CurveFit
from jaxcg.inputs.limits import Slack
from jaxcg.linalg.factor import reciprocal
from jaxcg.results.status import Status
from jaxcg.solvers.algorithm import Problem
from jaxcg.solvers.contract import End
from jaxcg.solvers.least_squares import covariance
from jaxcg.solvers.least_squares.algorithm import Fitter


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
    return _misfit(loss, f_scale, predicted, given._replace(x=None), math.sqrt(given.y.size))


# A plain call traces its model anew each time, and this part only once. The root of the number of
# points is an argument, so that data of many lengths can share a program.
@functools.partial(jax.jit, static_argnums=0)
def _misfit(loss: str, f_scale: Any, predicted: Array, given: Data, root: Any) -> Misfit:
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
    magnitude = jnp.where(points == 0, jnp.nan, jnp.sum(jnp.abs(size)) / root)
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

    def conclude(self, problem: Problem, end: End, normals: Any = None) -> End:
        """Its own part gains the number of points, and the covariance if the solver's is not it."""
        first, own, n, xp = _at_start(problem), end.own, len(end.x), tree.library(end.x)
        if first.curved is not None or normals is not None:
            oracle = problem.oracles[0]
            oracle = oracle if first.curved is None else oracle.of_part("curved")
            box, reading = problem.limits.bounds, oracle.jacobian(end.x)
            own = own._replace(spread=spreads.at(oracle, end.x, box, normals, reading))
        (stderr, correlation, undetermined), rank = own.spread
        is_void = first.points == 0
        spread = covariance.Spread(stderr[:n], correlation[:n, :n], undetermined[:n] & ~is_void)
        return end._replace(
            fun=xp.where(is_void, math.nan, end.fun),
            status=xp.where(is_void, np.int32(Status.NON_FINITE_START), end.status),
            own=own._replace(spread=(spread, xp.asarray(first.points - rank, np.int32))),
        )

    def report(self, problem: Problem, end: End) -> CurveFit:
        spread, dof = end.own.spread
        if not self.absolute_sigma:
            spread = spreads.with_noise(spread, end.own.residual_norm, dof)
        known, active = end.status == int(Status.CONVERGED), problem.active(end.x)
        stderr, pcov = spread.flagged(known if active is None else known & (active == 0))
        return CurveFit(
            problem.space.unpack(end.x), end.fun, end.status, end.nit, end.nfev, active, pcov,
            stderr, spread.undetermined, dof, self.names, self.absolute_sigma, history=end.history,
        )  # fmt: skip


def _at_start(problem: Problem) -> Misfit:
    return problem.oracles[0].returned(problem.start)  # type: ignore[no-any-return]
