"""Following a path as one `lax.scan` of warm-started solves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import Method, minimize
from jaxcg.applications.robot import arm
from jaxcg.directions.products import Rule
from jaxcg.driver.task import checked_limits, compiled
from jaxcg.inputs.limits import Limits
from jaxcg.inputs.options import Options
from jaxcg.linesearch import LineSearch
from jaxcg.oracle.capture import Call, capture

TOLERANCE = 1e-5  # what the paper's gradient norm of 1e-6 amounts to on its path
ROUNDING = 20  # the tolerance is at least this many roundings of the arm's length
AIM = 0.25  # each solve aims at this share of the tolerance
LEAST_LEVERAGE = 1e-4  # gradient over distance, below which the arm can come no closer
BEND = 0.05  # radians; a pose this near to straight or folded flat is bent before a solve


class Tracking(NamedTuple):
    """How an arm followed a path. All fields but `lengths` have one row for each target.

    Attributes:
        angles: The joint angles, in radians from the link before. They do not jump by full turns.
        positions: Where the tip went.
        targets: Where it was to go.
        times: When.
        error: The distance between the two.
        reachable: Whether any pose, joint limits aside, comes within the tolerance of the target.
        tracked: Whether this pose does. Judge by this, not by a solve's status: for a target out
            of reach, the solve converges to the nearest pose.
        nit: The iterations of each solve.
        nfev: Its evaluations.
        lengths: The lengths of the links.
    """

    angles: jax.Array
    positions: jax.Array
    targets: jax.Array
    times: jax.Array
    error: jax.Array
    reachable: jax.Array
    tracked: jax.Array
    nit: jax.Array
    nfev: jax.Array
    lengths: jax.Array

    @property
    def success(self) -> jax.Array:
        """Whether every target was tracked."""
        return jnp.all(self.tracked, axis=-1)


def track(
    targets: ArrayLike | None = None,
    *,
    lengths: ArrayLike = (1.0, 1.0),
    start: ArrayLike | None = None,
    bounds: Any = None,
    times: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    method: str | Rule | Method = "ttrmil+",
    line_search: LineSearch | None = None,
    maxiter: int = 10_000,
) -> Tracking:
    """Move the tip of a planar arm through `targets`, starting each solve from the last pose.

    With no arguments this is the task of Sulaiman et al. (2022). It works under `jax.jit`,
    `jax.vmap` and `jax.grad`; beyond two links the angles are not unique, and have no derivative.

    Args:
        targets: Shape (steps, 2). By default the paper's Lissajous curve.
        lengths: The lengths of any number of links.
        start: The angles before the first target. By default the first link lies along x and the
            others bend left, by pi / 3 for two links.
        bounds: Joint limits, in radians: a `jaxcg.Bounds`, or a ``(low, high)`` pair for each link.
        times: The time of each target, for reports and figures. By default 0.05 apart.
        tolerance: The distance within which a target counts as tracked. By default 1e-5, times the
            mean length of a link if that is below 1, and no less than rounding allows.
        method: As for `jaxcg.minimize`.
        line_search: As for `jaxcg.minimize`.
        maxiter: The limit on iterations for each target.

    Example:
        >>> from jaxcg.applications import robot
        >>> tracking = robot.track()
        >>> tracking.angles.shape, bool(tracking.success)
        ((200, 2), True)
    """
    lengths = finite("lengths", lengths, (None,), "one length for each link", positive=True)
    links = len(lengths)
    if times is not None:
        times = finite("times", times, (None,), "one time for each target")
    if targets is not None:
        targets = finite("targets", targets, (None, 2), "a row (x, y) for each target")
    if times is not None and targets is not None and len(times) != len(targets):
        raise ValueError(f"There are {len(targets)} targets and {len(times)} times. Give one each.")
    if start is not None:
        start = finite("start", start, (links,), f"one angle for each of the {links} links")
    if tolerance is not None:
        tolerance = finite("tolerance", tolerance, (), "one distance", positive=True)
    limits = checked_limits(Limits(maxiter=maxiter, bounds=bounds), lengths, name="angles")
    call = capture((), Options(method, line_search), lengths, ())
    given = (targets, lengths, start, times, tolerance)
    tracking: Tracking = compiled(_track, call)(given, call.args, limits)
    return tracking


def _track(call: Call, given: Any, limits: Limits) -> Tracking:
    options = call.bound_options()
    targets, lengths, start, times, tolerance = given
    targets = arm.lissajous(times) if targets is None else targets
    if start is None:
        start = jnp.full_like(lengths, 2 * jnp.pi / (3 * len(lengths))).at[0].set(0)
    # In units of the mean link, the solves are the same for millimetres as for metres.
    unit = jax.lax.stop_gradient(jnp.mean(lengths))
    inner, outer = arm.reach(jax.lax.stop_gradient(lengths))
    if tolerance is None:
        floor = ROUNDING * jnp.finfo(lengths.dtype).eps * outer
        tolerance = jnp.maximum(TOLERANCE * jnp.minimum(unit, 1), floor)
    aim = AIM * tolerance / unit
    side = jnp.where(jnp.sin(start) < 0, -1, 1)
    if limits.bounds is not None:  # a joint that can bend only one way
        lower, upper = limits.bounds
        side = jnp.where(
            (upper <= 0) & (lower >= -jnp.pi),
            -1,
            jnp.where((lower >= 0) & (upper <= jnp.pi), 1, side),
        )

    def follow(pose: jax.Array, target: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        result = minimize(
            arm.miss,
            _bent(pose, side),
            (lengths / unit, target / unit),
            bounds=limits.bounds,
            method=options.method,
            line_search=options.line_search,
            ftarget=0.5 * aim**2,
            gtol=LEAST_LEVERAGE * aim,
            maxiter=limits.maxiter,
        )
        angles = result.x - 2 * jnp.pi * jnp.round((result.x - pose) / (2 * jnp.pi))
        if limits.bounds is not None:  # a full turn could pass a limit
            lower, upper = limits.bounds
            angles = jnp.where((lower <= angles) & (angles <= upper), angles, result.x)
        return angles, (angles, result.nit, result.nfev)

    _, steps = jax.lax.scan(follow, start, targets)
    angles, nit, nfev = steps
    positions = arm.joint_positions(angles, lengths)[:, -1]
    error = jnp.hypot(*(positions - targets).T)
    radius = jnp.hypot(*targets.T)
    return Tracking(
        angles=angles,
        positions=positions,
        targets=targets,
        times=arm.even_times(len(targets)) if times is None else times,
        error=error,
        reachable=(inner - tolerance <= radius) & (radius <= outer + tolerance),
        tracked=error <= tolerance,
        nit=nit,
        nfev=nfev,
        lengths=lengths,
    )


def _bent(pose: jax.Array, side: jax.Array) -> jax.Array:
    """Bend an arm whose links are in line, towards the `side` on which each joint started.

    In line, as it is after a target out of reach, the gradient vanishes for any target on that
    line, and the elbow could come out on either side.
    """
    if len(pose) == 1:  # no elbow, and no gradient if the target is straight behind
        return pose + BEND
    in_line = jnp.all(jnp.abs(jnp.sin(pose[1:])) < BEND)
    straight = jnp.pi * jnp.round(pose / jnp.pi)
    bent = jnp.where(jnp.arange(len(pose)) > 0, straight + BEND * side * jnp.cos(straight), pose)
    return jnp.where(in_line, bent, pose)


def finite(
    name: str,
    value: ArrayLike,
    shape: tuple[int | None, ...],
    meaning: str,
    *,
    positive: bool = False,
) -> np.ndarray | jax.Array:
    """Return `value` as an array of floats, checking its entries unless they are traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = (jnp if traced else np).asarray(value, dtype=jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, with {meaning}.") from error
    fits = array.ndim == len(shape) and all(
        size == wanted or (wanted is None and size > 0)
        for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        hint = " For many arms or paths, use jax.vmap." if array.ndim > len(shape) else ""
        raise ValueError(f"{name} must have {meaning}, but has shape {array.shape}.{hint}")
    if not traced:
        good = np.isfinite(array) & ((array > 0) | (not positive))
        if not good.all():
            index = tuple(np.argwhere(~good)[0].tolist())
            raise ValueError(
                f"{name}{list(index) or ''} is {array[index]}, but must be "
                f"{'positive and ' if positive else ''}finite."
            )
    return array
