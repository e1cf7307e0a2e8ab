"""From a file and flags to models, and from there to a result."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import palm
from palm._algebra.categories import find_one_hot, names_of
from palm._algebra.expressions import Inputs, inputs_of
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._cli import sources
from palm._cli.flags import PickleFlags, SearchFlags, SpaceFlags, TableFlags
from palm._cli.runs import Runs
from palm._cli.shell import say
from palm._cli.space import Space
from palm._display.canvas import check_image_path
from palm._display.progress import is_watched
from palm._model.certainty import Certainty, certainty_of
from palm._model.mean import PosteriorMean, record_of
from palm._tables.dataset import Dataset
from palm._tables.text import quote

_CONNECT_SECONDS = 10
_CLOSE_SECONDS = 1
_NEAR_DATA_SECONDS = 60.0
_REMINDER_SECONDS = 60.0  # where no terminal shows the progress
_REMINDER = (
    "Still working. Ctrl-C or SIGTERM ends a search with its best point so far, and --time-limit "
    "sets a limit."
)


@dataclass(frozen=True)
class Study:
    """A model of each outcome, and the settings that may be chosen."""

    target: str
    models: dict[str, PosteriorMean]
    space: Space
    near_data: bool
    data: Dataset | None = None

    @property
    def model(self) -> PosteriorMean:
        """The model of the target."""
        return self.models[self.target]

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.model, self.target, self.data)

    @cached_property
    def certainties(self) -> dict[str, Certainty]:
        """Of the models that have a standard deviation. `near_data` needs it of all."""
        found = {
            name: Certainty(model) if self.near_data else certainty_of(model)
            for name, model in self.models.items()
        }
        return {name: certainty for name, certainty in found.items() if certainty}

    def predictions(self, x: Floats) -> dict[str, float]:
        return {name: float(model.predict(x)[0]) for name, model in self.models.items()}

    def deviations(self, x: Floats) -> dict[str, float]:
        return {name: float(own.spread.predict(x)[0]) for name, own in self.certainties.items()}

    def allowed(self) -> dict[str, Any]:
        """The arguments of a solve that say which settings are allowed."""
        arguments = self.space.arguments(self.models)
        if self.near_data:
            near = [own.deviation <= own.usual for own in self.certainties.values()]
            arguments["constraints"] += near
        return arguments


def open_study(
    path: Path, table: TableFlags, pickle: PickleFlags, allowed: SpaceFlags, *, quiet: bool
) -> Study:
    """Fit a table, or load a model."""
    kind = sources.kind_of(path)
    if kind != "pickle" and pickle.model_output is not None:
        raise InputError("--model-output is for pickled models. In a table, use --target.")
    if kind == "table":
        data = sources.read_dataset(path, table, allowed.limits)
        box = np.array([data.X.min(axis=0), data.X.max(axis=0)])
        inputs = Inputs(len(data.names), data.names, tuple(find_one_hot(data.names, data.X)))
        logs = {i: 0.0 for i, name in enumerate(data.names) if name in data.logged}
        space = Space(inputs, box, data.X, list(data.outcomes), allowed, logs=logs)
        models = {
            name: sources.fit_outcome(data, name, table, quiet=quiet).model
            for name in data.outcomes
        }
        return Study(data.target, models, space, allowed.near_data, data)

    if given := [name for name, value in vars(table).items() if value not in (None, ())]:
        flag = "--" + given[0].replace("_", "-")
        raise InputError(f"{flag} is for tables, but {path} is a fitted model. Leave it out.")
    model = sources.load_pickle(path, pickle) if kind == "pickle" else palm.load(path)
    inputs, record = inputs_of(model), record_of(model)
    target = model.target_name or ("y" if "y" not in names_of(inputs) else "outcome")
    logs = record.encoding.logs if record.encoding else {}
    space = Space(
        inputs, record.domain, model.X, [target], allowed, integers=record.integers, logs=logs
    )
    return Study(target, {target: model}, space, allowed.near_data)


@contextlib.contextmanager
def searching(search: SearchFlags, allowed: SpaceFlags) -> Iterator[dict[str, Any]]:
    """The arguments of a solve that say how to search. What can fail does so before the fit."""
    if search.plot is not None:
        check_image_path(search.plot)
    seconds = search.time_limit
    is_endless = seconds is None and search.node_limit is None and search.checkpoint is None
    if is_endless and allowed.near_data:  # its point comes soon, but the proof may never
        seconds, is_endless = _NEAR_DATA_SECONDS, False
    reminder = threading.Timer(_REMINDER_SECONDS, say, [_REMINDER], {"err": True})
    with _connect(search.scheduler) as executor:
        if is_endless and not search.quiet and not is_watched():
            reminder.start()
        try:
            yield {
                "backend": search.backend,
                "abs_gap": search.abs_gap,
                "rel_gap": search.rel_gap or 0.0,
                "time_limit": seconds,
                "node_limit": search.node_limit,
                "threads": search.threads,
                "progress": False if search.quiet else None,
                "checkpoint": search.checkpoint,
                "executor": executor,
            }
        finally:
            reminder.cancel()


@contextlib.contextmanager
def _connect(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or `None` without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'palm-mean[dask]'.") from None
    # Made in two steps: a client that fails halfway must be closed too, or it hangs at exit.
    client = Client.__new__(Client)
    try:
        _start(client, address)
        yield client
    finally:
        with contextlib.suppress(Exception):  # a frozen scheduler never says goodbye
            client.close(timeout=_CLOSE_SECONDS)


def _start(client: Any, address: str) -> None:
    try:
        if not address.strip():
            raise ValueError("the address is empty")
        client.__init__(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {quote(address)} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    except Exception as error:  # versions that do not match fail in any way at all
        raise InputError(
            f"The Dask scheduler at {quote(address)} did not understand this client ({error!r}). "
            f"Run it with the same version of distributed, {metadata.version('distributed')}."
        ) from None
