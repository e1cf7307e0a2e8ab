"""Fitted reference models, against the best values known for them."""

import csv

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import palm

ROUNDING = 1e-7  # the manifest has seven decimals


@pytest.fixture(scope="module")
def instances(shared):
    with open(shared / "instances" / "manifest.csv") as file:
        return [
            (row, palm.load(shared / "instances" / f"{row['name']}.npz"))
            for row in csv.DictReader(file)
        ]


def test_every_counted_instance_closes_in_half_the_nodes(instances):
    ratios = []
    for row, model in instances:
        counted = row["nodes_at_paper_gaps"]
        result = palm.minimize(
            model, abs_gap=0.1, rel_gap=0.01, node_limit=None if counted else 2000
        )
        assert result.bound <= float(row["best_known"]) + ROUNDING, row["name"]
        if counted:
            assert result.success, row["name"]
            ratios.append(result.nodes / int(counted))
    assert np.exp(np.log(ratios).mean()) <= 0.5


def test_every_proved_instance_closes_to_a_millionth(instances):
    for row, model in instances:
        if row["proved_to_1e-6"] == "yes":
            result = palm.minimize(model, abs_gap=1e-6)
            assert result.success, row["name"]
            assert result.bound <= float(row["best_known"]) + ROUNDING, row["name"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [RBF([1.0] * 4), Matern([1.0] * 4, nu=2.5)])
def test_a_real_table_in_its_raw_units(shared, kernel):
    table = np.loadtxt(shared / "data" / "autoam.csv", delimiter=",", skiprows=1)
    gp = GaussianProcessRegressor(ConstantKernel() * kernel + WhiteKernel(), normalize_y=True)
    box = np.array([(0, 5), (0, 10), (-1, 1), (-1, 1)])
    result = palm.maximize(gp.fit(table[:, :-1], table[:, -1]), box)
    assert result.success
    assert result.fun == pytest.approx(gp.predict([result.x])[0], abs=1e-10)
    assert result.bound >= gp.predict(np.random.default_rng(0).uniform(*box.T, (20_000, 4))).max()
