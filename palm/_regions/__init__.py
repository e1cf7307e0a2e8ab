"""Guarantees over a region: verification, drift and operating windows, on top of the search."""
