"""Poles that only forbidden points reach, and objectives that are constant."""

import itertools

import numpy as np
import pytest

import palm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

a, b = palm.inputs(2)
SQUARE = [(0, 1), (0, 1)]
WHOLE, DOSES = range(-2, 6), [0.1, 0.3, 0.35, 0.9]


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    ("objective", "second"),
    [
        (1 / (a - 3) + b, WHOLE),
        ((a - 3) ** -2 + b, WHOLE),
        (palm.log(a - 1) + palm.log(abs(b)), WHOLE),
        (1 / (a - b), WHOLE),
        (1 / (a * b - 6), WHOLE),
        (a / (b - 0.3), DOSES),
        ((1 + b) / (a - 3), None),
        (1 / ((a - 3) * (b + 1)) ** 3, None),
        (1 / (a * (b + 1) + a * b), None),
    ],
)
def test_a_pole_on_a_discrete_value_is_left_out(objective, second, maximize):
    bounds = [(-2, 5), (0, 1) if second is None else palm.Choice(second)]
    solve, sign = (palm.maximize, -1) if maximize else (palm.minimize, 1)
    result = solve(objective, bounds, integrality=[1, 0], abs_gap=1e-6)
    grid = np.array(list(itertools.product(WHOLE, second or [0, 1])))
    least = np.nanmin(sign * objective.predict(grid))
    assert result.success
    assert sign * result.bound <= least <= sign * result.fun <= least + 1e-6


def test_many_poles_are_not_mistaken_for_one_that_can_be_neared():
    result = palm.maximize(1 / (a - b), [(0, 300)] * 2, integrality=1)
    assert (result.status, result.fun) == ("optimal", 1.0)


def test_a_pole_in_a_constraint_or_a_front():
    settings = {"bounds": [(0, 5), (0, 1)], "integrality": [1, 0]}
    result = palm.maximize(b - abs(a - 3), constraints=b / (a - 3) <= 0.5, **settings)
    assert (result.status, result.x[0]) == ("optimal", 2)
    front = palm.pareto([1 / (a - 3) + b, a - b], maximize=False, **settings)
    assert front.success
    assert 3 not in front.x[:, 0]


def test_nothing_but_a_pole_is_infeasible():
    result = palm.maximize(b / (a - 3), [(2.5, 3.5), (0, 1)], integrality=[1, 0])
    assert result.status == "infeasible"


@pytest.mark.parametrize(
    ("objective", "bounds", "place"),
    [
        (1 / (a * b), [palm.Choice([0, 2]), (0, 1)], r"x\[0\] = 2"),
        (1 / (3 * a - 0.6) + 0 * b, [palm.Choice([0.1, 0.2, 0.7]), (0, 0)], r"x\[0\] = 0.2,"),
    ],
    ids=["neared by a continuous input", "missed only by rounding"],
)
def test_any_other_pole_is_refused_by_its_place(objective, bounds, place):
    with pytest.raises(palm.InputError, match=f"no upper bound.* near {place}"):
        palm.maximize(objective, bounds)


@pytest.mark.parametrize(
    "constant",
    [lambda f: f - f, lambda f: 0 * f + 1e9, lambda f: palm.hinge(f - 9), lambda f: a * b - b * a],
    ids=["zero", "large", "idle hinge", "cancelling products"],
)
def test_a_constant_objective_leaves_the_others_optimum(bumpy, constant):
    front = palm.pareto([bumpy, constant(bumpy)], SQUARE, maximize=True)
    best = palm.maximize(bumpy, SQUARE)
    assert front.success
    assert best.fun - front.gap[0] <= front.values[0, 0] <= best.bound
    assert front.gap[0] < 1e-4


def test_a_constant_among_three_objectives_or_beside_another():
    front = palm.pareto([0 * a + 2, a + 0 * b, (1 - a) ** 2 + b], SQUARE, maximize=False)
    assert front.success
    assert np.ptp(front.values[:, 1]) > 0.9
    assert palm.pareto([a - a, b - b], SQUARE, maximize=False).success
