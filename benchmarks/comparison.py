"""palm's time against the faster rival's, problem by problem."""

import re
from dataclasses import dataclass

from benchmarks.catalogue import RIVALS
from benchmarks.run import Record, Run


@dataclass(frozen=True)
class Comparison:
    problem: str
    records: dict[str, Record]  # by solver

    @property
    def faster_rival(self) -> Record | None:
        rivals = (self.records.get(name) for name in RIVALS)
        timed = [rival for rival in rivals if rival and (rival.status == "optimal" or rival.capped)]
        return min(timed, key=lambda rival: rival.charged, default=None)

    @property
    def speed_up(self) -> float | None:
        """There is none unless palm closed the gap."""
        own, rival = self.records.get("palm"), self.faster_rival
        if own is None or rival is None or own.status != "optimal":
            return None
        return rival.charged / own.seconds

    @property
    def stopped_at(self) -> float | None:
        """The cap, if every rival reached it. The speed-up is then only a lower limit."""
        rival = self.faster_rival
        return rival.limit if rival and rival.capped else None


def comparisons(run: Run, suite: str) -> list[Comparison]:
    problems: dict[str, dict[str, Record]] = {}
    for record in run.records.values():
        if record.suite == suite:
            problems.setdefault(record.problem, {})[record.solver] = record
    order = sorted(problems, key=in_natural_order)
    return [Comparison(name, problems[name]) for name in order]


def in_natural_order(name: str) -> str:
    """So that n500 comes before n1500."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)
