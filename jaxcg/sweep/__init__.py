"""Many solves at once, and what they found."""
