"""What `palm suggest` optimises when it is given an `--objective`."""

import palm
from palm._algebra.expressions import Expression
from palm._api.score import Score
from palm._base.errors import InputError
from palm._study.formula import Formula
from palm._study.rules import degree_in, names_in, total_of
from palm._study.study import Study
from palm._tables.text import quote


class FormulaScore(Score):
    """The objective, with one outcome at whichever of its confidence bounds serves it better.

    That outcome is the target, or else the first that the objective names. The objective is
    linear in it, so nothing between the bounds does better.

    Attributes:
        label: The score, in words.
    """

    def __init__(self, study: Study, formula: Formula, *, maximize: bool, kappa: float) -> None:
        self._study, self._formula = study, formula
        self._outcome = outcome = next(
            (name for name in study.models if name in formula.names), None
        )
        self.label = formula.name
        if outcome is not None:
            self.label += f" with {outcome} moved {kappa:g} sd the better way"
            if degree_in(formula.form, outcome) > 1:
                raise InputError(
                    f"To weigh its uncertainty, suggest needs --objective to be linear in "
                    f"{quote(outcome)}, as in y * flow - cost. Add the formula to the table as a "
                    "column and name that with --target, or use palm minimize or palm maximize."
                )
        model = study.models[outcome or study.target]
        super().__init__(model, "cb", maximize=maximize, kappa=kappa, best=None)

    @property
    def expression(self) -> Expression:
        if (outcome := self._outcome) is None:
            return self._study.objective
        form, sides = self._formula.form, [1.0, -1.0]
        if outcome not in names_in({term: 1.0 for term in form if term != outcome}):
            sides = [1.0 if (form[outcome] > 0) == self.is_maximized else -1.0]
        ends: list[Expression] = [
            total_of(form, self._study.columns | {outcome: self.confidence_bound(side)})
            for side in sides
        ]
        better = palm.maximum if self.is_maximized else palm.minimum
        return better(ends) if ends[1:] else ends[0]
