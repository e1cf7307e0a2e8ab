"""What was asked, as palm understood it: with every default filled in, and each name in full."""

from dataclasses import dataclass

from palm._algebra.categories import Category, Label
from palm._algebra.expressions import inputs_of
from palm._algebra.inputs import fields_of
from palm._model.mean import record_of
from palm._study.spelling import spell_form, spell_rule
from palm._study.study import Study


@dataclass(frozen=True)
class Question:
    """Plain data, from which a reader could pose the problem again.

    Attributes:
        aim: One sentence.
        bounds: `[low, high]` of each numeric input, and the allowed labels of each category.
        choices: The only values that a numeric input may take.
        steps: The size whose multiples an input takes.
        candidates: How many rows there are to choose from, if only those are allowed.
        log: The inputs and outcomes that are modelled on a log scale.
        rules: The user's, then those that the runs imply.
        limits: One for each that was given.
    """

    aim: str
    bounds: dict[str, list[Label]]
    choices: dict[str, list[Label]]
    steps: dict[str, float]
    candidates: int | None
    integers: list[str]
    log: list[str]
    rules: list[str]
    limits: list[str]
    confidence: float | None
    near_data: bool
    drift: dict[str, Label]
    around: dict[str, Label]
    rises: list[str]
    falls: list[str]

    @classmethod
    def of(cls, study: Study, aim: str) -> "Question":
        space, region = study.space, study.region
        ranges, encoding = space.ranges(), record_of(study.model).encoding
        logs = [space.names[position] for position in encoding.logs] if encoding else []
        logs += [name for name, own in study.models.items() if record_of(own).log_outcome]
        return cls(
            aim=aim,
            bounds={
                name: space.choices_within(name) if isinstance(field, Category) else [*ranges[name]]
                for name, field in fields_of(inputs_of(study.model)).items()
            },
            choices={
                name: space.choices_within(name)
                for name in ranges
                if space.is_chosen(name) and name not in space.steps
            },
            steps=space.steps,
            candidates=None if study.candidates is None else len(study.candidates),
            integers=space.integers(),
            log=logs,
            rules=space.spelled_rules(),
            limits=[spell_rule(relations) for relations in space.limits.values()],
            confidence=space.confidence,
            near_data=study.near_data,
            drift=region.drift,
            around=region.around,
            rises=[name for name, rises in region.slopes if rises],
            falls=[name for name, rises in region.slopes if not rises],
        )


def spell_objective(study: Study) -> str:
    """The target, or else the formula with each name in full."""
    return spell_form(study.formula.form) if study.formula else study.target
