"""The branch-and-bound search. It knows backends only as a `NodeSolver`."""
