"""Open the file that a command is given: a table, a saved model or a pickle."""

import shlex
import zipfile
from pathlib import Path
from typing import Literal

import click

import palm
from palm._base.errors import InputError
from palm._cli.constraints import parse_constraint
from palm._cli.flags import PickleFlags, TableFlags
from palm._cli.ranges import split_names
from palm._fitting.fit import Fitted, fit_and_validate
from palm._fitting.insight import better_as_logs
from palm._fitting.second_outcomes import second_outcomes
from palm._model.mean import PosteriorMean
from palm._tables.dataset import Dataset, select
from palm._tables.files import read_grid
from palm._tables.layout import lay_out
from palm._tables.text import listing, note, quote

_PICKLE_SUFFIXES = {".pkl", ".pickle", ".joblib", ".pt", ".pth"}
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def kind_of(path: Path) -> Literal["table", "model", "pickle"]:
    """What a file holds, by its ending or else its first bytes. A pipe holds a table."""
    suffix = path.suffix.lower()
    if path.is_dir() or suffix == ".npz":
        return "model"
    if suffix in _PICKLE_SUFFIXES:
        return "pickle"
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(256)
        if start.startswith(_PICKLE_STARTS):
            return "pickle"
        if start.startswith(b"PK") and b".npy" in start:
            return "model"
    return "table"


def read_dataset(path: Path, flags: TableFlags, limits: tuple[str, ...] = ()) -> Dataset:
    """The columns that the flags choose. Every column named in `limits` is an outcome."""
    with click.open_file(path, "rb") as file:
        grid = read_grid(file, encoding=flags.encoding, sheet=flags.sheet)
    table = lay_out(grid, flags.header_row)
    names = list(table.columns)

    def columns(texts: tuple[str, ...]) -> list[str]:
        return [table.find(typed) for typed in split_names(texts, names)]

    relations = [relation for text in limits for relation in parse_constraint(text, names)]
    data = select(
        table,
        target=None if flags.target is None else table.find(flags.target),
        outcomes=[name for relation in relations for name in relation.names],
        inputs=columns(flags.inputs),
        ignore=columns(flags.ignore),
        categorical=columns(flags.categorical),
        log=columns(flags.log),
        decimal={"point": ".", "comma": ",", None: None}[flags.decimal],
    )
    for name, evidence in {} if flags.inputs else second_outcomes(data).items():
        note(
            f"Column {quote(name)} is taken as a setting, but looks like a second outcome: it "
            f"{evidence}. If it was measured, leave it out with --ignore, or give it a --limit. "
            "If it was set, name it in --inputs."
        )
    return data


def fit_outcome(data: Dataset, name: str, flags: TableFlags, *, quiet: bool) -> Fitted:
    """A model of one outcome."""
    fitted = fit_and_validate(
        data.X,
        data.outcomes[name],
        kernel=flags.kernel or "matern52",
        log=[item for item in data.logged if item in data.names],
        log_target=name in data.logged,
        seed=flags.seed or 0,
        feature_names=data.names,
        target_name=name,
        progress=False if quiet else None,
    )
    if better := better_as_logs(fitted.model):
        flag = shlex.quote(",".join([*data.logged, *better]))
        note(f"On a log scale for {listing(better)}, {quote(name)} fits better. Try --log {flag}.")
    return fitted


def load_pickle(path: Path, flags: PickleFlags) -> PosteriorMean:
    """Convert a model that pickle, joblib or `torch.save` wrote."""
    if not flags.trust:
        raise InputError(
            f"{path} is a pickle, and loading one runs whatever code it holds. "
            "If you trust its author, add --trust-pickle."
        )
    try:
        if zipfile.is_zipfile(path):
            import torch

            trained = torch.load(path, map_location="cpu", weights_only=False)
        else:
            import joblib

            trained = joblib.load(path)
    except Exception as error:  # it is the pickle's own code that fails
        raise InputError(
            f"Cannot load {path} ({type(error).__name__}: {error}). Install the libraries that "
            "wrote it, or save it where they are with palm.from_model(model).save(path)."
        ) from None
    model = palm.from_model(trained, output=flags.model_output)
    if not isinstance(model, PosteriorMean):
        raise InputError(f"{path} holds an expression and not a model. Optimise it from Python.")
    return model
