"""What the solvers return, and how it prints."""
