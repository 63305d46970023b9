"""`minimize`, and the same iteration for a loop of your own."""
