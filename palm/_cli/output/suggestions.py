"""A round of experiments as a report, as a record, and as rows for the user's table."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from palm._api.front_score import FrontScore
from palm._api.score import BaseScore, Score
from palm._cli.flags import RoundFlags
from palm._cli.output import records, report
from palm._cli.output.points import many_points
from palm._cli.output.sheet import write_rows
from palm._display.figures import counted, roughly
from palm._model.mean import record_of
from palm._problem.result import Result, trace_of
from palm._study import chances
from palm._study.formula_score import FormulaScore
from palm._study.rules import Form
from palm._study.study import Study
from palm._tables.numbers import Cell
from palm._tables.writing import is_for_workbook

if TYPE_CHECKING:
    from palm._api.round import RoundResult

_ALIKE = 0.02  # of each range
_OF_THE_PROOF = "x", "settings", "fun", "bound", "gap", "status"
_OF_EACH = *_OF_THE_PROOF, "predicted", "std", "chances", "nearest"


@dataclass(frozen=True)
class Suggestions:
    """A round that has been planned.

    Attributes:
        aims: Each objective's name, and whether more of it is better.
        shared: The inputs that have one value in the whole batch.
    """

    study: Study
    flags: RoundFlags
    score: BaseScore
    aims: dict[str, bool]
    shared: list[str]
    plan: RoundResult

    @property
    def purpose(self) -> str:
        """As it follows "the next experiments"."""
        verbs = {False: "minimise", True: "maximise"}
        if self.flags.acquisition == "std":
            verbs = dict.fromkeys(verbs, "learn about")
        text = "to " + " and ".join(f"{verbs[up]} {name}" for name, up in self.aims.items())
        if self.shared and self.flags.batch > 1:
            text += f", all with the same {' and '.join(self.shared)}"
        return text

    @property
    def _maximize(self) -> bool:
        return next(iter(self.aims.values()))

    @property
    def _label(self) -> str:
        """The score, in words."""
        score, kind = self.score, self.flags.kind
        if not isinstance(score, Score):
            return "expected gain in hypervolume"
        if isinstance(score, FormulaScore):
            return score.label
        if kind == "ts":
            return f"{self.study.aim} in a draw from the model"
        if kind == "std":
            return "standard deviation"
        scale = " on the log scale" * (record_of(self.study.model).log_outcome is not None)
        if kind == "cb":
            return f"mean {'+' if self._maximize else '-'} {self.flags.deviations:g} sd{scale}"
        if score.began_with_limits:
            return "probability of meeting the limits (no run does), and then expected improvement"
        return f"expected improvement on {score.best:g}{scale}"

    @property
    def _reference(self) -> dict[str, float]:
        if not isinstance(self.score, FrontScore):
            return {}
        return dict(zip(self.aims, self.score.reference.tolist(), strict=True))

    @property
    def _rows(self) -> list[int]:
        """Where the chosen candidates stand in the file."""
        if (data := self.study.data) is None or self.plan.rows is None:
            return []
        return [data.table.row_numbers[place] for place in data.pending_places[self.plan.rows]]

    @property
    def _treatment(self) -> str:
        """Of the pending and earlier runs."""
        return (
            "kept away from" if self.flags.kind == "ts" else "taken as observed at the prediction"
        )

    def as_record(self) -> dict[str, Any]:
        study, plan = self.study, self.plan
        each = [records.of_result(study, own, maximize=self._maximize) for own in plan.results]
        found = [record for record in each if record["x"] is not None]
        return each[0] | {
            "acquisition": self._label,
            "batch": [record["settings"] for record in found],
            "experiments": [
                {key: record[key] for key in _OF_EACH} | {"apart": apart, "row": row}
                for record, apart, row in zip_longest(found, plan.aparts, self._rows)
            ],
            "pending": len(study.pending),
            **({"goals": self.aims, "reference": self._reference} if self.flags.goals else {}),
            "shared": self.shared,
        }

    def as_report(self) -> report.Report:
        if self.plan.results[1:]:
            return self._batch_report()
        (result,), rows = self.plan.results, self._rows
        return report.of_result(
            self.study,
            result,
            f"Next experiment {self.purpose}{f', in row {rows[0]}' if rows else ''}:",
            maximize=self._maximize,
            score=self._label,
            extra=self._premises(),
            chances=report.chance_facts(self.study.chances(result.x)),
        )

    def _premises(self) -> report.Facts:
        """What each score's proof takes for granted."""
        study, pending = self.study, len(self.study.pending)
        facts = [("Pending", f"{counted(pending, 'run')}, {self._treatment}")] * bool(pending)
        facts += _apart(self.plan.aparts[0 if pending else 1 :])
        if reference := self._reference:
            levels = ", ".join(f"{name} = {level:.6g}" for name, level in reference.items())
            facts.append(("Reference", f"{levels}: only outcomes better than these count"))
        if study.candidates is not None:
            rows = counted(len(study.candidates), "row")
            facts.append(("Candidates", f"only the {rows} with no outcome count"))
        if self.shared and self.plan.results[1:]:
            names = ", ".join(self.shared)
            facts.append(("Shared", f"{names}: later experiments are held to the first"))
        return facts

    def _batch_report(self) -> report.Report:
        study, results, rows = self.study, self.plan.results, self._rows
        points = {number: own.x for number, own in enumerate(results, 1) if own.x is not None}
        facts = report.chance_facts(chances.least_among(study, points.values()), " or more in each")
        for name, up in self.aims.items():
            form: Form = {name: 1.0} if self.flags.goals else study.form
            facts += report.best_run(study, form, maximize=up)
        facts += _alike(results)
        facts += report.fraction_facts(study, points.values()) + report.model_facts(study)
        later = f"with the experiments above each one {self._treatment}"
        unproved = [report.status_fact(result) for result in results if not result.success]
        proof = [
            *self._premises(),
            ("Score", f"{self._label}, {'anew for each' if self.flags.kind == 'ts' else later}"),
            ("Proved", "no allowed setting beats a score by more than its gap"),
            ("Batch", "greedy: each step has its own proof, and the whole has none"),
            *report.search_facts(study, results),
            unproved[0] if unproved else ("Status", "optimal. Every gap closed."),
        ]
        table = many_points(
            study,
            points,
            **{"Row": list(map(str, rows))} if rows else {},
            Score=[f"{result.fun:.6g}" for result in results],
            Gap=[roughly(result.gap) for result in results],
        )
        heading = f"Next {len(results)} experiments {self.purpose}:"
        return report.Report(heading, facts, proof, table)

    def write(self, output: str) -> None:
        """In text, a candidate is copied cell for cell, so that no digit of it is lost."""
        study, plan = self.study, self.plan
        runs: list[dict[str, Cell]] = [result.settings or {} for result in plan.results]
        if (data := study.data) is None:
            write_rows(output, [*study.space.fields, study.target], runs, None)
            return
        if plan.rows is not None:
            copied = data.ignored if is_for_workbook(Path(output)) else filled_columns(study)
            places, cells = data.pending_places[plan.rows], data.table.columns
            listed = ({name: cells[name][place] for name in copied} for place in places)
            runs = [run | own for run, own in zip(runs, listed, strict=True)]
        write_rows(output, data.table.header, runs, data, named=data.table.has_header)


