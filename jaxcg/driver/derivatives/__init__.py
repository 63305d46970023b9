"""Derivatives through a solve."""
