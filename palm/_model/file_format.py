"""The saved-model format of docs/formats.md: between a model's parts and an archive."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from palm._base.archive import Archive, Arrays, PathLike, write_archive
from palm._base.arrays import Floats, as_count, as_floats, as_non_negative, as_number
from palm._base.errors import InputError
from palm._model.components import Component, Uncertainty
from palm._model.quality import Quality

FORMAT = "palm model"
VERSION = 1

_ARRAYS = ("centres", "alpha", "origin", "slope", "domain")
_UNCERTAINTY_ARRAYS = ("noise", "trend_factor", "mixing", "trend_mixing")


def write_parts(path: PathLike, parts: Mapping[str, Any]) -> None:
    """Save the parts of a model."""
    components, uncertainty, quality = parts["components"], parts["uncertainty"], parts["quality"]
    header = {
        "components": [
            {"kernel": item.kernel, "variance": item.variance, "shape": item.shape}
            for item in components
        ],
        "offset": parts["offset"],
        "feature_names": parts["feature_names"],
        "target_name": parts["target_name"],
        "observation_noise": uncertainty and uncertainty.observation_noise,
        "quality": quality and dataclasses.asdict(quality),
    }
    arrays = {name: parts[name] for name in (*_ARRAYS, "y")}
    arrays |= {name: getattr(uncertainty, name, None) for name in _UNCERTAINTY_ARRAYS}
    lengthscales = [item.lengthscales for item in components]
    arrays["lengthscales"] = np.reshape(lengthscales, (len(components), len(parts["slope"])))
    present = {name: array for name, array in arrays.items() if array is not None}
    write_archive(path, FORMAT, VERSION, header, present)


def read_parts(archive: Archive) -> dict[str, Any]:
    """The parts of a saved model. A missing one is a `KeyError`."""
    header, arrays = archive.header, archive.arrays
    rows, dimension = _matrix(arrays, "centres", None, None).shape
    entries = _typed(header["components"], list, "components")
    lengthscales = _matrix(arrays, "lengthscales", len(entries), dimension, finite=False)
    components = [
        Component(
            _typed(entry, dict, "a component")["kernel"], row, entry["variance"], entry["shape"]
        )
        for entry, row in zip(entries, lengthscales, strict=True)
    ]
    names, target, quality = header["feature_names"], header["target_name"], header["quality"]
    if names is not None:
        names = [_typed(name, str, "a name") for name in _typed(names, list, "feature_names")]
    return {name: arrays[name] for name in _ARRAYS} | {
        "components": components,
        "offset": header["offset"],
        "feature_names": names,
        "target_name": None if target is None else _typed(target, str, "target_name"),
        "y": arrays.get("y"),
        "quality": None if quality is None else _quality(_typed(quality, dict, "quality")),
        "uncertainty": _uncertainty(archive, rows, dimension) if "noise" in arrays else None,
    }


def _uncertainty(archive: Archive, rows: int, dimension: int) -> Uncertainty:
    def optional(name: str, *shape: int | None) -> Floats | None:
        return _matrix(archive.arrays, name, *shape) if name in archive.arrays else None

    noise, observed = _matrix(archive.arrays, "noise", rows), archive.header["observation_noise"]
    as_non_negative(noise.min(initial=0.0), "noise")
    mixing = optional("mixing", rows, None)
    return Uncertainty(
        noise,
        None if observed is None else as_non_negative(observed, "observation_noise"),
        optional("trend_factor", 1 + dimension, None),
        mixing,
        optional("trend_mixing", 1 + dimension, 0 if mixing is None else mixing.shape[1]),
    )


def _quality(fields: dict[str, Any]) -> Quality:
    return Quality(
        as_number(fields["loo_r2"], "loo_r2"),
        as_non_negative(fields["loo_rmse"], "loo_rmse"),
        as_count(fields["rows"], "rows"),
        as_count(fields["distinct_rows"], "distinct_rows"),
    )


def _matrix(arrays: Arrays, name: str, *shape: int | None, finite: bool = True) -> Floats:
    """An array of the given shape, where `None` allows any length."""
    found = arrays[name].shape
    if len(found) != len(shape) or any(
        side not in (None, length) for side, length in zip(shape, found, strict=True)
    ):
        raise InputError(f"{name} has shape {found}, which does not fit the other arrays.")
    return as_floats(arrays[name], name, finite=finite)


def _typed(value: Any, kind: type, name: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(value).__name__}.")
    return value
