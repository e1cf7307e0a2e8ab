"""Saves a search at intervals and at every stop, and continues it from the file."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from palm._base.arrays import Floats
from palm._base.errors import InputError, warn
from palm._base.files import PathLike, as_path
from palm._problem.fingerprint import fingerprint
from palm._search.boxes import Boxes
from palm._search.search import Search
from palm._solving.checkpoint_format import Snapshot, read_snapshot, write_snapshot
from palm._solving.logarithm import logarithmic_bound, plain_bound

_FIRST_INTERVAL = 1.0  # seconds; it doubles after each save
_LONGEST_INTERVAL = 30.0
_SEARCH_PER_SAVE = 20.0  # the search gets at least this many times as long as a save takes


class Checkpoint:
    """One search's file. Making this refuses a bad file or path, before any time is spent."""

    def __init__(self, path: PathLike, search: Search) -> None:
        self._path = as_path(path).absolute()  # a callback may change the working directory
        self._search, problem = search, search.problem
        self._identity = fingerprint(problem)
        if os.path.exists(self._path):
            saved = read_snapshot(self._path, self._identity, problem.domain)
        else:
            saved = self._snapshot(Boxes.unbounded(problem.lower[None], problem.upper[None]))
        write_snapshot(self._path, saved, self._identity)
        saved = self._converted(saved, logarithmic_bound)
        search.nodes, search.proved = saved.nodes, max(search.proved, saved.proved)
        self._saved: Snapshot | None = saved  # until the search has taken it over
        self._interval, self._failing = _FIRST_INTERVAL, False
        self._due = time.monotonic() + self._interval

    def start(self, deadline: float) -> None:
        """In place of `Search.start`, once the search has its gaps."""
        search, saved = self._search, self._saved
        assert saved is not None
        if len(saved.points):
            search.incumbent.accept(saved.points)
        if saved.backend == search.solver.name:
            search.rounding = max(search.rounding, saved.rounding)
        if not saved.nodes or self._closed_too_early(saved):
            search.start(deadline)  # the best point and the proved bound still hold
        else:
            search.frontier.add(saved.boxes)
            search.floor = saved.floor
            search.proved = max(search.proved, min(search.floor, search.frontier.least()))
            search.incumbent.start(deadline)
        self._saved = None

    def _closed_too_early(self, saved: Snapshot) -> bool:
        """Whether boxes were closed under a wider gap, with bounds too low for this one.

        A floor that is low although the gap is no tighter comes from rounding, and a second
        search would only reach it again.
        """
        search = self._search
        needed = best = search.incumbent.value
        if best < math.inf:
            needed = best - max(search.gaps.allowed(best), 2.0 * search.rounding)
        return max(saved.floor, saved.cutoff) < needed

    def save_if_due(self) -> None:
        if (began := time.monotonic()) >= self._due:
            self.save()
            ended = time.monotonic()
            self._interval = min(2.0 * self._interval, _LONGEST_INTERVAL)
            self._due = ended + max(self._interval, _SEARCH_PER_SAVE * (ended - began))

    def save(self) -> None:
        """A failure costs neither the last good file nor the search, and is reported once."""
        if self._saved is not None:  # stopped before the start, so the file knows more
            return
        try:
            snapshot = self._snapshot(self._search.frontier.boxes())
            write_snapshot(self._path, snapshot, self._identity)
        except (InputError, MemoryError) as error:
            if not self._failing:
                cause = str(error) or "Memory ran out."
                warn(f"The checkpoint was not saved. {cause}")
            self._failing = True
        else:
            self._failing = False

    def _snapshot(self, boxes: Boxes) -> Snapshot:
        search, point = self._search, self._search.incumbent.point
        snapshot = Snapshot(
            boxes=boxes,
            points=np.empty((0, search.problem.inputs.dimension)) if point is None else point[None],
            floor=search.floor,
            proved=search.proved,
            cutoff=search.cutoff,
            rounding=search.rounding,
            nodes=search.nodes,
            backend=str(search.solver.name),
        )
        return self._converted(snapshot, plain_bound)

    def _converted(self, saved: Snapshot, convert: Callable[[Floats], Floats]) -> Snapshot:
        """A file holds bounds on the objective as it was written, whatever the search works on."""
        if not self._search.problem.is_logarithm:
            return saved
        floor, proved, cutoff = convert(
            np.array([saved.floor, saved.proved, saved.cutoff])
        ).tolist()
        boxes = saved.boxes._replace(bounds=convert(saved.boxes.bounds))
        return replace(saved, boxes=boxes, floor=floor, proved=proved, cutoff=cutoff, rounding=0.0)
