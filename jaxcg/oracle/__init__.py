"""A user's function as a solver reads it: traced by JAX, or run in Python."""
