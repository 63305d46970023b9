"""From readings back to the Biot number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcg import Bounds, Method, Result, minimize
from jaxcg.applications.heat import slab
from jaxcg.applications.heat.sensors import BIOT_SHAPE, NOISE, READINGS_SHAPE
from jaxcg.directions.products import Rule
from jaxcg.linesearch import LineSearch

DISCREPANCY = 1.05  # stop at this multiple of the noise; the margin covers the grid's own error
SCORED = slice(1, 21)  # 0.005 <= tau <= 0.1; later values hardly affect any reading


class Estimate(NamedTuple):
    """An estimate of the Biot number.

    Attributes:
        biot: Shape (26, 9, 5), for `TIMES`, `SENSOR_X` and `SENSOR_Y`.
        residual: The model's temperatures less the readings.
        rms_residual: Its root mean square.
        target: The root mean square at which the solve was to stop.
        success: Whether it got there.
        result: The solve, with its history.
    """

    biot: jax.Array
    residual: jax.Array
    rms_residual: jax.Array
    target: jax.Array
    success: jax.Array
    result: Result


@jax.jit
def _misfit(biot: jax.Array, readings: jax.Array) -> tuple[jax.Array, jax.Array]:
    residual = slab.simulate(biot) - readings
    return 0.5 * jnp.sum(residual**2), residual


def estimate(
    readings: ArrayLike,
    *,
    noise: float = NOISE,
    nonnegative: bool = False,
    method: str | Rule | Method = "ttumw",
    line_search: LineSearch | None = None,
    maxiter: int = 200,
) -> Estimate:
    """Estimate the 1,170 values of the Biot number from the sensors' readings.

    The solve starts from Bi = 1 and stops as soon as the residual is as small as the noise (the
    discrepancy principle). That stop is the only regularisation: going on would fit the noise.

    Args:
        readings: Shape (25, 9, 5), for ``TIMES[1:]``, `SENSOR_X` and `SENSOR_Y`. The slab starts
            at 1 and the coolant is at 0.
        noise: The standard deviation of a reading's error.
        nonnegative: Keep the Biot number at 0 or above, as it is in nature.
        method: As for `jaxcg.minimize`.
        line_search: As for `jaxcg.minimize`.
        maxiter: The limit on iterations.

    Example:
        >>> from jaxcg.applications import heat
        >>> readings, truth = heat.experiment("A", seed=0)
        >>> found = heat.estimate(readings, noise=0.005)
        >>> bool(found.success), bool(heat.relative_error(found.biot, truth) < 0.1)
        (True, True)
    """
    readings = jnp.asarray(readings, dtype=float)
    if readings.shape != READINGS_SHAPE:
        raise ValueError(
            f"readings must have shape {READINGS_SHAPE}, for the times, X and Y of the "
            f"sensors, not {readings.shape}."
        )
    if not isinstance(readings, jax.core.Tracer) and not np.isfinite(np.asarray(readings)).all():
        index = np.argwhere(~np.isfinite(np.asarray(readings)))[0].tolist()
        raise ValueError(f"readings{index} is not finite. Fill it in from its neighbours.")
    if not isinstance(noise, jax.core.Tracer) and not 0 < noise < np.inf:
        raise ValueError(f"noise must be positive, not {noise}: it tells the solve when to stop.")
    target = jnp.asarray(DISCREPANCY * noise)
    ftarget = 0.5 * readings.size * target**2
    result = minimize(
        _misfit,
        jnp.ones(BIOT_SHAPE),
        (readings,),
        bounds=Bounds(lower=0.0) if nonnegative else None,
        method=method,
        line_search=line_search,
        has_aux=True,
        ftarget=ftarget,
        gtol=0.0,
        maxiter=maxiter,
        history=maxiter,
    )
    rms = jnp.sqrt(2 * result.fun / readings.size)
    return Estimate(result.x, result.aux, rms, target, result.fun <= ftarget, result)


def relative_error(biot: ArrayLike, truth: ArrayLike) -> jax.Array:
    """Return the relative 2-norm error over 0.005 <= tau <= 0.1, where the readings tell Bi."""
    biot, truth = jnp.asarray(biot)[SCORED], jnp.asarray(truth)[SCORED]
    return jnp.sqrt(jnp.sum((biot - truth) ** 2) / jnp.sum(truth**2))
