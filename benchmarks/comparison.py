"""palm's time against the faster rival's, problem by problem."""

from dataclasses import dataclass

from benchmarks.run import Record, Run
from benchmarks.suites import RIVALS


@dataclass(frozen=True)
class Comparison:
    problem: str
    records: dict[str, Record]  # by solver

    @property
    def faster_rival(self) -> Record | None:
        rivals = (self.records.get(name) for name in RIVALS)
        timed = [
            rival for rival in rivals if rival and (rival.status == "optimal" or capped(rival))
        ]
        return min(timed, key=charged, default=None)

    @property
    def speed_up(self) -> float | None:
        """There is none unless palm closed the gap."""
        own, rival = self.records.get("palm"), self.faster_rival
        if own is None or rival is None or own.status != "optimal":
            return None
        return charged(rival) / own.seconds

    @property
    def understated(self) -> bool:
        """Whether the speed-up is only a lower limit, because every rival was stopped."""
        return self.faster_rival is not None and capped(self.faster_rival)


def comparisons(run: Run, suite: str) -> list[Comparison]:
    problems: dict[str, dict[str, Record]] = {}
    for record in run.records.values():
        if record.suite == suite:
            problems.setdefault(record.problem, {})[record.solver] = record
    # By length within a family, so that n500 comes before n1500.
    order = sorted(problems, key=lambda name: (name.partition("_")[0], len(name), name))
    return [Comparison(name, problems[name]) for name in order]


def capped(record: Record) -> bool:
    return record.status in ("time_limit", "killed") or record.seconds > record.limit


def charged(record: Record) -> float:
    """A solver that reached the cap counts as the cap."""
    return record.limit if capped(record) else record.seconds
