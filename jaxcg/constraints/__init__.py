"""Minimisation under general constraints."""

from jaxcg.constraints.forms import Constraint

__all__ = ["Constraint"]
