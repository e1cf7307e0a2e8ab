"""Closed-form bounds on one kernel sum, box by box."""
