"""Recognise the parts of a model, and refuse those that have no exact form in palm."""

import inspect
import sys
from typing import Any

from palm._base.errors import InputError


def refusal(part: str, cure: str) -> InputError:
    """The error for a part of a model that has no exact form in palm."""
    return InputError(f"palm cannot represent {part}. {cure}")


def unfitted(source: Any) -> InputError:
    """The error for a model that was never trained."""
    return InputError(f"This {type(source).__name__} is not fitted. Train it on data first.")


def behaves_as(part: Any, classes: type | tuple[type, ...], *methods: str, cure: str = "") -> bool:
    """Whether `part` is one of `classes`. Refuses one that has replaced any of `methods`.

    An override may act only where no probe lands, so comparing predictions is not enough.
    """
    candidates = classes if isinstance(classes, tuple) else (classes,)
    base = next((item for item in type(part).__mro__ if item in candidates), None)
    if base is None:
        return False
    for method in methods:
        own, inherited = (inspect.getattr_static(item, method, None) for item in (part, base))
        if own is not inherited:
            raise refusal(
                f"this {type(part).__name__}, which overrides {base.__name__}.{method}",
                cure or f"Use a plain {base.__name__}.",
            )
    return True


def loaded(module: str, name: str) -> type:
    """A class of another library. If that is not imported, nothing can be one of them."""
    found: type = getattr(sys.modules.get(module), name, _Absent)
    return found


class _Absent:
    """Has no instances."""


def chosen_output(output: int | None, count: int) -> int:
    """The index of the output to convert, out of `count`."""
    if (output is None and count > 1) or (output or 0) >= count:
        raise InputError(
            f"The model has {count} output{'s' * (count > 1)}. Choose one with "
            f"palm.from_model(model, output=i), where i is from 0 to {count - 1}."
        )
    return output or 0
