"""Draws have the posterior's moments, and the derived models work wherever a mean does."""

import numpy as np
import pytest

import palm
from palm._model import sampling
from palm._model.components import Uncertainty
from palm._model.curves import Sinusoid, Warp
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.ensemble import ensemble_of
from palm._model.kernels import KERNEL_NAMES
from palm._model.mean import assemble, rebuild, record_of
from palm._model.posterior import Posterior
from property_tests import reference

X = np.array([[0.1, 0.2], [0.5, 0.9], [0.9, 0.4], [0.4, 0.45]])
POINTS = np.array([[0.1, 0.2], [0.3, 0.3], [0.7, 0.6], [0.8, 0.7], [1.2, -0.1]])
BOX = [(0.0, 1.0)] * 2


def fitted(kernel="rbf", lengthscales=(0.3, 0.6), y=(1.0, -1.0, 0.5, 0.0)):
    shape = 0.7 if kernel == "rational_quadratic" else None
    options = {"kernel": kernel, "lengthscales": lengthscales, "shape": shape, "variance": 2.0}
    return palm.PosteriorMean.from_data(X, y, noise=0.3, offset=4.0, **options)


def with_everything():
    """Two kernels, a random trend and both mixing matrices."""
    random = np.random.default_rng(0)
    known = Uncertainty(
        np.full(4, 0.2), None, *(0.5 * random.normal(size=(n, 2)) for n in (3, 4, 3))
    )
    kernels = [palm.Component("rbf", [0.3, np.inf]), palm.Component("matern32", 0.5, 0.5)]
    return assemble(X, [1.0, -1.0, 0.5, 0.0], kernels, slope=[1.0, 0.0], uncertainty=known)


def covariance_at(model, points):
    known = record_of(model).uncertainty
    both = np.vstack([X, points])
    affine, prior = np.insert(both, 0, 1.0, axis=1), reference.covariance(model, both, both)
    if known.trend_factor is not None:
        prior += (affine @ known.trend_factor) @ (affine @ known.trend_factor).T
    prior = prior.astype(float)
    factor = np.linalg.cholesky(prior[:4, :4] + np.diag(known.noise))
    whitened = np.linalg.solve(factor, prior[:4, 4:]).T
    covariance = prior[4:, 4:] - whitened @ whitened.T
    if known.mixing is None:
        return covariance
    mixed = whitened @ known.mixing - affine[4:] @ known.trend_mixing
    return covariance + mixed @ mixed.T


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
def test_frequencies_follow_the_spectrum_of_their_kernel(kernel):
    model, random = fitted(kernel), np.random.default_rng(0)
    waves = np.vstack([sampling._frequencies(model.components[0], random) for _ in range(100)])
    found = 2.0 * np.cos((POINTS - X[1]) @ waves.T).mean(axis=1)
    expected = reference.covariance(model, X[1:2], POINTS).astype(float)[0]
    assert np.abs(found - expected).max() < 4 * 2.0 / np.sqrt(len(waves))


