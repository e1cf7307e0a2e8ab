"""The README's and the docs' examples run, their links resolve, and the reference is complete."""

import re
import shutil
from pathlib import Path

import pytest

import palm

ROOT = Path(__file__).resolve().parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if examples(page)])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "runs.csv", tmp_path)
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(PAGES[name]), start=1):
        exec(compile(example, f"{name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_resolve(name):
    text = re.sub(r"```.*?```|`.*?`", "", PAGES[name].read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text(encoding="utf-8")
    assert [name for name in PAGES if f"(docs/{name})" not in readme] == ["README.md"]


def test_the_reference_names_everything_public():
    reference = PAGES["api.md"].read_text(encoding="utf-8")
    assert [name for name in palm.__all__ if not re.search(rf"`{name}\b", reference)] == []
