"""What `make lowest` runs: a use of every declared dependency, with nothing else installed."""

import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import openpyxl

import palm
from benchmarks.cluster import local_client
from palm.backends import describe_backends
from palm.testing import check_backend

README = Path(__file__).resolve().parent.parent / "README.md"


def compiler():
    subprocess.run([sys.executable, "-m", "palm", "compile"], check=True)


def readme():
    for example in re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.M | re.S):
        exec(example, {})


def backends():
    for backend in describe_backends():
        print(backend.name, backend.version, flush=True)
        check_backend(backend.name)


def command():
    X = np.random.default_rng(0).random((30, 2))
    rows = [["température", "durée", "yield"], *np.c_[X, np.sin(5 * X).sum(axis=1)].tolist()]
    with tempfile.TemporaryDirectory() as folder:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(Path(folder, "runs.xlsx"))
        text = "\n".join(",".join(map(str, row)) for row in rows)
        Path(folder, "runs.csv").write_text(text, "cp1252")
        for table in ("runs.xlsx", "runs.csv"):
            arguments = [sys.executable, "-m", "palm", "maximize", table, "--plot", "runs.png"]
            subprocess.run(arguments, cwd=folder, check=True)


def cluster():
    random = np.random.default_rng(0)
    model = palm.PosteriorMean(random.random((60, 6)), random.normal(size=60), lengthscales=0.25)
    with local_client(1) as client:
        assert palm.minimize(model, executor=client).success


if __name__ == "__main__":
    warnings.simplefilter("error", palm.PalmWarning)
    for check in (compiler, readme, backends, command, cluster):
        check()
    print("palm works on the lowest versions.")
