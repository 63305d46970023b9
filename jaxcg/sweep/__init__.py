"""Many solves at once."""

from jaxcg.sweep.driver import multistart

__all__ = ["multistart"]
