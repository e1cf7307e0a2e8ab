"""What `--report` writes: one page of HTML that needs nothing else. `page.html` lays it out."""

from __future__ import annotations

import base64
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from palm._algebra.categories import Category, as_label
from palm._base.errors import how_to_install, warn
from palm._base.files import replacing
from palm._cli.output.points import TextTable
from palm._cli.output.report import Facts, Report, describe_quality
from palm._cli.shell import invocation, visible
from palm._display.canvas import can_draw
from palm._display.figures import percent, roughly
from palm._display.fit_plot import plot_fit
from palm._fitting.importance import importance
from palm._study.question import Question
from palm._study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED = 30  # labels or choices of one input
_MOST_COLUMNS = 9  # across a sheet of paper, beside the first
_IN_THE_TABLE_OF_FITS = "Fit", "Coverage"


def write_page(
    path: str,
    study: Study,
    question: Question,
    report: Report,
    figure: Figure | None,
    *,
    success: bool,
) -> None:
    """`figure` shows the result. Every text is escaped, so a column's name stays text."""
    import jinja2

    if not can_draw():
        warn(f"The report has no pictures, which need matplotlib. {how_to_install('plot')}")
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else visible(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = environment.from_string(template).render(
        printable=_printable,
        aim=question.aim,
        report=report,
        success=success,
        inputs=_inputs(study, question),
        conditions=_conditions(study, question),
        picture=figure and _embedded(figure),
        beliefs=[fact for fact in report.model if fact[0] not in _IN_THE_TABLE_OF_FITS],
        fits=_fits(study, question),
        fit_pictures=_fit_pictures(study) if can_draw() and not study.is_hurried else {},
        invocation=invocation(),
        version=metadata.version("palm-mean"),
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )
    with replacing(Path(path)) as file:
        file.write(page.encode())


def _printable(rows: TextTable) -> Iterator[tuple[Sequence[str], list[Sequence[str]]]]:
    """A table in parts that fit on paper, each as a header and rows. No column is empty."""
    first, *others = (column for column in zip(*rows, strict=True) if any(column[1:]))
    across = math.ceil(len(others) / math.ceil(len(others) / _MOST_COLUMNS))
    for start in range(0, len(others), across):
        header, *body = zip(first, *others[start : start + across], strict=True)
        yield header, list(body)


def _inputs(study: Study, question: Question) -> TextTable:
    """A table of what each input may be, beside what it was in the runs."""
    rows = [["Input", "Allowed", "In the runs", "Drift", "The window must hold"]]
    for name, allowed in question.bounds.items():
        if isinstance(field := study.space.field(name), Category):
            may, was = _listed(allowed), _listed(list(field.labels))
        else:
            runs = study.runs.X[:, field]
            may = _listed(question.choices[name]) if name in question.choices else _span(allowed)
            may += ", whole numbers" * (name in question.integers)
            may += f", in steps of {question.steps[name]:.15g}" if name in question.steps else ""
            may += ", on a log scale" * (name in question.log)
            was = _span([runs.min(), runs.max()])
        drift, held = question.drift.get(name), question.around.get(name)
        rows.append([name, may, was if study.runs.outcomes else ""])
        rows[-1].append("" if drift is None else f"± {as_label(drift)}")
        rows[-1].append("" if held is None else as_label(held))
    return rows


def _span(ends: list[Any]) -> str:
    return " to ".join(dict.fromkeys(f"{end:.10g}" for end in ends))


def _listed(values: list[Any]) -> str:
    more = len(values) - _MOST_LISTED
    return ", ".join(map(as_label, values[:_MOST_LISTED])) + f" and {more:,} more" * (more > 0)


def _conditions(study: Study, question: Question) -> Facts:
    facts = [("Limit", text) for text in question.limits]
    if question.confidence is not None:
        facts.append(("Confidence", f"{100 * question.confidence:.12g}% for each limit"))
    elif question.limits:
        facts.append(("Confidence", "none: the limits are on the predictions, with no margin"))
    for verb, names in (("rises", question.rises), ("falls", question.falls)):
        facts += [("Slope", f"{study.target} {verb} with {name}") for name in names]
    facts += [("Rule", text) for text in question.rules]
    if question.candidates is not None:
        facts.append(("Rule", f"only the {question.candidates:,} rows that have no outcome"))
    return facts + [("Rule", "stay near the runs")] * question.near_data


def _fits(study: Study, question: Question) -> TextTable:
    """A table of how well each model predicts the runs that it has not seen."""
    rows = [["Outcome", "Runs", "Kernel", "R²", "RMSE", "Coverage", "Widening"]]
    for name, model in study.models.items():
        if (quality := model.quality) is None:
            continue
        repeated = f" at {quality.distinct_rows:,} settings" * (
            quality.distinct_rows < quality.rows
        )
        coverage = "" if quality.coverage is None else percent(quality.coverage)
        rows.append(
            [
                name + ", on a log scale" * (name in question.log),
                f"{quality.rows:,}{repeated}",
                " + ".join(str(component.kernel) for component in model.components),
                f"{quality.loo_r2:.3f}" + " (poor)" * bool(quality.poor),
                roughly(quality.loo_rmse),
                coverage + " (poor)" * quality.overconfident,
                f"{quality.widening:.2f}",
            ]
        )
    return rows if rows[1:] else []


def _fit_pictures(study: Study) -> dict[str, str]:
    pictures = {}
    for name, left_out in study.left_out.items():
        model = study.models[name]
        assert model.quality is not None
        title = f"{name}: {describe_quality(model.quality)}"
        pictures[name] = _embedded(plot_fit(model, left_out, importance(model), title))
    return pictures


def _embedded(figure: Figure) -> str:
    """An address that holds the picture. The browser sets its text, and so has every script."""
    import matplotlib

    content = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
