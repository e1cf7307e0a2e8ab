"""The commands in the README and the manual run, and print what it shows."""

import re
import shlex
from pathlib import Path

from palm._cli import main

ROOT = Path(__file__).parents[2]


def page(name):
    return (ROOT / name).read_text("utf-8")


def blocks(name):
    return re.findall(r"```(\w+)\n(.*?)```", page(name).replace("\\\n", ""), re.DOTALL)


def words(text):
    return re.sub(r"after .* compiling|[\d.,e+-]+|\s", "", text)


def follow(palm, name):
    """Run a page's commands on the manual's table. The page's own rows are pasted under it."""
    table = dict(blocks("docs/command-line.md"))["csv"]
    Path("runs.csv").write_text(table, "utf-8")
    for language, text in blocks(name):
        if language == "csv" and text != table:
            Path("runs.csv").write_text(table + text, "utf-8")
        for line in text.splitlines() if language == "sh" else ():
            if re.match(r"palm \w+ \w+\.", line):
                yield palm(*shlex.split(line, comments=True)[1:])


def test_the_manual_runs(palm):
    first, *_ = follow(palm, "docs/command-line.md")
    assert Path("yield.png").read_bytes().startswith(b"\x89PNG")
    assert words(dict(blocks("docs/command-line.md"))["text"]) == words(first.stdout)


def test_from_a_table_to_a_window(palm):
    printed = words("".join(run.stdout for run in follow(palm, "docs/guarantees.md")))
    shown = [text for language, text in blocks("docs/guarantees.md") if language == "text"]
    assert shown
    assert all(words(line) in printed for text in shown for line in text.splitlines())
    assert Path("window.png").read_bytes().startswith(b"\x89PNG")


def test_the_readme_sets_no_outcome(palm):
    runs = list(follow(palm, "README.md"))
    assert runs
    assert not any("second outcome" in run.stderr for run in runs)


def test_two_rounds(palm):
    _, second = follow(palm, "docs/rounds.md")
    assert re.search(r"from 20 rows.*Pending +1 run", second.stdout, re.DOTALL)


def test_the_manual_has_every_flag():
    flags = {param.opts[-1] for command in main.commands.values() for param in command.params}
    text = page("docs/command-line.md") + page("docs/tables.md")
    assert flags - set(re.findall(r"--[a-z-]+", text)) <= {"file", "rows", "--output"}
