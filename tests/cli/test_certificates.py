"""`--certificate` and `palm check`."""

import sys
from pathlib import Path

from palm._certifying.draft import Draft

PROOF = "--certificate", "proof.npz"
TABLE = "runs.csv", "--ignore", "Waste"


def test_each_command_writes_what_check_proves(palm):
    run = palm("maximize", "bowl.npz", "--abs-gap", 1, "--report", "page.html", *PROOF)
    assert "palm check proof.npz" in run.stdout
    assert "palm check proof.npz" in Path("page.html").read_text("utf-8")
    assert "'Temp (°C)' is from 40.0 to 100.0" in palm("check", "proof.npz").stdout

    assert palm.json("verify", *TABLE, "--limit", "yield <= 95", *PROOF)["certificate"] == PROOF[1]
    assert "'Yield (%)' <= 95.0\nPROVED." in palm("check", "proof.npz").stdout

    palm("window", *TABLE, "--limit", "yield >= 80", *PROOF)
    assert "'Yield (%)' >= 80.0\nPROVED." in palm("check", "proof.npz").stdout


def test_an_older_file_is_not_passed_off_as_new(palm, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("proof.npz").write_text("older")
    monkeypatch.setattr(Draft, "place", interrupt)
    record = palm.json("maximize", "bowl.npz", *PROOF)
    assert (record["success"], record["certificate"]) == (True, None)
    assert "The file there is an older one" in record["warnings"][0]


def test_refusals(palm, monkeypatch):
    assert "End it in .npz" in palm.refusal("maximize", *TABLE, "--certificate", "runs.csv")
    assert "its own file" in palm.refusal("maximize", "bowl.npz", "--certificate", "bowl.npz")
    assert "Cannot read" in palm.refusal("check", "bowl.npz")
    monkeypatch.setitem(sys.modules, "flint", None)
    assert "pip install '.[certificates]'" in palm.refusal("check", "proof.npz")
    assert "pip install '.[certificates]'" in palm.refusal("maximize", *TABLE, *PROOF)
