"""The search for a global minimum: walkers that hop from basin to basin."""

from jaxcg.hopping.result import GlobalResult
from jaxcg.hopping.solve import global_minimize

__all__ = ["GlobalResult", "global_minimize"]
