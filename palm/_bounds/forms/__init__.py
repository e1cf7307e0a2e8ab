"""Bounds on whole expressions, composed from those on their parts."""
