"""The flags that several commands share. Each group arrives as one frozen record."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import click

from palm._api.certificates import require_flint
from palm._base.errors import InputError
from palm._display.canvas import check_image_path
from palm._fitting.fit import DEFAULT_KERNEL
from palm._model.kernels import KERNEL_NAMES
from palm._study.space import Restrictions

_Command: TypeAlias = Callable[..., None]

_SUREST = 1.0 - 1e-12

DECIMAL_MARKS = {"point": ".", "comma": ","}
FILE = click.Path(exists=True, allow_dash=True, path_type=Path)

objective_flag = click.option(
    "--objective",
    metavar="TEXT",
    help="Optimise this in place of the target: a setting, or 'yield * flow'.",
)


def _flag(name: str, help: str, **settings: Any) -> Any:
    default = () if settings.get("multiple") else False if settings.get("is_flag") else None
    return dataclasses.field(default=default, metadata={"name": name, "help": help, **settings})


def flags(
    keyword: str, record: Any, but: Collection[str] = (), only: Collection[str] = ()
) -> Callable[[_Command], _Command]:
    """Give a command an option for each flag of `record`, or for some, and pass it the record."""

    def decorate(command: _Command) -> _Command:
        fields = [
            field
            for field in dataclasses.fields(record)
            if field.metadata and field.name not in but
        ]
        fields = [field for field in fields if field.name in only or not only]

        @functools.wraps(command)
        def gather(**arguments: Any) -> None:
            values = {field.name: arguments.pop(field.name) for field in fields}
            command(**arguments, **{keyword: record(**values)})

        for field in reversed(fields):
            settings = dict(field.metadata)
            click.option(settings.pop("name"), field.name, **settings)(gather)
        return gather

    return decorate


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


class Page(NewFile):
    """A report to write. Its ending keeps it from taking the place of a table."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        path = super().convert(value, param, ctx)
        if not path.lower().endswith((".html", ".htm")):
            cure = "End its name in .html. For a PDF, print it from a browser."
            self.fail(f"{path!r} is no name for a web page. {cure}", param, ctx)
        if os.path.exists(path) and not os.path.isfile(path):
            self.fail(f"{path!r} is not an ordinary file.", param, ctx)
        return path


class Picture(NewFile):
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


class Proof(NewFile):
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


def _probability(value: str) -> float:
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


@dataclass(frozen=True)
class TableFlags:
    """How to read and fit a table."""

    target: str | None = _flag(
        "--target", "The outcome. Default: the last column.", metavar="COLUMN"
    )
    inputs: tuple[str, ...] = _flag(
        "--inputs", "Use only these inputs.", metavar="COLUMN,...", multiple=True
    )
    ignore: tuple[str, ...] = _flag(
        "--ignore", "Leave these columns out.", metavar="COLUMN,...", multiple=True
    )
    categorical: tuple[str, ...] = _flag(
        "--categorical", "Read these columns as labels.", metavar="COLUMN,...", multiple=True
    )
    log: tuple[str, ...] = _flag(
        "--log", "Fit these inputs or outcomes on a log scale.", metavar="COLUMN,...", multiple=True
    )
    kernel: str | None = _flag(
        "--kernel",
        f"{', '.join(KERNEL_NAMES)}. Default: {DEFAULT_KERNEL}.",
        type=click.Choice(KERNEL_NAMES, case_sensitive=False),
        metavar="KERNEL",
    )
    seed: int | None = _flag(
        "--seed", "The seed of the fit's restarts. Default: 0.", type=click.IntRange(0), metavar="N"
    )
    sheet: str | None = _flag("--sheet", "The sheet of a workbook.", metavar="NAME")
    header_row: int | None = _flag(
        "--header-row", "The row of column names; 0 for none.", type=click.IntRange(0), metavar="N"
    )
    decimal: str | None = _flag(
        "--decimal", "The decimal mark, if in doubt.", type=click.Choice(list(DECIMAL_MARKS))
    )
    encoding: str | None = _flag("--encoding", "Such as cp1252, if in doubt.", metavar="NAME")
    candidates: bool | None = None  # only `suggest` has this flag


@dataclass(frozen=True)
class PickleFlags:
    """How to read another library's model."""

    trust: bool = _flag(
        "--trust-pickle", "Load a pickled model, which runs any code in it.", is_flag=True
    )
    model_output: int | None = _flag(
        "--model-output",
        "Which output of a pickled model, from 0.",
        type=click.IntRange(0),
        metavar="N",
    )


