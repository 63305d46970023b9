"""Runs any solver in any way. `solve.py` chooses the way."""
