"""Models that see an input through a logarithm or as a label, solved in the user's own units."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import palm
from palm._algebra.categories import coded
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.mean import assemble
from palm._problem.building import build_problem
from palm._problem.fingerprint import fingerprint
from palm._search.boxes import split
from palm.backends.native import NativeSolver

RANGES = [(1e-6, 1.0), (1e-3, 1e3)]
GRID = np.array(list(itertools.product(*(np.geomspace(*pair, 150) for pair in RANGES))))
SOLVENTS = ["acetone", "ethanol", "hexane", "toluene", "water"]


def encoded(points, features, lengthscales, **parts):
    encoding = Encoding(points.shape[1], tuple(features))
    alpha = np.random.default_rng(1).normal(size=len(points))
    kernels = [palm.Component("matern52", lengthscales)]
    return assemble(encoding(points), alpha, kernels, encoding=encoding, points=points, **parts)


def logged(**parts):
    points = GRID[np.random.default_rng(0).choice(len(GRID), 25)]
    features = [Feature(0, log=True), Feature(1, log=True)]
    return encoded(points, features, [2.0, 3.0], feature_names=["dose", "time"], **parts)


@pytest.fixture(scope="module")
def one_hot():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(30), np.eye(5)[np.arange(30) % 5]])
    names = ["heat", *(f"solvent = {label}" for label in SOLVENTS)]
    lengths = [0.2, *[0.8] * 5]
    return palm.PosteriorMean(X, rng.normal(size=30), lengthscales=lengths, feature_names=names)


def assert_best(result, values, sign=1):
    assert result.success
    assert sign * result.bound <= (sign * values).min()
    assert sign * result.fun <= (sign * values).min() + result.gap


@pytest.mark.parametrize("outcome", [None, LogOutcome()], ids=["plain", "log"])
@pytest.mark.parametrize("sign", [1, -1])
def test_six_decades_take_few_boxes(outcome, sign):
    model = logged(log_outcome=outcome)
    result = (palm.minimize if sign > 0 else palm.maximize)(model, RANGES)
    assert_best(result, model.predict(GRID), sign)
    assert result.fun == model.predict(result.x)[0]
    assert result.nodes < 400


def test_a_linear_rule_and_a_cost_on_log_scaled_inputs(backend):
    model, (dose, time) = logged(), palm.inputs(["dose", "time"])
    objective, rule = model + 0.5 * dose, 1000 * dose + time == 20
    result = palm.minimize(objective, RANGES, constraints=rule, backend=backend)
    doses = np.geomspace(1e-6, 0.019999, 4000)
    assert_best(result, objective.predict(np.column_stack([doses, 20 - 1000 * doses])))
    assert 1000 * result.x[0] + result.x[1] == pytest.approx(20, rel=1e-8)


def test_whole_numbers_and_choices_on_a_log_scale():
    model, doses = logged(), [1e-5, 3e-4, 0.02, 1.0]
    result = palm.minimize(model, [palm.Choice(doses), (0.5, 900)], integrality=[0, 1])
    assert_best(result, model.predict(list(itertools.product(doses, range(1, 901)))))
    assert result.x[0] in doses
    assert result.x[1].is_integer()


def test_one_model_may_see_an_input_plainly_and_another_in_its_logarithm():
    model = logged()
    plain = palm.PosteriorMean([[0.2, 300.0]], [-1.0], lengthscales=[0.3, 200.0])
    assert_best(palm.minimize(model + plain, RANGES), (model + plain).predict(GRID))


def test_a_backend_is_given_boxes_in_the_users_units():
    class Watcher(NativeSolver):
        def bound(self, batch):
            seen.append(batch)
            return super().bound(batch)

    seen = []
    palm.minimize(logged(), RANGES, backend=Watcher())
    assert seen[0].lower[0].tolist() == [1e-6, 1e-3]
    assert min(batch.upper[:, 0].min() for batch in seen[:4]) < 0.01  # halved in the logarithm


def test_a_log_scaled_search_resumes(tmp_path):
    model, path = logged(log_outcome=LogOutcome()), tmp_path / "search.npz"
    assert not palm.minimize(model, RANGES, checkpoint=path, callback=lambda _: True).success
    assert_best(palm.minimize(model, RANGES, checkpoint=path), model.predict(GRID))


def test_a_range_that_has_no_logarithm_is_refused_by_name():
    with pytest.raises(palm.InputError, match=r"'dose' through a logarithm.*above 0"):
        palm.minimize(logged(), {"dose": (0, 1)})


@pytest.mark.parametrize(
    ("bounds", "allowed"),
    [
        ({"heat": (0, 1)}, range(5)),
        ({"heat": (0, 1), "solvent": palm.Choice(["water", "hexane"])}, [2, 4]),
        ([(0, 1), ["acetone", "toluene"]], [0, 3]),
        ({"heat": (0, 1), "solvent": "ethanol"}, [1]),
        ([(0, 1), (0, 0), (0, 1), (0, 1), (0, 0), (0, 0)], [1, 2]),
    ],
)
def test_bounds_take_labels(one_hot, bounds, allowed):
    grid = [[heat, *np.eye(5)[label]] for heat in np.linspace(0, 1, 300) for label in allowed]
    result = palm.minimize(one_hot, bounds)
    assert_best(result, one_hot.predict(grid))
    assert sorted(result.x[1:]) == [0, 0, 0, 0, 1]
    assert result.x[1:].argmax() in allowed
    assert result.settings == {"heat": result.x[0], "solvent": SOLVENTS[result.x[1:].argmax()]}


def test_a_category_is_split_as_one_choice(one_hot):
    problem = build_problem(one_hot)
    lower, upper, _ = split(problem, problem.lower[None], problem.upper[None], np.array([3]))
    assert upper[:, 1:].tolist() == [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]]
    assert not lower[:, 1:].any()


def test_a_category_stated_by_hand_is_the_same_problem(one_hot):
    row = LinearConstraint([[0, 1, 1, 1, 1, 1]], 1, 1)
    by_hand = build_problem(one_hot, [(0, 1)] * 6, row, [0, 1, 1, 1, 1, 1])
    assert fingerprint(by_hand) == fingerprint(build_problem(one_hot, {"heat": (0, 1)}))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"solvent": palm.Choice(["milk"])}, "does not know the label 'milk'"),
        ({"solvent": (0, 1)}, "Choice of its labels"),
        ({"heat": palm.Choice(["hot"])}, "not a category"),
        ({"solvents": "water"}, r"inputs are \['heat', 'solvent'\]"),
        ({"solvent": "water", "solvent = water": (0, 0)}, "every label"),
    ],
)
def test_bad_labels(one_hot, bounds, message):
    with pytest.raises(palm.InputError, match=message):
        palm.minimize(one_hot, bounds)


@pytest.mark.parametrize(
    ("entry", "codes"), [((0, 4), range(5)), ((0.5, 3), [1, 2, 3]), (["water", "acetone"], [0, 4])]
)
def test_a_coded_category_stays_a_code(entry, codes, backend):
    points = np.column_stack([np.random.default_rng(0).random(30), np.arange(30) % 5])
    features = [Feature(0), *(Feature(1, code=code) for code in range(5))]
    model = encoded(points, features, [0.2, *[0.8] * 5], coded=[coded(1, SOLVENTS)])
    result = palm.maximize(model, [(0, 1), entry], backend=backend)
    assert_best(result, model.predict(list(itertools.product(np.linspace(0, 1, 300), codes))), -1)
    assert result.x[1] in codes
    assert result.settings == {"x1": result.x[0], "x2": SOLVENTS[int(result.x[1])]}
