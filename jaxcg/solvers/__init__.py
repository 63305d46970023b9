"""One folder for each solver. None knows who evaluates its function, or how its loop runs."""
