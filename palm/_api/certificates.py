"""The argument `certificate`. Nothing behind it loads until it is given."""

from __future__ import annotations

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from palm._base.errors import InputError, how_to_install
from palm._base.files import as_path


def require_flint() -> None:
    if find_spec("flint") is None:
        raise InputError(f"Certificates need python-flint. {how_to_install('certificates')}")


def wants_certificate(path: Any, arguments: Mapping[str, Any]) -> bool:
    """Whether to write one. Raises an `InputError` if that is known to be impossible."""
    if path is None:
        return False
    if arguments.get("exclude") is not None:
        raise InputError(
            "A certificate cannot cover exclude. Rule the points out with the bounds or a "
            "constraint, or leave the certificate out."
        )
    other = arguments.get("checkpoint")
    if other is not None and as_path(other).resolve() == as_path(path).resolve():
        raise InputError("certificate and checkpoint are the same file. Give each its own.")
    require_flint()
    return True
