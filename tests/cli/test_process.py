"""What shows only in a real process: imports, signals, the locale and a cluster."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import palm as library

COMMAND = [sys.executable, "-m", "palm"]


def save_rough_model(path, inputs, lengthscale):
    random = np.random.default_rng(0)
    X, alpha = random.random((300, inputs)), random.normal(size=300)
    model = library.PosteriorMean(X, alpha, lengthscales=lengthscale)
    model.save(path)
    return model


def imported_by(*arguments):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "palm", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in run.stderr.splitlines()}


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "click" in modules
    assert not modules & {"scipy", "numba", "sklearn", "matplotlib", "openpyxl", "rich", "pandas"}


def test_a_saved_model_needs_no_fitting_library(palm):
    modules = imported_by("maximize", "bowl.npz")
    assert "numba" in modules
    assert not modules & {"sklearn", "matplotlib", "pandas", "pyscipopt", "distributed"}


def test_names_that_the_locale_lacks_are_escaped(palm):
    library.PosteriorMean([0, 1], [1, -1], lengthscales=1, feature_names=["温"]).save("odd.npz")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert rb"\u6e29" in subprocess.check_output([*COMMAND, "minimize", "odd.npz"], env=environment)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot catch SIGTERM")
def test_sigterm_stops_cleanly(palm):
    hard = save_rough_model("hard.npz", inputs=6, lengthscale=0.2)
    # The child says when it is searching and dawdles, so the signal is neither early nor late.
    script = (
        "import functools, pathlib, time, palm, palm._cli;"
        "touch = lambda result: pathlib.Path('searching').touch() or time.sleep(1);"
        "palm.minimize = functools.partial(palm.minimize, callback=touch);"
        "palm._cli.main()"
    )
    flags = ["--json", "--checkpoint", "search.npz", "--time-limit", "120", "--threads", "1"]
    arguments = [sys.executable, "-c", script, "minimize", "hard.npz", *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        while not Path("searching").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        process.send_signal(signal.SIGTERM)
        answer = json.loads(process.communicate()[0])
    assert (process.returncode, answer["status"]) == (1, "interrupted")
    assert answer["bound"] <= answer["fun"] == pytest.approx(hard.predict(answer["x"])[0])
    assert Path("search.npz").exists()


def test_the_signal_handler_is_put_back(palm):
    before = signal.getsignal(signal.SIGTERM)
    palm("backends")
    assert signal.getsignal(signal.SIGTERM) is before


def test_a_scheduler(palm):
    from distributed import LocalCluster

    save_rough_model("rough.npz", inputs=6, lengthscale=0.2)
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as cluster:
        answer = palm.json("minimize", "rough.npz", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    alone = palm.json("minimize", "rough.npz")
    assert max(answer["bound"], alone["bound"]) <= min(answer["fun"], alone["fun"])
