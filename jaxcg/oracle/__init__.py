"""A user's function as a solver reads it.

`function.py` says what an oracle answers. `objective.py` and `residuals.py` answer inside a trace,
`compiled.py` from Python by a small program, and `python.py` for code that JAX cannot trace.
"""
