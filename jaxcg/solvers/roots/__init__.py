"""Roots of square systems of equations."""
