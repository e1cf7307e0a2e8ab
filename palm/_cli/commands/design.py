"""`palm design`: the first runs of a campaign."""

import shlex
from pathlib import Path

import click

from palm._algebra.categories import Label
from palm._base.errors import InputError
from palm._cli.flags import DECIMAL_MARKS, SpaceFlags, flags
from palm._cli.output import records
from palm._cli.output.sheet import check_new, check_output
from palm._cli.parameters import NewFile
from palm._cli.shell import ListingCommand, say
from palm._display.figures import columns, counted
from palm._study.first_runs import first_runs
from palm._study.ranges import split_names
from palm._tables.numbers import is_number
from palm._tables.text import listing, tidy
from palm._tables.writing import Style, write_table

_MOST_RUNS = 2000


@click.command(cls=ListingCommand)
@click.option(
    "--runs", type=click.IntRange(1, _MOST_RUNS), required=True, metavar="N", help="How many."
)
@flags("allowed", SpaceFlags, but=["limits", "confidence", "near_data", "no_mixture", "unlink"])
@click.option("--log", multiple=True, metavar="NAME,...", help="Spread these on a log scale.")
@click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="NAME,...",
    help="The empty columns for what will be measured. Default: outcome.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Default: 0.")
@click.option(
    "--decimal",
    type=click.Choice(list(DECIMAL_MARKS)),
    default="point",
    help="The file's decimal mark. With a comma, semicolons part the columns.",
)
@click.option("-o", "--output", type=NewFile(), metavar="FIRST.csv", help="Write the table.")
@click.option("--json", is_flag=True, help="Print the runs as one JSON object.")
def design(
    runs: int,
    allowed: SpaceFlags,
    log: tuple[str, ...],
    targets: tuple[str, ...],
    seed: int,
    decimal: str,
    output: str | None,
    json: bool,
) -> None:
    """Lay out first runs that fill the space evenly.

    --bounds and --choices name the inputs. Once its outcomes are typed in, the file of -o is the
    table that the other commands read.

    \b
    palm design --bounds heat=40:90 time=5:60 --step heat=0.5 \\
        --choices solvent=water,ethanol --runs 12 -o runs.csv
    """
    check_output(output)
    check_new(output)
    settings = first_runs(allowed, log, runs, seed)
    inputs = list(settings[0])
    outcomes = list(dict.fromkeys(filter(None, map(tidy, split_names(targets, []))))) or ["outcome"]
    if both := [name for name in outcomes if name in inputs]:
        raise InputError(f"{listing(both)} is an input. Give --target another name.")
    if output is not None:
        cells = [[run.get(name, "") for run in settings] for name in (*inputs, *outcomes)]
        separator = ";" * (decimal == "comma" and not output.lower().endswith(".tsv"))
        style = Style(separator, DECIMAL_MARKS[decimal])
        write_table(Path(output), [*inputs, *outcomes], cells, style)
    if json:
        say(records.finished({"runs": settings, "inputs": inputs, "outcomes": outcomes}))
        return
    rows = [[str(i), *map(_shown, run.values())] for i, run in enumerate(settings, start=1)]
    table = columns([["", *inputs], *rows], indent=2)
    advice = "-o FIRST.csv writes them as a table, with a column for the outcome."
    if output is not None:
        later = [*_rule_flags(allowed, log), *_column_flags(settings, outcomes)]
        command = shlex.join(["palm", "suggest", output, *later])
        advice = (
            f"Type the outcomes into {output}. The file holds no rules, so give them again:\n"
            f"  {command} --maximize"
        )
    say(f"{counted(runs, 'run')}, in a random order:\n\n{table}\n\n{advice}")


def _shown(value: Label) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _rule_flags(allowed: SpaceFlags, log: tuple[str, ...]) -> list[str]:
    lists = {"--bounds": allowed.bounds, "--choices": allowed.choices, "--step": allowed.steps}
    words = [word for flag, texts in lists.items() if texts for word in (flag, *texts)]
    repeated = {
        "--integer": allowed.integers,
        "--constraint": allowed.constraints,
        "--at-most": allowed.at_most,
        "--log": log,
    }
    return words + [word for flag, own in repeated.items() for text in own for word in (flag, text)]


def _column_flags(settings: list[dict[str, Label]], outcomes: list[str]) -> list[str]:
    """What the file cannot say: that some numbers are labels, and which columns are measured."""
    cells = (cell for run in settings for cell in run.items())
    coded = {name: None for name, value in cells if isinstance(value, str) and is_number(value)}
    words = [word for name in coded for word in ("--categorical", name)]
    *others, target = outcomes
    return words + ["--target", target, "--ignore", ",".join(others)] * bool(others)
