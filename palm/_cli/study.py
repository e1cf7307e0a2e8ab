"""From a file and flags to a model of each outcome, and the settings that are allowed."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import palm
from palm._algebra.categories import find_one_hot
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import Inputs, names_of
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._cli import sources, tables
from palm._cli.flags import PickleFlags, SpaceFlags, TableFlags
from palm._cli.runs import Runs
from palm._cli.space import Space
from palm._model.certainty import Certainty, certainty_of
from palm._model.mean import PosteriorMean, record_of
from palm._tables.dataset import Dataset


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
        data = tables.choose_columns(tables.read_table(path, table), table, allowed.limits)
        return fit_study(data, table, allowed, quiet=quiet)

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


def fit_study(data: Dataset, table: TableFlags, allowed: SpaceFlags, *, quiet: bool) -> Study:
    box = np.array([data.X.min(axis=0), data.X.max(axis=0)])
    inputs = Inputs(len(data.names), data.names, tuple(find_one_hot(data.names, data.X)))
    logs = {i: 0.0 for i, name in enumerate(data.names) if name in data.logged}
    space = Space(inputs, box, data.X, list(data.outcomes), allowed, logs=logs)
    models = {
        name: tables.fit_outcome(data, name, table, quiet=quiet).model for name in data.outcomes
    }
    return Study(data.target, models, space, allowed.near_data, data)
