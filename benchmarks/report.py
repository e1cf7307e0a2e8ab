"""A run as Markdown tables. Every figure in docs/benchmarks.md comes from here."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean, linear_regression, median

import palm
from benchmarks.comparison import Comparison, comparisons, in_natural_order
from benchmarks.models.published import needs_table
from benchmarks.models.recipe import Recipe
from benchmarks.run import Record, Run

BEGIN, END = "<!-- results: begin -->", "<!-- results: end -->"
TITLES = {
    "headline": "Headline set",
    "inputs": "By the number of inputs",
    "wide": "Wide models",
    "loops": "Models from BoTorch loops",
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
LONGEST_TABLE = 12  # rows, past which a table is folded away
MISS = 0.01  # a heuristic misses when it ends this far above the best value known


def publish(run: Run, page: Path) -> None:
    """Rewrite the part of `page` between the markers, and draw the picture beside it."""
    from benchmarks.picture import draw

    if not run.records:
        raise palm.InputError(f"{run.folder} holds no results. Run the benchmark, or give --run.")
    before, _, rest = (page.read_text("utf-8") if page.is_file() else "").partition(BEGIN)
    _, marker, after = rest.partition(END)
    if not marker:
        raise palm.InputError(f"{page} needs the lines {BEGIN} and {END}.")
    picture, text = page.with_suffix(".png"), markdown(run)
    if draw(run, picture):
        text = f"![Each solver's time by the number of inputs]({picture.name})\n\n{text}"
    page.write_text(f"{before}{BEGIN}\n\n{text}\n\n{END}{after}", "utf-8")


def markdown(run: Run) -> str:
    sections = {title: _beside_rivals(run, suite) for suite, title in TITLES.items()} | {
        "The easier models": _alone(run, "easier"),
        "The hard models": _alone(run, "hard"),
        "Two threads against one": _threads(run),
        "More training points": _size(run),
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
    has_rivals = any(row.faster_rival for row in rows)

    def cell(record: Record | None) -> str:
        if record is None or not record.trials:
            return _timing(record)
        misses = sum(value > best[record.problem][0] + MISS for value in record.trials)
        return f"{_seconds(record.seconds)}, missed {misses} of {len(record.trials)}"

    def cells(row: Comparison) -> list[str]:
        ratio = "" if row.speed_up is None else "≥ " * row.understated + _figure(row.speed_up)
        timings = (cell(row.records.get(name)) for name in solvers)
        return [_label(row.problem), *timings, *[ratio] * has_rivals]

    if ratios := [row.speed_up for row in rows if row.speed_up is not None]:
        yield (
            f"Speed-up over the faster rival: **{_figure(geometric_mean(ratios))}** in geometric "
            f"mean and {_figure(min(ratios))} at the least, over {len(ratios)} of {len(rows)} "
            f"problems. On {sum(row.understated for row in rows)}, every rival reached the cap."
        )
    yield from _beside_multistart(rows)
    header = ["Problem", *map(NAMES.__getitem__, solvers), *["Speed-up"] * has_rivals]
    yield from _table(header, map(cells, rows))


def _beside_multistart(rows: list[Comparison]) -> Iterator[str]:
    pairs = [
        (row.records["palm"], row.records["lbfgsb"])
        for row in rows
        if {"palm", "lbfgsb"} <= row.records.keys()
        and not any(r.failed for r in row.records.values())
    ]
    if pairs:
        own, local = (median(pair[side].charged for pair in pairs) for side in (0, 1))
        yield (
            f"{_closed([pair[0] for pair in pairs])} Its median time is {_seconds(own)}, and that "
            f"of L-BFGS-B is {_seconds(local)}."
        )


def _closed(records: list[Record]) -> str:
    closed = sum(record.status == "optimal" and not record.capped for record in records)
    return f"palm proves **{closed} of {len(records)}** within {records[0].limit:g} s."


def _alone(run: Run, suite: str) -> Iterator[str]:
    """palm by itself, or in turns with an earlier checkout."""
    records = _select(run, suite)
    paired = [record for record in records if "earlier" in record.extras]
    if not (records := paired or records):
        return
    yield _closed(records)
    header = ["Model", "Time", "Boxes"]
    rows = [[_label(r.problem), _timing(r), _count(r.nodes)] for r in records]
    if paired:
        ratios = [record.extras["speed_up"] for record in paired]
        yield (
            f"It is **{geometric_mean(ratios):.2f}** times as fast as the earlier checkout in "
            f"geometric mean, and {min(ratios):.2f} times at the least."
        )
        header += ["Earlier checkout", "Speed-up"]
        for row, record, ratio in zip(rows, paired, ratios, strict=True):
            row += [_seconds(record.extras["earlier"]), f"{ratio:.2f}"]
    yield from _table(header, rows)


def _threads(run: Run) -> Iterator[str]:
    pairs = [
        (one, two)
        for one in _select(run, "threads")
        if (two := run.records.get((one.suite, one.problem, one.solver, 2)))
        and one.status == two.status == "optimal"
    ]
    ratios = [one.seconds / two.seconds for one, two in pairs]
    if ratios:
        yield f"Two threads are **{geometric_mean(ratios):.2f}** times as fast in geometric mean."
    yield from _table(
        ["Model", "One thread", "Two threads", "Ratio"],
        (
            [_label(one.problem), _timing(one), _timing(two), f"{ratio:.2f}"]
            for (one, two), ratio in zip(pairs, ratios, strict=True)
        ),
    )


def _size(run: Run) -> Iterator[str]:
    records = [record for record in _select(run, "size") if not record.failed]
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
    yield from _table(
        ["Model", "Time", "Boxes", "Memory of the solve (MB)"],
        (
            [_label(r.problem), _timing(r), _count(r.nodes), _figure(r.extras.get("megabytes", 0))]
            for r in records
        ),
    )


def _endurance(run: Run) -> Iterator[str]:
    for record in _select(run, "endurance"):
        peak = _count(record.extras.get("megabytes"))
        yield f"{_label(record.problem)} on one thread, with a peak of {peak} MB."
        yield from _table(
            ["Seconds", "Boxes", "Gap", "Resident memory (MB)"],
            (
                [_figure(seconds), _count(nodes), f"{gap:.4g}", _count(memory)]
                for seconds, nodes, gap, memory in record.history[1::2]
            ),
        )


def _compilation(run: Run) -> Iterator[str]:
    records = [record for record in _select(run, "compile") if record.extras]
    columns = {
        "first": "With an empty cache",
        "second": "With the cache filled",
        "earlier first": "Earlier checkout, empty",
        "earlier second": "Earlier checkout, filled",
    }
    keys = [key for key in columns if all(key in record.extras for record in records)]
    rows = ([r.problem, *(_seconds(r.extras[key]) for key in keys)] for r in records)
    return _table(["A whole process", *map(columns.__getitem__, keys)], rows)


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
    others = NAMES.keys() - {"palm"}
    commits = {record.commit for record in run.records.values() if record.solver not in others}
    yield (
        f"{facts['processor']}, {facts['cores']} cores, {facts['system']}. {versions}. "
        f"palm at commit {', '.join(sorted(commits - {''})) or 'unknown'}. "
        f"The rivals and the long run went {facts['jobs']} at a time."
    )


def _select(run: Run, suite: str, threads: int = 1) -> list[Record]:
    records = run.records.values()
    chosen = (record for record in records if (record.suite, record.threads) == (suite, threads))
    return sorted(chosen, key=lambda record: in_natural_order(record.problem))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    """One table, or nothing if it has no rows."""
    if body := list(rows):
        rule = ["---", *["---:"] * (len(header) - 1)]
        table = "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *body])
        folded = f"<details><summary>All {len(body)} rows</summary>\n\n{table}\n\n</details>"
        yield folded if len(body) > LONGEST_TABLE else table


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
