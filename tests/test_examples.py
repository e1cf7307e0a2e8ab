"""The scripts in examples/ run, and prove what they say."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_the_scikit_learn_model():
    script = run("scikit_learn_model")
    result, pipeline = script["result"], script["pipeline"]
    assert result.success
    assert pipeline.predict([result.x])[0] == pytest.approx(result.fun)
    assert pipeline.predict(script["X"]).max() <= result.bound


def test_the_botorch_loop(capsys):
    outcomes = run("botorch_loop")["Y"]
    assert capsys.readouterr().out.count("optimal") == 5
    assert outcomes[10:].max() > outcomes[:10].max()


def test_the_formulation():
    script = run("formulation")
    best, front = script["best"], script["front"]
    assert (best.success, front.success) == (True, True)
    blends = np.vstack([best.x, front.x])
    np.testing.assert_allclose(blends.sum(axis=1), 1.0)
    assert not blends[:, 2:].all(axis=1).any()
    assert script["drying"].predict(best.x)[0] <= 15 + 1e-6
