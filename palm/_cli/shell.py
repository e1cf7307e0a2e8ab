"""How every command meets the shell: output, warnings, errors, signals and exit status."""

import atexit
import contextlib
import gc
import io
import os
import shlex
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import click

from palm._base.errors import PalmError, PalmWarning

STOPPED_EARLY = 1
BAD_INPUT = 2
UNDECIDED = 3
_LONGEST_HELP = 120  # characters of a command's first sentence
_LONGEST_START = 1.0  # seconds: a process that is older has been doing something else

# The library's advice, and the same for someone at a shell.
_IN_FLAGS = {
    "raise time_limit": "raise --time-limit",
    "raise node_limit": "raise --node-limit",
    "the tolerance": "--tolerance",
    "beats x by": "is better by",
    "beats that of x by": "is better by",
    "reduce the drift": "reduce --drift",
    "the objective at x": "the objective there",
    "allow a wider gap": "allow a wider gap with --abs-gap",
    "widen the bounds": "widen --bounds",
    "Widen the bounds, or allow repeats": "Widen --bounds or --choices, or add --repeats",
    "try another kernel": "try another --kernel",
    "backend='scip'": "--backend scip",
    "palm.from_model(model, output=i), where i is": "--model-output N, where N is",
    "Build it with PosteriorMean.from_data or palm.fit, or import a Gaussian process": (
        "Give its table instead, or a model that `palm fit` saved"
    ),
}


@dataclass
class Invocation:
    """What is known of the running command.

    Attributes:
        started: When it began, by `time.monotonic`.
        command: As it would be typed again.
        files: The SHA-256 of each file that it has read, by name.
        warnings: What it has warned of so far.
    """

    started: float
    command: str = ""
    files: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class CommandGroup(click.Group):
    """Runs a command so that a user's mistake ends in one message and no traceback.

    Its help lists the commands under the headings of `sections`.
    """

    def __init__(self, *, sections: Mapping[str, Sequence[click.Command]], **settings: Any) -> None:
        super().__init__(commands=[own for row in sections.values() for own in row], **settings)
        self._sections = sections

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.commands))
        for heading, commands in self._sections.items():
            rows = [
                (f"{own.name:{width}}", own.get_short_help_str(_LONGEST_HELP)) for own in commands
            ]
            if rows:
                formatter.write(f"\n{heading}\n")
                with formatter.indentation():
                    formatter.write_dl(rows)

    def main(self, args: Sequence[str] | None = None, *more: Any, **settings: Any) -> Any:
        settings["obj"] = Invocation(time.monotonic())
        if args is None:  # the command is the whole process, which so far has only been loading
            settings["obj"].started -= min(time.process_time(), _LONGEST_START)
            atexit.register(gc.freeze)  # or Python's exit scans all the compiler's objects
        return super().main(args, *more, **settings)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # names that the locale lacks
        try:
            with _showing_warnings(), _interrupting_on_sigterm():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click exits quietly
        except (PalmError, OSError) as error:
            say(f"Error: {_describe(error)}", err=True)
            ctx.exit(BAD_INPUT)
        except MemoryError:
            say("Error: Out of memory. Use fewer rows or a smaller model.", err=True)
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:
            say("Interrupted before there was a result.", err=True)
            ctx.exit(STOPPED_EARLY)


class ListingCommand(click.Command):
    """Reads `--bounds a=0:1 b=2:3` and `--shared a b` as repeated flags, which click cannot."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        invocation().command = shlex.join(["palm", str(self.name), *args])
        repeatable = {flag for param in self.params if param.multiple for flag in param.opts}
        expanded: list[str] = []
        for arg in args:
            flag, equals, value = arg.partition("=")
            if equals and flag in repeatable:
                expanded += [flag, value]
                continue
            is_file = os.path.exists(arg) or (not equals and os.path.splitext(arg)[1])
            if not arg.startswith("-") and not is_file:
                expanded += [flag for flag in expanded[-2:-1] if flag in repeatable]
            expanded.append(arg)
        return super().parse_args(ctx, expanded)


def say(text: str, *, err: bool = False) -> None:
    click.echo(visible(text), err=err)


def visible(text: str) -> str:
    """Control characters from a file or a path are spelled out, never obeyed."""
    if text.replace("\n", "").isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def leave(*, success: bool) -> NoReturn:
    sys.exit(0 if success else STOPPED_EARLY)


def in_flags(message: str) -> str:
    """A message of the library's, naming flags in place of Python arguments."""
    for argument, flag in _IN_FLAGS.items():
        message = message.replace(argument, flag)
    return message


def invocation() -> Invocation:
    running: Invocation = click.get_current_context().obj
    return running


@contextlib.contextmanager
def _showing_warnings() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := in_flags(str(message))) not in shown:
            shown.append(text)
            say(f"Warning: {text}", err=True)

    shown = invocation().warnings
    with warnings.catch_warnings():
        warnings.simplefilter("always", PalmWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _interrupting_on_sigterm() -> Iterator[None]:
    """Batch schedulers stop a job with SIGTERM. Treat it as Ctrl-C."""

    def interrupt(*_: Any) -> None:
        # It often comes twice, to the process and to its group, and must not cut the clean-up.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    return in_flags(str(error))
