"""`palm check`: the checker of certificates, which also runs by itself."""

import sys

import click

from palm._api.certificates import require_flint


@click.command()
@click.argument("file", metavar="PROOF.npz")
def check(file: str) -> None:
    """Check a certificate, and say in words what it claims.

    The exit status is 0 if the claim is proved, 1 if it is not, and 2 if the file cannot be read.
    Where palm is not installed, `python checker.py PROOF.npz` does the same.
    """
    require_flint()
    from palm import checker

    sys.exit(checker.main([file]))
