"""A model of each outcome, the settings that are allowed, and what is asked of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import palm
from palm._algebra.expressions import Expression
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._fitting.importance import importance, weak_inputs
from palm._model.certainty import Certainty, certainty_of
from palm._model.confidence import Limit
from palm._model.mean import PosteriorMean
from palm._study.formula import Formula
from palm._study.limits import limit_of
from palm._study.region import Region
from palm._study.rules import Form, total_of
from palm._study.runs import MeasuredRun, MeasuredRuns
from palm._study.space import AllowedSettings
from palm._tables.dataset import Dataset
from palm._tables.text import quote


@dataclass(frozen=True)
class Study:
    """A model of each outcome, and the settings that may be chosen."""

    target: str
    models: dict[str, PosteriorMean]
    space: AllowedSettings
    near_data: bool
    data: Dataset | None = None
    formula: Formula | None = None  # unless the objective is the target
    region: Region = field(default_factory=Region)
    left_out: dict[str, Floats] = field(default_factory=dict)  # each run, as the others predict it
    is_hurried: bool = False  # so that the report does without what is slow to compute

    @property
    def model(self) -> PosteriorMean:
        """The model of the target."""
        return self.models[self.target]

    @cached_property
    def columns(self) -> dict[str, Expression]:
        """Each input and each outcome, as an expression."""
        inputs = palm.inputs(self.model.feature_names or self.model.dimension)
        return {**dict(zip(self.space.names, inputs, strict=True)), **self.models}

    @cached_property
    def objective(self) -> Expression:
        """What to optimise. It has the models' inputs, categories included."""
        if self.formula is None:
            return self.model
        total: Expression = total_of(self.formula.form, self.columns)
        return total if self.is_predicted else total + 0.0 * self.model

    @property
    def is_predicted(self) -> bool:
        """Whether the objective depends on a model, and not on the settings alone."""
        return self.formula is None or any(name in self.models for name in self.formula.names)

    @property
    def aim(self) -> str:
        """The objective's name."""
        return self.formula.name if self.formula else self.target

    @property
    def form(self) -> Form:
        """The objective, as parsed."""
        return self.formula.form if self.formula else {self.target: 1.0}

    @property
    def title(self) -> str:
        """The objective, as it follows "highest" or "lowest"."""
        return "predicted " * self.is_predicted + self.aim

    @cached_property
    def limits(self) -> dict[str, list[Any]]:
        """The constraints of each `--limit`, by its text. `space.limits` has them as parsed."""
        parsed, confidence = self.space.limits, self.space.confidence
        if confidence is None:
            return {text: self.space.constraints(parsed[text], self.models) for text in parsed}
        for text in parsed.keys() - self.uncertain_limits.keys():
            raise InputError(
                f"--confidence needs a standard deviation for {quote(text)}, and the model has no "
                "covariance, or one too large or too near singular to factor. Fit its table with "
                "palm, or leave out --confidence and tighten the limit by hand."
            )
        return {text: own.constraints(confidence) for text, own in self.uncertain_limits.items()}

    @cached_property
    def uncertain_limits(self) -> dict[str, Limit]:
        """Those whose outcomes all have a standard deviation."""
        found = {text: limit_of(own, self.certainties) for text, own in self.space.limits.items()}
        return {text: limit for text, limit in found.items() if limit}

    def chances(self, x: Floats | None) -> dict[str, float | None]:
        """The probability that each `--limit` holds for the true means at a point, if known."""
        known = {} if x is None else {t: own.chance(x) for t, own in self.uncertain_limits.items()}
        return {text: known.get(text) for text in self.space.limits}

    @cached_property
    def runs(self) -> MeasuredRuns:
        return MeasuredRuns(self.model, self.target, self.data, self.space)

    @property
    def pending(self) -> Floats:
        """The runs that are under way."""
        data = self.data
        return self.model.X[:0] if data is None or data.has_candidates else data.pending

    @property
    def candidates(self) -> Floats | None:
        """The rows to choose from, if only those are allowed."""
        return self.data.pending if self.data and self.data.has_candidates else None

    @cached_property
    def certainties(self) -> dict[str, Certainty]:
        """Of the models that have a standard deviation. `near_data` needs it of all."""
        if self.is_hurried and not self.near_data and self.space.confidence is None:
            return {}
        found = {
            name: Certainty(model) if self.near_data else certainty_of(model)
            for name, model in self.models.items()
        }
        return {name: certainty for name, certainty in found.items() if certainty}

    @cached_property
    def weak(self) -> dict[str, list[str]]:
        """The inputs that hardly matter to each outcome."""
        models = {} if self.is_hurried else self.models
        return {name: weak_inputs(model) for name, model in models.items()}

    @cached_property
    def importance(self) -> dict[str, float] | None:
        """Of each input to the target, over the runs' ranges."""
        return None if self.is_hurried else importance(self.model)

    def best_run(self, *, maximize: bool, allowed: bool = False) -> MeasuredRun | None:
        """The run with the best measured objective, or the best of those that break no rule."""
        return self.runs.best(self.form, maximize=maximize, allowed=allowed)

    def predictions(self, x: Floats) -> dict[str, float]:
        return {name: float(model.predict(x)[0]) for name, model in self.models.items()}

    def deviations(self, x: Floats) -> dict[str, float]:
        return {name: float(own.spread.predict(x)[0]) for name, own in self.certainties.items()}

    def allowed(self, limits: Iterable[Any] | None = None) -> dict[str, Any]:
        """The arguments of a solve that say which settings are allowed.

        Any `limits` that are given take the place of the constraints of `--limit`.
        """
        arguments = self.space.arguments(self.models)
        own = (rule for rules in self.limits.values() for rule in rules)
        arguments["constraints"][:0] = own if limits is None else limits
        if self.near_data:
            near = [own.deviation <= own.usual for own in self.certainties.values()]
            arguments["constraints"] += near
        return arguments
