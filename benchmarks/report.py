"""A run as Markdown tables. Every figure in docs/benchmarks.md comes from here."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean

import palm
from benchmarks.comparison import Comparison, capped, charged, comparisons
from benchmarks.run import Record, Run
from benchmarks.schedule import LONG_SOLVE

BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"
TITLES = {
    "headline": "Headline set",
    "constrained": "Constraints",
    "algebra": "Products, ratios and few ingredients",
    "acquisition": "Mean minus two standard deviations",
    "studies": "Seeded studies",
    "folder": "Saved models",
}
NAMES = {
    "palm": "palm",
    "scip": "SCIP",
    "maingo": "MAiNGO",
    "lbfgsb": "L-BFGS-B",
    "botorch": "`optimize_acqf`",
}
MISS = 0.01  # a heuristic misses when it ends this far above the best value known


def publish(run: Run, page: Path) -> None:
    """Rewrite the part of `page` between the markers, and draw the plot beside it."""
    from benchmarks.plot import draw

    if not run.records:
        raise palm.InputError(f"{run.folder} holds no results. Run the benchmark, or give --run.")
    before, _, rest = (page.read_text("utf-8") if page.is_file() else "").partition(BEGIN)
    _, marker, after = rest.partition(END)
    if not marker:
        raise palm.InputError(f"{page} needs the lines {BEGIN} and {END}.")
    picture, text = page.with_suffix(".png"), markdown(run)
    if draw(run, picture):
        text = f"![Seconds to close the gap, by solver and problem]({picture.name})\n\n{text}"
    page.write_text(f"{before}{BEGIN}\n\n{text}\n\n{END}{after}", "utf-8")


def markdown(run: Run) -> str:
    sections = {title: _beside_rivals(run, suite) for suite, title in TITLES.items()} | {
        "Nodes": _nodes(run),
        "Hard models on two threads": _hard(run),
        "Two threads against one": _threads(run),
        "Ten times the training points": _size(run),
        "A long run": _endurance(run),
        "Compile time": _compilation(run),
        "Checks": _checks(run),
        "Machine": _machine(run),
    }
    bodies = {title: "\n\n".join(parts) for title, parts in sections.items()}
    return "\n\n".join(f"### {title}\n\n{body}" for title, body in bodies.items() if body)


def _beside_rivals(run: Run, suite: str) -> Iterator[str]:
    rows, best = comparisons(run, suite), run.best_values()
    solvers = [name for name in NAMES if any(name in row.records for row in rows)]

    def cell(record: Record | None) -> str:
        if record is None or not record.trials:
            return _timing(record)
        misses = sum(value > best[record.problem][0] + MISS for value in record.trials)
        return f"{_seconds(record.seconds)}, missed {misses} of {len(record.trials)}"

    def cells(row: Comparison) -> list[str]:
        ratio = "" if row.speed_up is None else "≥ " * row.understated + _figure(row.speed_up)
        return [row.problem, *(cell(row.records.get(name)) for name in solvers), ratio]

    yield from _table(["Problem", *map(NAMES.__getitem__, solvers), "Speed-up"], map(cells, rows))
    if ratios := [row.speed_up for row in rows if row.speed_up is not None]:
        yield (
            f"Speed-up over the faster rival: **{_figure(geometric_mean(ratios))}** in geometric "
            f"mean and {_figure(min(ratios))} at the least, over {len(ratios)} of {len(rows)} "
            f"problems. On {sum(row.understated for row in rows)}, every rival reached the cap."
        )


def _nodes(run: Run) -> Iterator[str]:
    listed = {row["name"]: row["nodes_at_paper_gaps"] for row in run.facts["manifest"]}
    records = _select(run, "nodes", threads=1)
    ratios = {
        record.problem: record.nodes / int(listed[record.problem])
        for record in records
        if record.status == "optimal" and record.nodes
    }
    if ratios:
        yield (
            f"palm closes {len(ratios)} of {len(records)} models on one thread, with "
            f"**{geometric_mean(ratios.values()):.2f}** times the reference's nodes "
            "in geometric mean."
        )
    yield from _table(
        ["Model", "Time", "Nodes", "Reference nodes"],
        ([r.problem, _timing(r), _count(r.nodes), _count(int(listed[r.problem]))] for r in records),
    )


def _hard(run: Run) -> Iterator[str]:
    records = _select(run, "hard", threads=2)
    yield from _table(
        ["Model", "Time", "Nodes"], ([r.problem, _timing(r), _count(r.nodes)] for r in records)
    )
    if records:
        closed = sum(record.status == "optimal" for record in records)
        yield f"**{closed} of {len(records)}** close within {records[0].limit:g} s."


def _threads(run: Run) -> Iterator[str]:
    pairs = [
        (one, two)
        for one in _select(run, "nodes", threads=1) + _select(run, "hard", threads=1)
        if (two := run.records.get((one.suite, one.problem, one.solver, 2)))
        and one.status == two.status == "optimal"
        and one.seconds > LONG_SOLVE
    ]
    ratios = [one.seconds / two.seconds for one, two in pairs]
    yield from _table(
        ["Model", "One thread", "Two threads", "Ratio"],
        (
            [one.problem, _timing(one), _timing(two), f"{ratio:.2f}"]
            for (one, two), ratio in zip(pairs, ratios, strict=True)
        ),
    )
    if ratios:
        yield f"Two threads are **{geometric_mean(ratios):.2f}** times as fast in geometric mean."


def _size(run: Run) -> Iterator[str]:
    records = _select(run, "size")
    yield from _table(
        ["Model", "Time", "Nodes", "Peak memory (MB)"],
        ([r.problem, _timing(r), _count(r.nodes), _count(r.peak_megabytes)] for r in records),
    )
    if [record.status for record in records] == ["optimal"] * 2:
        yield f"The larger takes **{records[1].seconds / records[0].seconds:.1f}** times as long."


def _endurance(run: Run) -> Iterator[str]:
    for record in _select(run, "endurance"):
        yield f"{record.problem} on one thread, with a peak of {_count(record.peak_megabytes)} MB."
        yield from _table(
            ["Seconds", "Nodes", "Gap", "Resident memory (MB)"],
            (
                [_figure(seconds), _count(nodes), f"{gap:.4g}", _count(memory)]
                for seconds, nodes, gap, memory in record.history[1::2]
            ),
        )


def _compilation(run: Run) -> Iterator[str]:
    labels = {"uncached": "With an empty cache (compiles)", "cached": "With the cache filled"}
    rows = ([labels[record.solver], _timing(record)] for record in _select(run, "compile"))
    return _table(["First solve of a process", "Time"], rows)


def _checks(run: Run) -> Iterator[str]:
    bounds = sum(record.bound is not None for record in run.records.values())
    yield from (f"**Contradiction.** {line}" for line in run.contradictions())
    if not run.contradictions():
        yield f"None of the {bounds} bounds lies above the best value known for its problem."
    for record in run.records.values():
        if record.failed:
            yield f"{record.solver} on {record.problem} {record.status}"


def _machine(run: Run) -> Iterator[str]:
    facts = run.facts
    versions = ", ".join(f"{name} {number}" for name, number in facts["versions"].items())
    commits = {record.commit for record in run.records.values() if record.solver == "palm"}
    yield (
        f"{facts['processor']}, {facts['cores']} cores, {facts['system']}. {versions}. "
        f"palm at commit {', '.join(sorted(commits - {''})) or 'unknown'}. The cap was "
        f"{facts['cap']:g} s, and the rivals and the long run went {facts['jobs']} at a time."
    )


def _select(run: Run, suite: str, threads: int = 1) -> list[Record]:
    records = run.records.values()
    chosen = (record for record in records if (record.suite, record.threads) == (suite, threads))
    return sorted(chosen, key=lambda record: record.problem)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """One table, or nothing if it has no rows."""
    if body := list(rows):
        rule = ["---", *["---:"] * (len(header) - 1)]
        yield "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])


def _timing(record: Record | None) -> str:
    if record is None:
        return ""
    if capped(record):
        value, bound = record.value, record.bound
        gap = math.inf if value is None or bound is None else value - bound
        return f"> {charged(record):g} s" + (f" (gap {_figure(gap)})" if gap < 1e15 else "")
    return _seconds(record.seconds) if record.status == "optimal" else record.status.split(":")[0]


def _seconds(seconds: float) -> str:
    return f"{_figure(1e3 * seconds)} ms" if seconds < 1 else f"{_figure(seconds)} s"


def _figure(number: float) -> str:
    """Three significant digits."""
    return f"{float(f'{number:.3g}'):,.12g}"


def _count(number: float | None) -> str:
    return "" if number is None else f"{number:,.0f}"
