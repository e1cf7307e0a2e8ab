"""What a guarantee over a region is about: a drift, a point to hold, or slopes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from palm._algebra.categories import Label


@dataclass(frozen=True)
class Region:
    """Each by the name of its input.

    Attributes:
        drift: A size in the input's units, or a share such as `"5%"`.
        slopes: Each input along which the target is claimed to move, and whether it rises.
    """

    drift: dict[str, Label] = field(default_factory=dict)
    around: dict[str, Label] = field(default_factory=dict)
    slopes: Sequence[tuple[str, bool]] = ()

    def drifted(self, settings: Mapping[str, Any]) -> dict[str, tuple[Label, ...]]:
        """The range of each input in the drift of a set point, or its one label."""
        ranges: dict[str, tuple[Label, ...]] = {}
        for name, value in settings.items():
            if (size := self.drift.get(name)) is None:
                ranges[name] = value, value
                continue
            radius = abs(value) * float(size[:-1]) / 100 if isinstance(size, str) else size
            ranges[name] = value - radius, value + radius
        return ranges
