"""The iteration, written once. `minimize`, `multistart` and the adapters are drivers around it."""
