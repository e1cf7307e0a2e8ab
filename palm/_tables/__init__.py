"""Read tables of experiments as people really save them.

The steps are `files` (bytes to cells), `layout` (cells to named columns), `values` (a column to
numbers or labels), `bookkeeping` (which columns are no settings) and `dataset` (columns to the
arrays of a fit). Whatever a step leaves out or assumes, it reports as a `PalmWarning`. Where a file
is ambiguous, it names the row and column.
"""
