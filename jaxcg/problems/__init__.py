"""Benchmark functions, and the suites of the three papers and of CUTEst."""

# Importing these registers their functions.
from jaxcg.problems import least_squares, planar, separable, sparse  # noqa: F401
from jaxcg.problems.problem import Problem, get, names
from jaxcg.problems.suites import Suite, suite
from jaxcg.problems.tables import Published

__all__ = ["Problem", "Published", "Suite", "get", "names", "suite"]
