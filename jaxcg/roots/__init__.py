"""Roots of square systems of equations."""

from jaxcg.roots.result import RootResult
from jaxcg.roots.solve import root

__all__ = ["RootResult", "root"]
