"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp

import palm

ROOT = Path(palm.__file__).parent
PACKAGES = sorted(path.parent for path in ROOT.glob("*/__init__.py"))
NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def nodes(package):
    for path in package.rglob("*.py"):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def private_members(package):
    """The private methods and fields of a package's classes."""
    names = set()
    for _, node in nodes(package):
        if isinstance(node, ast.ClassDef):
            for item in node.body:
                names.add(getattr(item, "name", getattr(getattr(item, "target", 0), "id", "")))
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
    return {name for name in names if re.match("_[a-z]", name)} - NAMED_TUPLES


def test_no_file_lies_loose_at_the_top():
    loose = sorted(path.name for path in ROOT.glob("*.py"))
    assert loose == ["__init__.py", "__main__.py", "checker.py"]  # which runs by itself


def test_the_architecture_names_every_package():
    page = (ROOT.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert [package.name for package in PACKAGES if f"`{package.name}/`" not in page] == []


def test_no_package_reads_the_private_fields_of_another():
    owned = {package: private_members(package) for package in PACKAGES}
    owned[ROOT / "_model"] |= owned[ROOT / "_algebra"]  # a model is an expression
    foreign = set().union(*owned.values())
    reads = [
        f"{path.relative_to(ROOT)}:{node.lineno} {node.attr}"
        for package in PACKAGES
        for path, node in nodes(package)
        if isinstance(node, ast.Attribute) and node.attr in foreign - owned[package]
    ]
    assert reads == []


def test_no_two_classes_share_a_name():
    texts = (path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py"))
    counts = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_modules_import_each_other():
    """Imports inside functions count. Those for annotations alone never run."""
    graph = grimp.build_graph("palm", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    graphlib.TopologicalSorter(imports).prepare()  # its error names the cycle
