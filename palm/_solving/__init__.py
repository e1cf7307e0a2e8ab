"""One solve, from start to result."""
