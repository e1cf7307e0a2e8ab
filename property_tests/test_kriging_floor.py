"""The spectral bound of an acquisition function, against its exact value."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.relaxator import Target
from palm._bounds.uncertainty import kriging_floor
from palm._bounds.uncertainty.basis import basis_of
from palm._bounds.uncertainty.kriging_floor import KrigingFloor
from palm._bounds.uncertainty.level_sets import level_sets_of
from palm._problem.building import build_problem
from property_tests.contexts import context_of
from property_tests.strategies import KERNELS
from property_tests.test_trust_region import KINDS, LEADS, NOISES, Acquisition


@np.errstate(all="ignore")
def floor_after(steps, expression, lower, upper, thorough=True):
    """None if the mean is constant there."""
    context = context_of(build_problem(expression, np.column_stack([lower, upper])))
    sets, target = level_sets_of(context.objective), Target(math.inf, 1.0, math.inf)
    if not (sets.gain.parts and sets.gain.parts[0].free):
        return None
    floor = KrigingFloor(context, sets, basis_of(sets.gain, sets.deviation))
    floor._is_stuck = thorough
    for _ in range(steps):
        if floor.setup_work(target) < math.inf:
            floor.set_up(target)
    return floor


@settings(max_examples=settings().max_examples // 4)
@given(
    data=st.data(),
    kernel=st.sampled_from(KERNELS),
    noise=NOISES,
    kind=KINDS,
    lead=LEADS,
    steps=st.sampled_from([1, 4]),
)
def test_no_point_is_below_its_floor(data, kernel, noise, kind, lead, steps):
    case = Acquisition(data, kernel, noise, kind, lead)
    if floor := floor_after(steps, case.expression, *case.box, data.draw(st.booleans())):
        case.assert_above(floor, floor.proved)


@pytest.mark.parametrize("observation_noise", [False, True])
@pytest.mark.parametrize("variance", [0.04, 9.0])
def test_one_run_is_bounded_almost_exactly(variance, observation_noise, monkeypatch):
    """With one point and the right share the inequality is met, so any missing term shows."""
    monkeypatch.setattr(kriging_floor, "_SHARES", np.linspace(0.0, 0.7, 15))
    unit, noise = math.sqrt(variance), 0.3 * variance
    model = palm.PosteriorMean.from_data(
        [[0.0]], [-4 * unit], kernel="matern52", lengthscales=1.0, variance=variance, noise=noise
    )
    bound = palm.lcb(model, 2.0, observation_noise=observation_noise)
    least = bound.predict(np.linspace(0, 1, 200)[:, None]).min()
    assert 1.02 * least < floor_after(15, bound, [-1.0], [1.0]).proved <= least


def test_a_wide_confidence_bound_is_proved_to_a_few_per_cent():
    rng = np.random.default_rng(0)
    X = np.clip(0.5 + rng.normal(size=(60, 16)) * rng.uniform(0.02, 0.3, (60, 1)), 0, 1)
    y = -5 * np.exp(-np.linalg.norm(X - 0.5, axis=1))
    model = palm.PosteriorMean.from_data(X, y, kernel="matern52", lengthscales=0.7, noise=0.02)
    result = palm.minimize(palm.lcb(model), [(0, 1)] * 16, rel_gap=0.1, node_limit=20_000)
    assert result.success
    assert result.nodes < 20_000
