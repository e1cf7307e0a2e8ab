"""Bounds on a standard deviation, and on the acquisition functions built from it."""
