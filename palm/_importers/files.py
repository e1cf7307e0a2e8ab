"""Read a model from palm's own file, from plain arrays, or from a folder of three files."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from palm._base.archive import Arrays, as_archive, as_text, read_array, read_arrays, read_json
from palm._base.arrays import as_vector
from palm._base.errors import InputError
from palm._base.files import PathLike, as_path, quoted
from palm._model.ensemble import ensemble_of
from palm._model.file_format import FORMAT, VERSION, members_of, read_parts
from palm._model.mean import PosteriorMean, assemble, rebuild, record_of
from palm._model.record import exact_uncertainty


def load(path: PathLike) -> PosteriorMean | Any:  # rarely an ensemble: few callers need check
    """Read a model that `save` wrote. Nothing is unpickled, so no file can run code.

    Also reads an `.npz` of plain arrays (`X`, `alpha`, `lengthscales`, `variance`, `kernel`), and
    a folder with `X.npy`, `Y.npy` and `params.json`.
    """
    if os.path.isdir(as_path(path)):
        return _from_folder(as_path(path))
    arrays = read_arrays(path)
    if "header" not in arrays:
        with _blaming(path):
            return _from_plain_arrays(arrays)
    archive = as_archive(arrays, path, FORMAT, VERSION)
    with _blaming(path):
        if (members := members_of(archive)) is not None:
            return ensemble_of([assemble(**read_parts(member)) for member in members])
        return assemble(**read_parts(archive))


def _from_plain_arrays(arrays: Arrays) -> PosteriorMean:
    model = PosteriorMean(
        arrays["X"],
        arrays["alpha"],
        kernel=as_text(arrays["kernel"], "kernel"),
        lengthscales=arrays["lengthscales"],
        variance=arrays["variance"],  # type: ignore[arg-type]
        offset=arrays.get("offset", 0.0),  # type: ignore[arg-type]
        shape=arrays.get("shape"),  # type: ignore[arg-type]
    )
    domain = [
        as_vector(arrays.get(name, default), name, model.dimension, per="input", broadcast=True)
        for name, default in zip(("lower", "upper"), record_of(model).domain, strict=True)
    ]
    noise = arrays.get("noise")
    uncertainty = None if noise is None else exact_uncertainty(noise, len(model.alpha))
    return rebuild(model, domain=domain, uncertainty=uncertainty, y=arrays.get("y"))


def _from_folder(folder: Path) -> PosteriorMean:
    """The input of the program PALM-Mean: an RBF kernel with zero prior mean, on the unit box."""
    if not os.path.exists(folder / "params.json"):
        raise InputError(
            f"{quoted(folder)} is a folder without params.json. Give a saved model's file, "
            "or a folder that holds X.npy, Y.npy and params.json."
        )
    parameters = read_json(folder / "params.json")
    X, y = read_array(folder / "X.npy"), read_array(folder / "Y.npy")
    with _blaming(folder):
        model = PosteriorMean.from_data(
            X,
            y,
            lengthscales=parameters.pop(".kernel.lengthscales"),
            variance=parameters.pop(".kernel.variance"),
            noise=parameters.pop(".likelihood.variance"),
        )
        if parameters:  # such as a mean function's, without which this is another model
            raise InputError(f"palm does not know the parameter {next(iter(parameters))!r:.80}.")
    return rebuild(model, domain=np.outer([0.0, 1.0], np.ones(model.dimension)))


@contextlib.contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise InputError(
            f"{quoted(path)} is not a model: it lacks {error}. Write one with model.save(path)."
        ) from None
    except InputError as error:
        raise InputError(f"{quoted(path)} is not a valid model. {error}") from None
