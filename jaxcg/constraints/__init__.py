"""Minimisation under general constraints."""

from jaxcg.inputs.constraints import Constraint

__all__ = ["Constraint"]
