"""A limit's chance is that of plain sampling, and its constraints deliver the confidence."""

from statistics import NormalDist

import numpy as np
import pytest

import palm
from palm._model.certainty import Certainty
from palm._model.confidence import Limit
from palm._model.encoding import LogOutcome
from palm._model.mean import rebuild
from palm._model.quality import Quality

X = np.array([[0.0], [0.3], [1.0]])
POINTS = np.linspace(0, 1, 15)[:, None]
PLAIN = [
    palm.PosteriorMean.from_data(X, y, lengthscales=0.6, variance=0.3, noise=0.01, offset=1.0)
    for y in ([0.2, 1.0, 2.2], [0.5, 1.5, 1.4])
]
WIDENED = rebuild(PLAIN[0], quality=Quality(0.9, 0.1, 3, 3, 1.0, widening=1.5))
LOGGED = rebuild(PLAIN[1], log_outcome=LogOutcome())

LIMITS = {
    "one side": ([lambda y: 1.0 - y[0]], PLAIN[1]),
    "two sides": ([lambda y: 0.6 - y[0], lambda y: y[0] - 1.9], PLAIN[1]),
    "a logarithm": ([lambda y: 3.0 - y[1]], LOGGED),
    "a sum": ([lambda y: y[0] - 2 * y[1] + 1.0], PLAIN[1]),
    "a sum with a logarithm": ([lambda y: 4.0 - y[0] - y[1]], LOGGED),
    "a product": ([lambda y: 1.0 - y[0] * y[1]], PLAIN[1]),
}


def sampled(excesses, second, point):
    draws = np.random.default_rng(0).normal(size=(2, 40_000))
    draws[0] *= 1.5
    y = [
        m.predict(point) + palm.std(m).predict(point) * z for m, z in zip(PLAIN, draws, strict=True)
    ]
    y[1] = np.exp(y[1]) if second is LOGGED else y[1]
    return np.all([excess(y) <= 0 for excess in excesses], axis=0).mean()


@pytest.mark.parametrize("name", LIMITS)
def test_against_sampling(name):
    excesses, second = LIMITS[name]
    limit = Limit(excesses, [Certainty(WIDENED), Certainty(second)])
    chances = np.array([limit.chance(point) for point in POINTS])
    assert chances == pytest.approx([sampled(excesses, second, x) for x in POINTS], abs=0.01)
    holds = np.all([rule.excess.predict(POINTS) <= 0 for rule in limit.constraints(0.9)], axis=0)
    assert 0 < holds.sum() < len(POINTS)
    assert (chances[holds] >= 0.9).all()


@pytest.mark.parametrize("name", ["one side", "a logarithm", "a sum"])
def test_no_more_margin_than_needed(name):
    excesses, second = LIMITS[name]
    limit = Limit(excesses, [Certainty(WIDENED), Certainty(second)])
    point = next(x for x in POINTS if 0.6 < limit.chance(x) < 0.999)
    (rule,) = limit.constraints(limit.chance(point))
    assert rule.excess.predict(point) == pytest.approx(0, abs=1e-3)


def test_a_lone_normal_outcome_is_exact():
    limit = Limit([lambda y: y[0] - 1.7], [Certainty(PLAIN[0])])
    (mean,), (deviation,) = PLAIN[0].predict([0.6]), palm.std(PLAIN[0]).predict([0.6])
    assert limit.chance(np.array([0.6])) == pytest.approx(NormalDist(mean, deviation).cdf(1.7))
