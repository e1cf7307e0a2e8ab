"""What the search needs to prove a Pareto front, in place of one best point."""
