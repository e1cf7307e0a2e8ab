"""The flags of the commands, in groups. Each group arrives as one frozen record."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeAlias

import click

from palm._cli.parameters import (
    Amount,
    NewFile,
    PageFile,
    PictureFile,
    ProofFile,
    ProofPath,
    probability,
)
from palm._fitting.fit import DEFAULT_KERNEL
from palm._model.kernels import KERNEL_NAMES
from palm._study.values import Restrictions

_Command: TypeAlias = Callable[..., None]

_MOST_IN_A_BATCH = 1000
_KAPPA = 2.0

DECIMAL_MARKS = {"point": ".", "comma": ","}

objective_flag = click.option(
    "--objective",
    metavar="TEXT",
    help="Optimise this in place of the target: a setting, or 'yield * flow'.",
)


def _flag(name: str, help: str, **settings: Any) -> Any:
    default = () if settings.get("multiple") else False if settings.get("is_flag") else None
    default = settings.get("default", default)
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
        type=probability,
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
class RoundFlags:
    """What a round of experiments should achieve."""

    maximize: bool | None = _flag(
        "--maximize/--minimize", "Which way is better. Default: --minimize.", default=None
    )
    goals: tuple[str, ...] = _flag(
        "--goals",
        "Two or three outcomes, whose best trade-offs the experiments should extend.",
        metavar="COLUMN=max|min ...",
        multiple=True,
    )
    reference: tuple[str, ...] = _flag(
        "--reference",
        "With --goals, the worst outcomes that count. Default: a little beyond the front.",
        metavar="COLUMN=VALUE ...",
        multiple=True,
    )
    batch: int = _flag(
        "--batch",
        "How many experiments. Default: 1.",
        type=click.IntRange(1, _MOST_IN_A_BATCH),
        default=1,
        metavar="N",
    )
    apart: float | None = _flag(
        "--apart",
        "Differ from pending and earlier ones by this share of some range. Default: 0.05.",
        type=Amount(),
        metavar="SHARE",
    )
    repeats: bool = _flag(
        "--repeats", "Allow a finished run again, in a discrete space.", is_flag=True
    )
    candidates: bool = _flag(
        "--candidates", "Choose among the rows that have no outcome.", is_flag=True
    )
    shared: tuple[str, ...] = _flag(
        "--shared", "Inputs with one value in the whole batch.", metavar="NAME,...", multiple=True
    )
    acquisition: str | None = _flag(
        "--acquisition",
        "Confidence bound (the default), expected improvement, uncertainty, or Thompson sampling.",
        type=click.Choice(["cb", "ei", "std", "ts"]),
    )
    kappa: float | None = _flag(
        "--kappa", f"Standard deviations in the bound. Default: {_KAPPA:g}.", type=Amount()
    )
    best: float | None = _flag(
        "--best", "The value to improve on. Default: the best allowed run, as fitted.", type=float
    )

    @property
    def kind(self) -> str:
        """`acquisition`, or its default."""
        return self.acquisition or "cb"

    @property
    def deviations(self) -> float:
        """`kappa`, or its default."""
        return _KAPPA if self.kappa is None else self.kappa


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
        "--certificate", "Write a proof for `palm check`.", type=ProofFile(), metavar="PROOF.npz"
    )
    scheduler: str | None = _flag("--scheduler", "Search on a Dask cluster.", metavar="ADDRESS")
    quiet: bool = _flag("--no-progress", "Show no live progress.", is_flag=True)
    json: bool = _flag("--json", "Print the result as one JSON object.", is_flag=True)
    plot: str | None = _flag("--plot", "Draw the result.", type=PictureFile(), metavar="OUT.png")
    report: str | None = _flag(
        "--report", "Write one page that a colleague can read.", type=PageFile(), metavar="OUT.html"
    )