@pytest.mark.parametrize("kernel", [pytest.param("matern12", marks=pytest.mark.slow), None])
def test_draws_have_the_mean_and_covariance_of_the_posterior(kernel):
    model, count = fitted(kernel) if kernel else with_everything(), 1000
    random, posterior = np.random.default_rng(0), Posterior(model)
    draws = [sampling.draw(model, random, posterior).predict(POINTS) for _ in range(count)]
    factor = np.linalg.cholesky(covariance_at(model, POINTS))
    normals = np.linalg.solve(factor, (draws - model.predict(POINTS)).T)
    assert np.abs(normals.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(normals @ normals.T / count - np.eye(5)).max() < 4 * np.sqrt(2 / count)


def test_a_seed_gives_its_draw():
    first, again, other, fresh = (
        palm.sample(fitted(), seed=seed).predict(POINTS).tolist() for seed in (1, 1, 2, None)
    )
    assert first == again
    assert other != first != fresh


def test_a_draw_keeps_names_scales_and_a_far_origin():
    model = rebuild(fitted(), origin=[1e6, 0.0], domain=None, feature_names=["a", "b"])
    logged = rebuild(model, log_outcome=LogOutcome(1.0, mean=True))
    draw, plain = palm.sample(logged, seed=3), palm.sample(fitted(), seed=3)
    found = draw.predict({"b": POINTS[:, 1], "a": POINTS[:, 0] + 1e6})
    np.testing.assert_allclose(found, np.exp(plain.predict(POINTS)) - 1.0, rtol=1e-7)
    assert 1e6 + 0.1 <= palm.minimize(draw).settings["a"] <= 1e6 + 0.9


def test_an_ensemble_draws_from_each_member():
    model = ensemble_of([fitted(), rebuild(fitted(), offset=104.0)])
    assert {palm.sample(model, seed=seed).predict(X)[0] > 50 for seed in range(12)} == {False, True}


@pytest.mark.parametrize(
    ("model", "seed", "named"),
    [
        (fitted() + 1, 0, "Only a model"),
        (palm.PosteriorMean(X, np.ones(4), lengthscales=1.0), 0, "no covariance"),
        (fitted(), -1, "seed"),
    ],
)
def test_what_cannot_be_drawn(model, seed, named):
    with pytest.raises(palm.InputError, match=named):
        palm.sample(model, seed=seed)


def curved(*curves):
    encoding = Encoding(2, (*(Feature(0, curve=curve) for curve in curves), Feature(1)))
    latent = palm.PosteriorMean.from_data(encoding(X), [1, -1, 0.5, 0], lengthscales=0.7, noise=0.1)
    return rebuild(latent, encoding=encoding, points=X, domain=None, integers=False)


DERIVED = {
    "draw": lambda other: palm.sample(fitted("matern52"), seed=int(other)),
    "ensemble": lambda other: ensemble_of([fitted(), fitted(lengthscales=0.5 + other)]),
    "period": lambda other: curved(*(Sinusoid(8.0 + other, 0.0, it) for it in (0.0, -np.pi / 2))),
    "warp": lambda other: curved(Warp(0.0, 1.0, 0.5 + other, 1.8, 1e-7)),
}
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize("name", DERIVED)
def test_at_derivatives_and_checkpoints(name, tmp_path):
    model, (x, y) = DERIVED[name](False), palm.inputs(2)
    moved = model.at([0.5 * y + 0.2, x])
    values = model.predict(np.column_stack([0.5 * GRID[:, 1] + 0.2, GRID[:, 0]]))
    result = palm.minimize(moved, BOX, checkpoint=tmp_path / "state.npz")
    assert result.status == "optimal"
    assert result.bound <= values.min() <= result.fun + 0.05
    with pytest.raises(palm.InputError, match="objective"):
        palm.minimize(
            DERIVED[name](True).at([0.5 * y + 0.2, x]), BOX, checkpoint=tmp_path / "state.npz"
        )

    for column, step in enumerate(1e-6 * np.eye(2)):
        if (name, column) == ("warp", 0):
            with pytest.raises(palm.InputError, match="warped input"):
                palm.derivative(model, 0)
            found = model.gradient(POINTS)[:, 0]
        else:
            found = palm.derivative(model, column).predict(POINTS)
        expected = (model.predict(POINTS + step) - model.predict(POINTS - step)) / 2e-6
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", DERIVED)
def test_drift_and_windows(name):
    model = DERIVED[name](False)
    result = palm.minimize(model, BOX, drift=[0.05, 0.05], abs_gap=0.02)
    assert result.status == "optimal"
    assert model.predict(result.x + 0.1 * (GRID - 0.5)).max() <= result.fun + 0.02
    limit = float(np.median(model.predict(GRID)))
    window = palm.window([model <= limit], BOX)
    assert model.predict(window.lower + GRID * (window.upper - window.lower)).max() <= limit
