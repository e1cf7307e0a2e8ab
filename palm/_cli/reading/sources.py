"""Tell a table from a saved model or a pickle, and load a pickle."""

import hashlib
import zipfile
from pathlib import Path
from typing import Literal

import palm
from palm._base.errors import InputError
from palm._cli.flags import PickleFlags
from palm._model.mean import PosteriorMean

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


def digests(path: Path) -> dict[str, str]:
    """The SHA-256 of a file, or of each array and JSON file in a model's folder, by name."""
    found = {}
    for own in sorted([*path.glob("*.npy"), *path.glob("*.json")]) if path.is_dir() else [path]:
        if own.is_file():
            with own.open("rb") as file:
                found[str(own)] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def load_model(path: Path) -> PosteriorMean:
    if not isinstance(model := palm.load(path), PosteriorMean):
        raise InputError(f"{path} holds an ensemble of models. Optimise it from Python.")
    return model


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
