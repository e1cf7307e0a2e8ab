"""The `palm` command."""

from palm._cli.program import main

__all__ = ["main"]
