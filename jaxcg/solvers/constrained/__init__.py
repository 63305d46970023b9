"""Minimisation under general constraints."""
