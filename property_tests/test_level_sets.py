"""The lines that decide an acquisition function, against its exact value along them."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import palm
from palm._bounds.uncertainty.level_sets import level_sets_of
from palm._problem.building import build_problem
from property_tests import reference
from property_tests.strategies import generators

MODEL = palm.PosteriorMean.from_data([[0.0], [1.0]], [0.0, 1.0], lengthscales=1.0, noise=0.1)
HOPES = {
    "bound": (palm.ucb(MODEL, 1.5), lambda gain, sd: gain + 1.5 * sd),
    "improvement": (palm.log_expected_improvement(MODEL, 0.0), reference.exact_log_improvement),
    "probability": (palm.log_probability(MODEL <= 0), reference.exact_log_probability),
}


@pytest.mark.parametrize("name", HOPES)
@given(
    rng=generators, score=st.floats(-6, 4) | st.floats(-1500, -6), unit=st.sampled_from([1, 1e-9])
)
@mpmath.workdps(reference.DIGITS)
def test_no_point_under_a_line_beats_the_cutoff(name, rng, score, unit):
    expression, exact = HOPES[name]
    sets = level_sets_of(build_problem(-expression).objective)
    cutoff = -float(exact(mpmath.mpf(0.1 * score * unit), mpmath.mpf(0.1 * unit)))
    lines = sets.lines(cutoff, unit * np.geomspace(1, 1e-4, 64))
    if lines is None:
        assert name == "probability"
        assert score > -1e-6
        return
    assert (np.diff(lines.prices) >= 0).all()
    assert (np.diff(lines.floors) >= 0).all()
    row = rng.integers(len(lines.prices))
    price, level, touched, floor = (column[row] for column in lines)
    excess = np.array([touched * 10 ** rng.uniform(-6, 1)])
    bound = sets.bounds(np.array([price]), level + excess)[0]
    near = sets.near(cutoff, excess)[0]
    others = touched * np.array([1e-3, *np.exp(rng.normal(size=3))])
    for sd in map(mpmath.mpf, [touched, floor or touched, *others]):
        gain = level - price * sd**2 / 2
        assert -exact(gain + excess[0], sd) >= bound
        if sd >= floor:
            assert -exact(gain, sd) >= cutoff
            assert -exact(gain + excess[0], sd) >= near
    sd = mpmath.mpf(touched)
    assert -exact(level - price * sd**2 / 2, sd) < cutoff + 1e-6 * (1 + abs(cutoff))
