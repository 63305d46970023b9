"""Nonlinear conjugate gradient solvers in JAX."""
