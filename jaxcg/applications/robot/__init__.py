"""A planar arm that follows a path, as in section 6 of Sulaiman et al. (2022)."""

from typing import TYPE_CHECKING

from jaxcg.applications import lazy

if TYPE_CHECKING:
    from jaxcg.applications.robot.arm import joint_positions, lissajous
    from jaxcg.applications.robot.paths import read_path
    from jaxcg.applications.robot.planning import Plan, plan
    from jaxcg.applications.robot.tracking import Tracking, track
else:
    __getattr__, __dir__ = lazy.names(__name__, "paths", "arm", "tracking", "planning")

__all__ = ["Plan", "Tracking", "joint_positions", "lissajous", "plan", "read_path", "track"]
