"""The saved-model format of docs/formats.md: between a model's parts and an archive."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from palm._algebra.categories import Category, Label
from palm._base.archive import Archive, Arrays, write_archive
from palm._base.arrays import Floats, as_count, as_floats, as_non_negative, as_number, as_positive
from palm._base.errors import InputError
from palm._base.files import PathLike
from palm._model.components import Component, Uncertainty
from palm._model.curves import CURVES, Curve
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.quality import Quality
from palm._model.record import Record

FORMAT = "palm model"
VERSION = 3

_ARRAYS = ("centres", "alpha", "origin", "slope", "domain")
_UNCERTAINTY_ARRAYS = ("noise", "trend_factor", "mixing", "trend_mixing")


def write_record(path: PathLike, record: Record) -> None:
    """Save a model, in the oldest version that can hold it."""
    is_plain = record.is_plain and not record.coded and not record.integers.any()
    has_curves = record.encoding and any(item.curve for item in record.encoding.features)
    version = 3 if has_curves else 1 if is_plain else 2
    write_archive(path, FORMAT, version, *_contents(record, version))


def write_members(path: PathLike, records: Sequence[Record]) -> None:
    """Save an ensemble: a header for each member, and its arrays under its number."""
    headers, arrays = zip(*(_contents(record, 3) for record in records), strict=True)
    numbered = {f"{i}.{name}": it for i, own in enumerate(arrays) for name, it in own.items()}
    write_archive(path, FORMAT, 3, {"members": headers}, numbered)


def members_of(archive: Archive) -> list[Archive] | None:
    """The file of each member, if this is an ensemble's."""
    if archive.version < 3 or "members" not in archive.header:
        return None
    headers = _objects(archive.header["members"], "members")
    members = {str(i): Archive(archive.version, header, {}) for i, header in enumerate(headers)}
    for key, array in archive.arrays.items():
        number, _, name = key.partition(".")
        members[number].arrays[name] = array
    return list(members.values())


def _contents(record: Record, version: int) -> tuple[dict[str, Any], Arrays]:
    parts = record.parts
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
    arrays = {name: parts[name] for name in (*_ARRAYS, "y", "curvature", "points")}
    arrays["projection"] = record.encoding and record.encoding.projection
    arrays |= {name: getattr(uncertainty, name, None) for name in _UNCERTAINTY_ARRAYS}
    lengthscales = [item.lengthscales for item in components]
    arrays["lengthscales"] = np.reshape(lengthscales, (len(components), len(parts["slope"])))
    present = {name: array for name, array in arrays.items() if array is not None}
    return header | (_header_of_version_2(record) if version >= 2 else {}), present


def _header_of_version_2(record: Record) -> dict[str, Any]:
    return {
        "features": record.encoding and list(map(_entry_of, record.encoding.features)),
        "log_outcome": record.log_outcome and record.log_outcome._asdict(),
        "categories": [
            {"input": item.columns[0], "labels": item.labels, "codes": item.codes}
            for item in record.coded
        ],
        "integers": np.flatnonzero(record.integers).tolist(),
    }


def _entry_of(feature: Feature) -> dict[str, Any]:
    entry = feature._asdict()
    if curve := entry.pop("curve"):
        entry["curve"] = {"name": curve.name, **dataclasses.asdict(curve)}
    return entry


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
    later = _parts_of_version_2(archive) if archive.version >= 2 else {}
    return {name: arrays[name] for name in _ARRAYS} | {
        **later,
        "components": components,
        "offset": header["offset"],
        "feature_names": names,
        "target_name": None if target is None else _typed(target, str, "target_name"),
        "y": arrays.get("y"),
        "quality": None if quality is None else _quality(_typed(quality, dict, "quality")),
        "uncertainty": _uncertainty(archive, rows, dimension) if "noise" in arrays else None,
    }


def _parts_of_version_2(archive: Archive) -> dict[str, Any]:
    header, arrays = archive.header, archive.arrays
    dimension = _matrix(arrays, "domain", 2, None).shape[1]
    encoding = log_outcome = None
    if header["features"] is not None:
        features = tuple(_feature(entry) for entry in _objects(header["features"], "features"))
        projection = None
        if "projection" in arrays:
            projection = _matrix(arrays, "projection", len(features), None)
        encoding = Encoding(dimension, features, projection)
    if header["log_outcome"] is not None:
        entry = _typed(header["log_outcome"], dict, "log_outcome")
        shift = as_number(entry["shift"], "The outcome's shift")
        log_outcome = LogOutcome(shift, _typed(entry["mean"], bool, "mean"))
        if log_outcome.mean and "noise" not in arrays:
            raise KeyError("noise")
    whole = {_place(item) for item in _typed(header["integers"], list, "integers")}
    if not whole <= set(range(dimension)):
        raise InputError("integers names an input that the model lacks.")
    return {
        "encoding": encoding,
        "points": None if encoding is None else arrays["points"],
        "log_outcome": log_outcome,
        "curvature": arrays.get("curvature"),
        "coded": [_category(entry) for entry in _objects(header["categories"], "categories")],
        "integers": [position in whole for position in range(dimension)],
    }


def _feature(entry: dict[str, Any]) -> Feature:
    code = None if entry["code"] is None else as_number(entry["code"], "A code")
    log, shift = _typed(entry["log"], bool, "log"), as_number(entry["shift"], "A shift")
    curve = _curve(_typed(entry["curve"], dict, "A curve")) if "curve" in entry else None
    return Feature(_place(entry["input"]), log, shift, code, curve)


def _curve(entry: dict[str, Any]) -> Curve:
    if (kind := CURVES.get(_typed(entry["name"], str, "A curve's name"))) is None:
        raise InputError(f"A curve must be one of {', '.join(CURVES)}.")
    return kind(*(as_number(entry[item.name], item.name) for item in dataclasses.fields(kind)))


def _category(entry: dict[str, Any]) -> Category:
    codes = tuple(as_number(code, "A code") for code in _typed(entry["codes"], list, "codes"))
    labels: tuple[Label, ...] = tuple(_typed(entry["labels"], list, "labels"))
    if labels != codes and not all(isinstance(label, str) for label in labels):
        raise InputError("A category's labels must be text, or else its codes.")
    return Category(None, labels, (_place(entry["input"]),), codes)


def _place(value: Any) -> int:
    return as_count(value, "An input's position", least=0)


def _objects(value: Any, name: str) -> list[dict[str, Any]]:
    return [_typed(entry, dict, f"each of {name}") for entry in _typed(value, list, name)]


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
    coverage = fields.get("coverage")  # earlier releases wrote neither this nor the widening
    return Quality(
        as_number(fields["loo_r2"], "loo_r2"),
        as_non_negative(fields["loo_rmse"], "loo_rmse"),
        as_count(fields["rows"], "rows"),
        as_count(fields["distinct_rows"], "distinct_rows"),
        None if coverage is None else as_non_negative(coverage, "coverage"),
        as_positive(fields.get("widening", 1.0), "widening"),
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
