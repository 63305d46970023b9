"""A whole motion at once, as one large and sparse constrained problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxcg import Constraint, Result, minimize
from jaxcg.applications.robot import arm, paths, tracking
from jaxcg.inputs.bounds import check_bounds


class Plan(NamedTuple):
    """A planned motion.

    Attributes:
        angles: A row for each target, like `targets`, `times` and `clearance`.
        speeds: Of the joints, with a row for each interval between two targets.
        clearance: The distance from the obstacle's edge to the nearest link.
        max_speed: The limit of each joint.
        obstacle: Its x, y and radius.
        result: The solve's. Its ``fun`` is the effort, and its multipliers are those of the
            targets, the speeds and the obstacle.
    """

    angles: jax.Array
    speeds: jax.Array
    clearance: jax.Array
    targets: jax.Array
    times: jax.Array
    lengths: jax.Array
    max_speed: jax.Array
    obstacle: jax.Array
    result: Result

    @property
    def success(self) -> Any:
        """Whether it meets every constraint, and no motion nearby takes less effort."""
        return self.result.success


def plan(
    targets: ArrayLike | None = None,
    *,
    lengths: ArrayLike = paths.PLANNED_LENGTHS,
    max_speed: ArrayLike = paths.MAX_SPEED,
    obstacle: ArrayLike = paths.OBSTACLE,
    start: ArrayLike | None = None,
    bounds: Any = None,
    times: ArrayLike | None = None,
) -> Plan:
    """Move the tip through `targets` with the least effort: the integral of the squared speeds.

    The first guess is the motion of `track`, which looks no further than the next target. Its
    arguments mean the same here, but `start` only chooses which way the arm bends.

    Args:
        max_speed: In radians per unit of time: one for all joints, or one for each.
        obstacle: The x, y and radius of a disc that no link may enter at any of the `times`.

    Example:
        >>> from jaxcg.applications import robot
        >>> motion = robot.plan()
        >>> motion.angles.shape, bool(motion.success)
        ((200, 3), True)
    """
    guess = tracking.track(targets, lengths=lengths, start=start, bounds=bounds, times=times)
    shape = (len(guess.lengths),) if np.size(max_speed) > 1 else np.shape(max_speed)
    meaning = "one speed, or one for each link"
    limit = tracking.finite("max_speed", max_speed, shape, meaning, positive=True)
    disc = tracking.finite("obstacle", obstacle, (3,), "an x, a y and a radius")
    tracking.finite("The obstacle's radius", disc[2], (), "one number", positive=True)
    if len(guess.times) < 2:
        raise ValueError("A plan needs two targets or more.")
    steps = jnp.diff(guess.times)
    tracking.finite("The step between times", steps, (None,), "a number each", positive=True)

    def speeds(angles: jax.Array) -> jax.Array:
        return jnp.diff(angles, axis=0) / steps[:, None]

    def tips(angles: jax.Array) -> jax.Array:
        return arm.joint_positions(angles, guess.lengths)[:, -1]

    def squares(angles: jax.Array) -> jax.Array:
        return _squared_distances(arm.joint_positions(angles, guess.lengths), jnp.asarray(disc[:2]))

    result = minimize(
        lambda angles: jnp.sum(steps[:, None] * speeds(angles) ** 2),
        guess.angles,
        bounds=None if bounds is None else check_bounds(bounds, guess.lengths, name="angles"),
        constraints=[
            Constraint(tips, guess.targets, guess.targets),
            Constraint(speeds, -limit, limit),
            Constraint(squares, lower=disc[2] ** 2),
        ],
    )
    clearance = jnp.sqrt(squares(result.x).min(1)) - disc[2]
    return Plan(
        result.x, speeds(result.x), clearance, guess.targets, guess.times, guess.lengths,
        jnp.broadcast_to(limit, guess.lengths.shape), jnp.asarray(disc), result,
    )  # fmt: skip


def _squared_distances(joints: jax.Array, point: jax.Array) -> jax.Array:
    """From a point to each link."""
    links, offsets = jnp.diff(joints, axis=1), point[None, None] - joints[:, :-1]
    share = jnp.clip(jnp.sum(links * offsets, -1) / jnp.sum(links**2, -1), 0, 1)
    return jnp.sum((offsets - share[..., None] * links) ** 2, -1)
