"""The checkpoint format of docs/formats.md: between a search's state and an archive."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palm._base.archive import Archive, read_archive, write_archive
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._base.files import PathLike, quoted
from palm._problem.domain import Domain
from palm._problem.fingerprint import digest
from palm._search.boxes import UNBOUNDED, Boxes

FORMAT = "palm checkpoint"
VERSION = 1

_BOXES = ("lower", "upper", "bounds", "axes")
_LEVELS = ("floor", "proved", "cutoff", "rounding")
_ARRAYS = (*_BOXES, "points", *_LEVELS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    """A `Search` at one moment: every feasible point is in `boxes`, or no lower than `floor`."""

    boxes: Boxes
    points: Floats  # the best one as a row, or no rows
    floor: float
    proved: float
    cutoff: float
    rounding: float
    nodes: int
    backend: str


def write_snapshot(path: PathLike, snapshot: Snapshot, identity: Mapping[str, str]) -> None:
    """Save the state of the problem whose fingerprint is `identity`."""
    header = {"problem": identity, "nodes": int(snapshot.nodes), "backend": snapshot.backend}
    arrays = {
        name: getattr(snapshot.boxes if name in _BOXES else snapshot, name) for name in _ARRAYS
    }
    write_archive(path, FORMAT, VERSION, header | {"checksum": _checksum(header, arrays)}, arrays)


def read_snapshot(path: PathLike, identity: Mapping[str, str], domain: Domain) -> Snapshot:
    """The saved state, if the file is whole and of the problem whose fingerprint is `identity`."""
    archive = read_archive(path, FORMAT, VERSION)
    header, arrays = archive.header, archive.arrays
    damaged = InputError(
        f"The checkpoint {quoted(path)} is damaged. Restore it, or delete it to start again."
    )
    if not _has_fields(archive) or header.get("checksum") != _checksum(header, arrays):
        raise damaged
    if others := [part for part in identity if header["problem"].get(part) != identity[part]]:
        raise InputError(
            f"The checkpoint {quoted(path)} is of another problem, with a different "
            f"{' and '.join(others)}. Give the same model, bounds and constraints, or another "
            "file. A model that is fitted again can differ in its last digits: save it instead."
        )
    if not _fits(archive, domain):
        raise damaged
    return Snapshot(
        boxes=Boxes(*(arrays[name] for name in _BOXES)),
        points=arrays["points"],
        nodes=header["nodes"],
        backend=header["backend"],
        **{name: float(arrays[name]) for name in _LEVELS},
    )


def _checksum(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> str:
    problem = [text for part in sorted(header["problem"].items()) for text in part]
    return digest(*problem, header["nodes"], header["backend"], *(arrays[n] for n in _ARRAYS))


def _has_fields(archive: Archive) -> bool:
    """Whether everything is there, and of the right type."""
    problem, nodes, backend = (archive.header.get(key) for key in ("problem", "nodes", "backend"))
    types = {name: array.dtype.str[1:] for name, array in archive.arrays.items()}
    return (
        isinstance(problem, dict)
        and all(isinstance(part, str) for part in problem.values())
        and type(nodes) is int
        and 0 <= nodes < 2**53
        and isinstance(backend, str)
        and types == dict.fromkeys(_ARRAYS, "f8") | {"axes": "i8"}
        and not any(np.isnan(array).any() for array in archive.arrays.values())
    )


def _fits(archive: Archive, domain: Domain) -> bool:
    """Whether the arrays agree in shape, and stay in the domain."""
    lower, upper, bounds, axes, points = (archive.arrays[name] for name in (*_BOXES, "points"))
    dimension = len(domain.lower)
    return bool(
        lower.shape == upper.shape == (bounds.size, dimension)
        and bounds.shape == axes.shape == (bounds.size,)
        and points.shape in ((0, dimension), (1, dimension))
        and all(archive.arrays[name].shape == () for name in _LEVELS)
        and ((domain.lower <= lower) & np.isfinite(lower)).all()
        and ((upper <= domain.upper) & np.isfinite(upper)).all()
        and ((axes >= UNBOUNDED) & (axes < dimension)).all()
        and (domain.nearest(points) == points).all()
    )
