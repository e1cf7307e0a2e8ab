"""The kinds of value that a flag takes. Each is checked before any time is spent."""

import math
import os
from pathlib import Path
from typing import Any

import click

from palm._api.certificates import require_flint
from palm._base.errors import InputError
from palm._display.canvas import check_image_path

_SUREST = 1.0 - 1e-12

FILE = click.Path(exists=True, allow_dash=True, path_type=Path)


class NewFile(click.Path):
    """A file to write. Its folder is checked now, and not after a long run."""

    def __init__(self) -> None:
        super().__init__(dir_okay=False, writable=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        folder = os.path.dirname(os.path.realpath(value) if os.path.islink(value) else value) or "."
        if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            self.fail(f"{folder!r} is not a folder that can be written to.", param, ctx)
        try:
            os.stat(value)
        except FileNotFoundError:
            pass
        except OSError as error:  # a name that is too long, or links in a loop
            self.fail(f"{value!r} cannot be written: {error.strerror}.", param, ctx)
        return super().convert(value, param, ctx)


class PageFile(NewFile):
    """A report to write. Its ending keeps it from taking the place of a table."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        if not path.lower().endswith((".html", ".htm")):
            cure = "End its name in .html. For a PDF, print it from a browser."
            self.fail(f"{path!r} is no name for a web page. {cure}", param, ctx)
        if os.path.exists(path) and not os.path.isfile(path):
            self.fail(f"{path!r} is not an ordinary file.", param, ctx)
        return path


class PictureFile(NewFile):
    """A picture to write. That it can be drawn is checked now too."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        check_image_path(path)
        return path


class ProofPath(str):
    """A certificate's path, which remembers any older file there. A new one has a new inode."""

    def __init__(self, path: str) -> None:
        self._older = self._inode()

    def _inode(self) -> int | None:
        return os.stat(self).st_ino if os.path.exists(self) else None

    @property
    def is_written(self) -> bool:
        return self._inode() not in (None, self._older)


class ProofFile(NewFile):
    """A certificate to write. Its ending keeps it from taking the place of a table."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        if not path.lower().endswith(".npz"):
            self.fail(f"{path!r} is no name for a certificate. End it in .npz.", param, ctx)
        require_flint()
        return ProofPath(path)


def refuse_shared_files() -> None:
    """No file that the running command writes may be one that it also reads or writes."""
    ctx = click.get_current_context()
    users: dict[str, str] = {}
    for param in ctx.command.params:
        if isinstance(param.type, click.Path) and (path := ctx.params[param.name or ""]):
            own = param.opts[0] if isinstance(param.type, NewFile) else "The input"
            if (other := users.setdefault(os.path.realpath(path), own)) != own:
                raise InputError(f"{other} and {own} are both {path}. Give each its own file.")


class Amount(click.FloatRange):
    """A number that is above zero, or zero. NaN is neither."""

    name = "number"

    def __init__(self, *, or_zero: bool = True) -> None:
        super().__init__(min=0, min_open=not or_zero)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


def probability(value: str) -> float:
    """A confidence, as `0.95` or `95%`."""
    text = value.strip()
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        number = math.nan
    if 0.5 <= number <= _SUREST:
        return number
    cause = "is not a probability"
    if 0 <= number < 0.5:
        cause = "would let a limit fail more often than not"
    elif _SUREST < number <= 1:
        cause = "asks for certainty, which no model has"
    raise click.BadParameter(f"{text!r} {cause}. Give one from 0.5 to below 1: 0.95, or 95%.")