def filled_columns(study: Study) -> list[str]:
    """The columns that get values in the file. A candidate keeps its name and its notes."""
    data = study.data
    return [*study.space.fields, *(data.ignored if data and data.has_candidates else ())]


def _apart(shares: list[float]) -> report.Facts:
    if not any(shares):
        return []
    share = " down to ".join(dict.fromkeys(f"{end:g}" for end in (max(shares), min(shares))))
    return [("Apart", f"a setting is allowed only {share} of some range from earlier new runs")]


def _alike(results: list[Result]) -> report.Facts:
    """A score that is sure of its peak asks for the same experiment again, or nearly."""
    from scipy.sparse.csgraph import connected_components

    from palm._problem.exclusions import Exclusions

    X = np.array([result.x for result in results])
    zones = Exclusions.around(X, _ALIKE, trace_of(results[0]).domain, on_scale=True)
    is_near = [((zones.lower <= x) & (x <= zones.upper)).all(axis=1) for x in X]
    count, labels = connected_components(np.array(is_near), directed=False)
    groups = [[str(row + 1) for row in np.flatnonzero(labels == own)] for own in range(count)]
    named = [f"{', '.join(group[:-1])} and {group[-1]}" for group in groups if len(group) > 1]
    if not named:
        return []
    others = "".join(f", as are {group}" for group in named[1:])
    return [
        ("Alike", f"{named[0]} are nearly the same experiment{others}. --apart 0.1 spreads them")
    ]
