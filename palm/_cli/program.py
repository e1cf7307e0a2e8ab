"""The program, and its commands under the questions that they answer."""

import click

from palm._cli.commands.check import check
from palm._cli.commands.demo import demo
from palm._cli.commands.design import design
from palm._cli.commands.fit import fit
from palm._cli.commands.optimize import maximize, minimize
from palm._cli.commands.pareto import pareto
from palm._cli.commands.predict import predict
from palm._cli.commands.suggest import suggest
from palm._cli.commands.upkeep import backends, compile_ahead
from palm._cli.commands.verify import verify
from palm._cli.commands.window import window
from palm._cli.shell import CommandGroup

_QUESTIONS: dict[str, list[click.Command]] = {
    "Where is it best?": [maximize, minimize, pareto],
    "What shall I run next?": [design, suggest],
    "What is safe?": [verify, window],
    "What does the model say?": [fit, predict],
    "How can others check it?": [check],
    "Is palm ready?": [demo, backends, compile_ahead],
}


@click.group(
    cls=CommandGroup, sections=_QUESTIONS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="palm-mean", prog_name="palm")
def main() -> None:
    """Find the proved global optimum of a Gaussian process.

    \b
    palm demo
    palm maximize runs.csv --target yield

    The exit status is 0 when the gap closed, 1 when the search stopped early or nothing is
    feasible, and 2 for bad input. verify exits with 0 only if every claim holds.
    """
