"""Closed-form lower bounds over boxes. docs/method.md derives each of them."""
