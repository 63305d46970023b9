"""The papers' three applications, each usable on your own input."""

from jaxcg.applications import heat, regression, robot, tables

__all__ = ["heat", "regression", "robot", "tables"]
