"""Bounds that need no small box: a kernel sum is a quadratic form, below its top eigenvalue.

From `tuning` down, all is written for a maximum. docs/method.md has the derivations.
"""
