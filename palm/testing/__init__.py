"""A conformance suite for backends, to run from your own tests."""

from palm.testing._checks import check_backend

__all__ = ["check_backend"]
