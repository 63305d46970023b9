"""The file in which a sweep saves its results as they come. A search has one like it."""
