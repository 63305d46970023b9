"""A planar arm that follows a path, as in section 6 of Sulaiman et al. (2022)."""

from jaxcg.applications.robot.arm import joint_positions
from jaxcg.applications.robot.paths import lissajous, read_path
from jaxcg.applications.robot.tracking import Tracking, track

__all__ = ["Tracking", "joint_positions", "lissajous", "read_path", "track"]
