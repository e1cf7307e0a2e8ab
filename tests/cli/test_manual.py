"""The commands in the README and the manual run, and print what it shows."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from palm._cli import main

ROOT = Path(__file__).parents[2]
TABLE = ROOT / "examples" / "runs.csv"


def page(name):
    return (ROOT / name).read_text("utf-8")


def words(text):
    """Without the numbers and times, which may differ from one processor to the next."""
    return re.sub(r"after .* compiling|boxes in .* with|[\d.,e+-]+|\s", "", text)


def follow(palm, name):
    """Do as a page says. A table with a header replaces `runs.csv`, and other rows are added."""
    printed, table = "", Path("runs.csv")
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page(name), re.DOTALL):
        if language == "sh":
            printed = ""
            for line in re.findall(r"^palm (?!demo)(.*)", text.replace("\\\n", ""), re.M):
                run = palm(*shlex.split(line, comments=True))
                assert "second outcome" not in run.stderr
                printed += words(run.stdout)
        elif language == "text":
            assert [line for line in text.splitlines() if words(line) not in printed] == []
        elif language == "csv":
            old = table.read_text("utf-8")
            is_whole = text.partition("\n")[0] == old.partition("\n")[0]
            assert not is_whole or text.count("\n") == old.count("\n")
            table.write_text(text if is_whole else old + text, "utf-8")


def test_the_tutorial_goes_from_a_design_to_a_checked_certificate(palm):
    Path("runs.csv").unlink()
    follow(palm, "docs/tutorial.md")
    assert Path("runs.csv").read_text("utf-8") == TABLE.read_text("utf-8")
    assert Path("report.html").is_file()


def test_the_readme(palm):
    shutil.copytree(TABLE.parent, "examples")
    follow(palm, "README.md")
    assert Path("window.npz").is_file()


@pytest.mark.parametrize("name", ["optimum", "experiments", "guarantees", "command-line"])
def test_a_guide(palm, name):
    shutil.copy(TABLE, "runs.csv")
    follow(palm, f"docs/{name}.md")
    for picture in re.findall(r"!\[.*\]\((.*)\)", page(f"docs/{name}.md")):
        assert Path(picture).read_bytes().startswith(b"\x89PNG")


def test_the_reference_has_every_flag_and_no_other():
    options = [param.opts[-1] for command in main.commands.values() for param in command.params]
    flags = {option for option in options if option.startswith("--")} - {"--output"}
    text = page("docs/command-line.md") + page("docs/tables.md")
    assert set(re.findall(r"--[a-z][a-z-]+", text)) - {"--help"} == flags
