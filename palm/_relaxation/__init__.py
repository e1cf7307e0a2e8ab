"""The hybrid relaxation of a box, as plain data for any solver.

`relaxer` puts a `Surrogate` below each function of the problem, from the `envelopes` of its kernel
`terms`. `formulation` writes those out as the columns and rows of a `Program`.
"""
