"""The arguments of a call, checked: variables, bounds, constraints, limits and options."""
