"""The ways to run any `contract.Solver`: `stepwise` from Python, or `whole`, alone or in a pool."""
