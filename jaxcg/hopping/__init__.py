"""The search for a global minimum: walkers that hop from basin to basin."""
