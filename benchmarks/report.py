"""A run as Markdown. Summaries go into docs/benchmarks.md, and rows into a page beside it."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean, linear_regression, median
from typing import NamedTuple

import palm
from benchmarks.comparison import Comparison, comparisons, in_natural_order
from benchmarks.models.published import needs_table
from benchmarks.models.recipe import Recipe
from benchmarks.run import Record, Run
from benchmarks.sections import SECTIONS

BLOCK = re.compile(r"^<!-- (\w+) -->\n.*?^<!-- end -->", re.MULTILINE | re.DOTALL)
MEASUREMENTS = """# Measurements

The rows behind [Benchmarks](benchmarks.md), written by `make bench ARGS="--report"`.
A time such as "> 60 s" marks a solver that was stopped, with the gap that it had left.
† marks a model that needs a [published table](benchmarks.md#repeating-it)."""
NAMES = {
    "palm": "palm",
    "scip": "SCIP",
    "maingo": "MAiNGO",
    "lbfgsb": "L-BFGS-B",
    "botorch": "`optimize_acqf`",
}
MISS = 0.01  # a heuristic misses when it ends this far above the best value known
SOON = 5.0  # seconds


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        rule = ["---", *["---:"] * (len(self.header) - 1)]
        return "\n".join(f"| {' | '.join(row)} |" for row in [self.header, rule, *self.rows])


Section = Iterator[str | Table]
Best = dict[str, tuple[float, str]]


def publish(run: Run, page: Path) -> None:
    """Rewrite each block `<!-- suite -->` of `page`, and the rows and the picture beside it."""
    from benchmarks.picture import draw

    if not run.records:
        raise palm.InputError(f"{run.folder} holds no results. Run the benchmark, or give --run.")
    if not BLOCK.search(text := page.read_text("utf-8") if page.is_file() else ""):
        raise palm.InputError(f"{page} needs a line <!-- SUITE -->, and then <!-- end -->.")
    sections, picture = _sections(run), page.with_suffix(".png")
    if draw(run, picture):
        sections["inputs"].insert(0, f"![Time by the number of inputs]({picture.name})")
    rows = [MEASUREMENTS]

    def fill(block: re.Match[str]) -> str:
        suite, parts = block[1], sections.get(block[1], ["Not measured."])
        summary = [part for part in parts if isinstance(part, str)]
        if tables := [str(part) for part in parts if isinstance(part, Table)]:
            rows.extend([f"## `{suite}`", *tables])
            summary.append(f"[Every row](measurements.md#{suite})")
        return "\n\n".join([f"<!-- {suite} -->", *summary, "<!-- end -->"])

    page.write_text(BLOCK.sub(fill, text), "utf-8")
    page.with_name("measurements.md").write_text("\n\n".join(rows) + "\n", "utf-8")


def markdown(run: Run) -> str:
    parts = (part for suite, body in _sections(run).items() for part in (f"## {suite}", *body))
    return "\n\n".join(map(str, parts))


def _sections(run: Run) -> dict[str, list[str | Table]]:
    own = {"threads": _threads, "size": _size, "compile": _first, "race": _race}
    own |= dict.fromkeys(["easier", "hard", "several", "many"], _alone)
    own |= dict.fromkeys(["limits", "matern"], _gaps)
    suites = dict.fromkeys(record.suite for record in run.records.values())
    own |= dict.fromkeys(SECTIONS, _as_written)
    sections = {suite: list(own.get(suite, _beside_rivals)(run, suite)) for suite in suites}
    return sections | {"checks": [*_checks(run), _machine(run)]}


def _as_written(run: Run, suite: str) -> Section:
    yield from (r.text or "Not measured." for r in run.records.values() if r.suite == suite)


def _beside_rivals(run: Run, suite: str) -> Section:
    rows, best = comparisons(run, suite), run.best_values()
    solvers = [name for name in NAMES if any(name in row.records for row in rows)]
    has_rivals = any(row.faster_rival for row in rows)

    def cell(record: Record | None) -> str:
        if record is None or not record.trials:
            return _timing(record)
        misses = _misses(record.problem, record.trials, best)
        return f"{_seconds(record.seconds)}, missed {misses} of {len(record.trials)}"

    def cells(row: Comparison) -> list[str]:
        ratio = "≥ " * bool(row.stopped_at) + _figure(row.speed_up) if row.speed_up else ""
        timings = (cell(row.records.get(name)) for name in solvers)
        return [_label(row.problem), *timings, *[ratio] * has_rivals]

    yield from _beside_multistart(rows)
    yield from _beside_botorch(rows, best)
    if ratios := [row.speed_up for row in rows if row.speed_up is not None]:
        stopped = [row.stopped_at for row in rows if row.speed_up and row.stopped_at]
        yield (
            f"Speed-up over the faster rival: {'at least ' * bool(stopped)}"
            f"**{_figure(geometric_mean(ratios))}** in geometric mean, and {_figure(min(ratios))} "
            f"at the least, over {len(ratios)} problems."
        ) + (
            f" On {len(stopped)}, every rival was stopped at {min(stopped):g} s." if stopped else ""
        )
    header = ["Problem", *map(NAMES.__getitem__, solvers), *["Speed-up"] * has_rivals]
    yield Table(header, list(map(cells, rows)))


def _beside_multistart(rows: list[Comparison]) -> Iterator[str]:
    if pairs := _pairs(rows, "lbfgsb"):
        own, local = (median(pair[side].charged for pair in pairs) for side in (0, 1))
        yield (
            f"{_closed([pair[0] for pair in pairs])} Its median time is {_seconds(own)}, and that "
            f"of L-BFGS-B is {_seconds(local)}."
        )


def _beside_botorch(rows: list[Comparison], best: Best) -> Iterator[str]:
    pairs = _pairs(rows, "botorch")
    if ratios := [theirs.seconds / own.charged for own, theirs in pairs]:
        misses = sum(_misses(theirs.problem, theirs.trials, best) for _, theirs in pairs)
        runs = sum(len(theirs.trials) for _, theirs in pairs)
        yield (
            f"{_closed([own for own, _ in pairs])} It is **{_figure(geometric_mean(ratios))}** "
            f"times as fast as `optimize_acqf` in geometric mean, and {_figure(min(ratios))} times "
            f"at the least. `optimize_acqf` missed the optimum in {misses} of {runs} runs."
        )


def _pairs(rows: list[Comparison], heuristic: str) -> list[tuple[Record, Record]]:
    return [
        (row.records["palm"], row.records[heuristic])
        for row in rows
        if {"palm", heuristic} <= row.records.keys()
        and not any(record.failed for record in row.records.values())
    ]


def _misses(problem: str, values: list[float], best: Best) -> int:
    return sum(value > best[problem][0] + MISS for value in values)


def _closed(records: list[Record]) -> str:
    times = [r.seconds for r in records if r.status == "optimal" and not r.capped]
    text = f"palm proves **{len(times)} of {len(records)}** within {records[0].limit:g} s"
    soon = sum(seconds <= SOON for seconds in times)
    return f"{text}, and {soon} within {SOON:g} s." if soon < len(times) else f"{text}."


def _race(run: Run, suite: str) -> Section:
    records, best = [r for r in _select(run, suite) if not r.failed], run.best_values()
    theirs = [_misses(r.problem, r.trials, best) for r in records]
    early, late = (
        sum(_misses(r.problem, [r.extras[key]], best) for r in records) for key in ("early", "late")
    )
    expected = sum(misses / len(r.trials) for misses, r in zip(theirs, records, strict=True))
    yield (
        f"Of {len(records)} problems, a run of `optimize_acqf` misses {expected:.1f} on average. "
        f"palm misses **{early}** when it is stopped at the same time, and **{late}** after 1 s."
    )
    yield Table(
        ["Problem", NAMES["botorch"], "palm's time", "Its shortfall then", "After 1 s"],
        [
            [
                _label(r.problem),
                f"{_seconds(r.seconds)}, missed {misses} of {len(r.trials)}",
                _seconds(r.extras["early seconds"]),
                *(f"{r.extras[key] - best[r.problem][0]:.3f}" for key in ("early", "late")),
            ]
            for misses, r in zip(theirs, records, strict=True)
        ],
    )


def _alone(run: Run, suite: str) -> Section:
    """palm by itself, or in turns with an earlier checkout."""
    records = _select(run, suite) or _select(run, suite, threads=2)
    paired = [record for record in records if "earlier" in record.extras]
    yield _closed(records := paired or records)
    header = ["Model", "Time", "Boxes"]
    above = {record.problem: "[above](#headline)" for record in _select(run, "headline")}
    rows = [[_label(r.problem), above.get(r.problem, _timing(r)), _count(r.nodes)] for r in records]
    if paired:
        ratios = [record.extras["speed_up"] for record in paired]
        yield (
            f"It is **{geometric_mean(ratios):.2f}** times as fast as the earlier checkout in "
            f"geometric mean, and {min(ratios):.2f} times at the least."
        )
        header += ["Earlier checkout", "Speed-up"]
        for row, record, ratio in zip(rows, paired, ratios, strict=True):
            row += [_seconds(record.extras["earlier"]), f"{ratio:.2f}"]
    yield Table(header, rows)


def _gaps(run: Run, suite: str) -> Section:
    """palm by itself, on problems where the gap that is left matters too."""
    records = _select(run, suite)
    gaps = [
        math.inf if r.value is None or r.bound is None else (r.value - r.bound) / abs(r.value)
        for r in records
    ]
    middle, widest = median(gaps), max(gaps)
    yield f"{_closed(records)} The median gap is {middle:.1%}, and the widest {widest:.1%}."
    rows = [
        [_label(r.problem), _seconds(r.seconds), _count(r.nodes), f"{gap:.1%}"]
        for r, gap in zip(records, gaps, strict=True)
    ]
    yield Table(["Problem", "Time", "Boxes", "Gap"], rows)


def _threads(run: Run, suite: str) -> Section:
    pairs = [
        (one, two)
        for one in _select(run, suite)
        if (two := run.records.get((one.suite, one.problem, one.solver, 2)))
        and one.status == two.status == "optimal"
    ]
    ratios = [one.seconds / two.seconds for one, two in pairs]
    if ratios:
        yield f"Two threads are **{geometric_mean(ratios):.2f}** times as fast in geometric mean."
    yield Table(
        ["Model", "One thread", "Two threads", "Ratio"],
        [
            [_label(one.problem), _timing(one), _timing(two), f"{ratio:.2f}"]
            for (one, two), ratio in zip(pairs, ratios, strict=True)
        ],
    )


def _size(run: Run, suite: str) -> Section:
    records = [record for record in _select(run, suite) if not record.failed]
    families: dict[str, list[tuple[float, ...]]] = {}
    for record in records:
        if record.status == "optimal":
            recipe = Recipe.named(record.problem)
            point = recipe.size, record.seconds, record.extras["megabytes"]
            families.setdefault(recipe.function, []).append(tuple(map(math.log, point)))
    for function, points in families.items():
        if len(points) > 1:
            sizes, *costs = zip(*points, strict=True)
            time, memory = (linear_regression(sizes, cost).slope for cost in costs)
            yield f"On {function}, time grows as N^{time:.1f} and memory as N^{memory:.1f}."
    yield Table(
        ["Model", "Time", "Boxes", "Memory of the solve (MB)"],
        [
            [_label(r.problem), _timing(r), _count(r.nodes), _figure(r.extras.get("megabytes", 0))]
            for r in records
        ],
    )


def _first(run: Run, suite: str) -> Section:
    """The table is its own summary."""
    records = [record for record in _select(run, suite) if record.extras]
    columns = {
        "first": "With an empty cache",
        "second": "With the cache filled",
        "earlier first": "Earlier checkout, empty",
        "earlier second": "Earlier checkout, filled",
    }
    keys = [key for key in columns if all(key in record.extras for record in records)]
    rows = [[r.problem, *(_seconds(r.extras[key]) for key in keys)] for r in records]
    yield str(Table(["A whole process", *map(columns.__getitem__, keys)], rows))


def _checks(run: Run) -> Iterator[str]:
    bounds = sum(record.bound is not None for record in run.records.values())
    yield from (f"**Contradiction.** {line}" for line in run.contradictions())
    if not run.contradictions():
        yield f"None of the {bounds} bounds lies above the best value known for its problem."
    for record in run.records.values():
        if record.failed:
            yield f"{record.solver} on {record.problem} {record.status}"


def _machine(run: Run) -> str:
    facts = run.facts
    versions = ", ".join(f"{name} {number}" for name, number in facts["versions"].items())
    others = NAMES.keys() - {"palm"}
    commits = {record.commit for record in run.records.values() if record.solver not in others}
    return (
        f"{facts['processor']}, {facts['cores']} cores, {facts['system']}. {versions}. "
        f"palm at commit {', '.join(sorted(commits - {''})) or 'unknown'}. "
        f"Single-thread jobs went up to {facts['jobs']} at a time."
    )


def _select(run: Run, suite: str, threads: int = 1) -> list[Record]:
    records = run.records.values()
    chosen = (record for record in records if (record.suite, record.threads) == (suite, threads))
    return sorted(chosen, key=lambda record: in_natural_order(record.problem))


def _label(problem: str) -> str:
    """A dagger marks a model that needs a published table."""
    return problem.rpartition("/")[2] + " †" * needs_table(problem)


def _timing(record: Record | None) -> str:
    if record is None:
        return ""
    if record.capped:
        value, bound = record.value, record.bound
        gap = math.inf if value is None or bound is None else value - bound
        return f"> {record.charged:g} s" + (f" (gap {_figure(gap)})" if gap < 1e15 else "")
    return _seconds(record.seconds) if record.status == "optimal" else record.status.split(":")[0]


def _seconds(seconds: float) -> str:
    return f"{_figure(1e3 * seconds)} ms" if seconds < 1 else f"{_figure(seconds)} s"


def _figure(number: float) -> str:
    """Three significant digits."""
    return f"{float(f'{number:.3g}'):,.12g}"


def _count(number: float | None) -> str:
    return "" if number is None else f"{number:,.0f}"
