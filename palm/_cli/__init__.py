"""The `palm` command."""

from palm._cli.commands import main

__all__ = ["main"]
