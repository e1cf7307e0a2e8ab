"""A folder of small tables and models, and a way to run the command in it."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

import palm as library
from palm._cli import main


class Palm:
    """Runs the command in this process."""

    def __call__(self, *arguments, status=0, **settings):
        run = CliRunner().invoke(
            main, list(map(str, arguments)), catch_exceptions=False, **settings
        )
        assert run.exit_code == status, run.output
        return run

    def json(self, *arguments, **settings):
        return json.loads(self(*arguments, "--json", **settings).stdout, parse_constant=pytest.fail)

    def refusal(self, *arguments):
        run = self(*arguments, status=2)
        assert not run.stdout
        return run.stderr


@pytest.fixture
def palm(tmp_path, monkeypatch):
    """The command, in a folder that holds `runs.csv` and a model of its yield, `bowl.npz`.

    The yield peaks at 90 where the temperature is 70 and the flow is 2, and the waste is the flow.
    """
    monkeypatch.chdir(tmp_path)
    X = np.array([(t, f) for t in np.linspace(40, 100, 5) for f in np.linspace(0, 3, 5)])
    y = 90 - ((X[:, 0] - 70) / 10) ** 2 - 4 * (X[:, 1] - 2) ** 2
    names = ["Temp (°C)", "Flow (mL/min)"]
    header = ",".join([*names, "Waste", "Yield (%)"])
    table = np.column_stack([X, X[:, 1], y])
    np.savetxt("runs.csv", table, "%.10g", ",", header=header, comments="", encoding="utf-8")
    library.PosteriorMean.from_data(
        X, y, lengthscales=[80, 4], variance=1e3, noise=1e-4, offset=80, feature_names=names
    ).save("bowl.npz")
    return Palm()
