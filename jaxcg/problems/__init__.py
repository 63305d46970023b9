"""Benchmark functions, and the suites of the three papers and of CUTEst."""

from jaxcg.problems import (  # noqa: F401  (importing them registers their functions)
    blocks,
    chains,
    dixmaan,
    least_squares,
    penalty,
    planar,
    separable,
    sparse,
)
from jaxcg.problems.problem import Problem, get, names
from jaxcg.problems.suites import Suite, suite
from jaxcg.problems.tables import Published

__all__ = ["Problem", "Published", "Suite", "get", "names", "suite"]