@dataclass(frozen=True)
class SpaceFlags(Restrictions):
    """Which settings are allowed."""

    bounds: tuple[str, ...] = _flag(
        "--bounds",
        "An input's range, or NAME=VALUE to fix it. Default: the range of the data.",
        metavar="NAME=LOW:HIGH ...",
        multiple=True,
    )
    integers: tuple[str, ...] = _flag(
        "--integer", "Inputs that take whole numbers.", metavar="NAME,...", multiple=True
    )
    steps: tuple[str, ...] = _flag(
        "--step",
        "An input takes only multiples of this: heat=0.5.",
        metavar="NAME=SIZE ...",
        multiple=True,
    )
    choices: tuple[str, ...] = _flag(
        "--choices",
        "The values or labels that an input may take. A bare NAME means those in the table.",
        metavar="NAME=A,B,...",
        multiple=True,
    )
    constraints: tuple[str, ...] = _flag(
        "--constraint",
        "A rule on inputs: 'a + 2*b <= 5', or 'a*b <= 40'.",
        metavar="TEXT",
        multiple=True,
    )
    at_most: tuple[str, ...] = _flag(
        "--at-most",
        "No more than N of these inputs are not zero.",
        metavar="N:NAME,...",
        multiple=True,
    )
    limits: tuple[str, ...] = _flag(
        "--limit",
        "A limit on an outcome, which gets its own model: 'impurity <= 5'.",
        metavar="TEXT",
        multiple=True,
    )
    confidence: float | None = _flag(
        "--confidence",
        "Each --limit holds with this probability, point by point: 0.95.",
        type=_probability,
        metavar="P",
    )
    near_data: bool = _flag(
        "--near-data",
        "Stay where the model knows its answer. Stops after a minute, unless given a limit.",
        is_flag=True,
    )
    no_mixture: bool = _flag(
        "--no-mixture", "Do not hold columns to the constant sum of the runs.", is_flag=True
    )
    unlink: tuple[str, ...] = _flag(
        "--unlink",
        "Set these freely, though a label fixes them in the runs.",
        metavar="NAME,...",
        multiple=True,
    )


@dataclass(frozen=True)
class RegionFlags:
    """What a guarantee over a region is about. Each command takes some of them."""

    drift: tuple[str, ...] = _flag(
        "--drift",
        "How far an input may be off: heat=2 flow=5%. Finds the best worst case.",
        metavar="NAME=SIZE ...",
        multiple=True,
    )
    around: tuple[str, ...] = _flag(
        "--around", "Settings that the window must hold.", metavar="NAME=VALUE ...", multiple=True
    )
    rises: tuple[str, ...] = _flag(
        "--rises", "Claim that the target rises with these.", metavar="NAME,...", multiple=True
    )
    falls: tuple[str, ...] = _flag(
        "--falls", "Claim that the target falls with these.", metavar="NAME,...", multiple=True
    )


@dataclass(frozen=True)
class SearchFlags:
    """How to search, and what to write."""

    backend: str | None = _flag("--backend", "One that `palm backends` lists.", metavar="NAME")
    abs_gap: float | None = _flag(
        "--abs-gap",
        "Stop at this gap. Default: 1e-4 of the objective's spread.",
        type=Amount(),
    )
    rel_gap: float | None = _flag(
        "--rel-gap", "Or at this fraction of the best value.", type=Amount()
    )
    time_limit: float | None = _flag(
        "--time-limit",
        "End the command after this long, fits included.",
        type=Amount(),
        metavar="SECONDS",
    )
    node_limit: int | None = _flag(
        "--node-limit", "Stop after this many boxes.", type=click.IntRange(1), metavar="N"
    )
    threads: int | None = _flag(
        "--threads", "Use this many threads.", type=click.IntRange(1), metavar="N"
    )
    checkpoint: str | None = _flag(
        "--checkpoint", "Save the search here, and continue from it if it exists.", type=NewFile()
    )
    certificate: ProofPath | None = _flag(  # noqa: RUF009
        "--certificate", "Write a proof for `palm check`.", type=Proof(), metavar="PROOF.npz"
    )
    scheduler: str | None = _flag("--scheduler", "Search on a Dask cluster.", metavar="ADDRESS")
    quiet: bool = _flag("--no-progress", "Show no live progress.", is_flag=True)
    json: bool = _flag("--json", "Print the result as one JSON object.", is_flag=True)
    plot: str | None = _flag("--plot", "Draw the result.", type=Picture(), metavar="OUT.png")
    report: str | None = _flag(
        "--report", "Write one page that a colleague can read.", type=Page(), metavar="OUT.html"
    )
