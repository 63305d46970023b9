"""Many solves at once, and what they found."""

from jaxcg.sweep.minima import Minima, best_result, distinct_minima
from jaxcg.sweep.solve import multistart
from jaxcg.sweep.starts import draw_starts

__all__ = ["Minima", "best_result", "distinct_minima", "draw_starts", "multistart"]
