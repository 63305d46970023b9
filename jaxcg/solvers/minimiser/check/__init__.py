"""The check of a minimum: a small solver that runs when the iteration stops. Begin at `rule`."""
