"""Roots of square systems of equations."""

from jaxcg.results.root import RootResult
from jaxcg.roots.solve import root

__all__ = ["RootResult", "root"]
