"""A command's answer, in each of the forms that the flags may ask for."""

from __future__ import annotations

import hashlib
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from palm._cli.flags import SearchFlags
from palm._cli.output import records
from palm._cli.output.page import write_page
from palm._cli.output.report import Facts, Report
from palm._cli.shell import say
from palm._display.canvas import ImagePath, can_draw
from palm._study.question import Question
from palm._study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Answer:
    """Each form is made only if it is wanted.

    Attributes:
        aim: The question, in one sentence.
        report: Makes what a person reads, on the terminal and on the page.
        record: Makes what `--json` prints.
        picture: Draws the result, and saves it if given a path.
        success: Whether the command did all that was asked.
    """

    study: Study
    flags: SearchFlags
    aim: str
    report: Callable[[], Report]
    record: Callable[[], dict[str, Any]]
    picture: Callable[[ImagePath], Figure] | None
    success: bool

    @cached_property
    def _report(self) -> Report:
        report = self.report()
        return replace(report, proof=[*report.proof, *self._certificate_facts()])

    def _certificate_facts(self) -> Facts:
        if (path := self.flags.certificate) is None:
            return []
        if not path.is_written:
            return [("Certificate", "none was written")]
        digest = hashlib.sha256(Path(path).read_bytes()).hexdigest()
        how = f"`palm check {shlex.quote(path)}` checks it, and says what it claims"
        return [("Certificate", how), ("", f"SHA-256 {digest}")]

    def print(self) -> None:
        if self.flags.json:
            record = self.record()
            if (path := self.flags.certificate) is not None:
                record["certificate"] = str(path) if path.is_written else None
            say(records.as_json(self.study, Question.of(self.study, self.aim), record))
        else:
            say(self._report.text())

    def save(self) -> None:
        """Write the files of `--plot` and `--report`."""
        plot, page, figure = self.flags.plot, self.flags.report, None
        if self.picture and (plot is not None or (page is not None and can_draw())):
            figure = self.picture(plot)
        if page is not None:
            question = Question.of(self.study, self.aim)
            write_page(page, self.study, question, self._report, figure, success=self.success)
