"""Standard deviations, confidence bounds and expected improvement."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from threadpoolctl import threadpool_info, threadpool_limits

import palm
from palm._bounds.forms import thinning
from palm._problem.building import build_problem

SQUARE = [(0, 1), (0, 1)]
FUNCTIONS = {
    "std": palm.std,
    "lcb": palm.lcb,
    "ucb": lambda model: palm.ucb(model, kappa=1.0),
    "improvement": lambda model: palm.expected_improvement(model, best=0.0),
}
LOGARITHMS = {
    "log improvement": lambda model: palm.log_expected_improvement(model, best=0.0),
    "log probability": lambda model: palm.log_probability(model >= 0.5),
}


def test_values_agree_with_scikit_learn(bumpy_data, unit_grid):
    kernel = 2 * Matern(0.2, nu=2.5) + WhiteKernel(0.01)
    gp = GaussianProcessRegressor(kernel, alpha=0, optimizer=None, normalize_y=True).fit(
        *bumpy_data
    )
    X = unit_grid[::101]
    mean, noisy = gp.predict(X, return_std=True)
    sd = np.sqrt(noisy**2 - 0.01 * bumpy_data[1].var())
    score = (mean - 1) / sd
    expected = {
        palm.std(gp, observation_noise=True): noisy,
        palm.std(gp): sd,
        palm.lcb(gp, 3): mean - 3 * sd,
        palm.ucb(gp): mean + 2 * sd,
        palm.expected_improvement(gp, 1, maximize=True): sd
        * (score * norm.cdf(score) + norm.pdf(score)),
    }
    for expression, values in expected.items():
        np.testing.assert_allclose(expression.predict(X), values, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_values_agree_with_botorch(bumpy_data, unit_grid):
    import torch
    from botorch.acquisition import ExpectedImprovement, UpperConfidenceBound, analytic
    from botorch.models import SingleTaskGP

    gp = SingleTaskGP(torch.tensor(bumpy_data[0]), torch.tensor(bumpy_data[1])[:, None])
    X = unit_grid[::101]
    pairs = [
        (palm.ucb(gp, kappa=2), UpperConfidenceBound(gp, beta=4)),
        (palm.expected_improvement(gp, best=0.25), ExpectedImprovement(gp, 0.25, maximize=False)),
        (palm.expected_improvement(gp, best=1, maximize=True), ExpectedImprovement(gp, 1.0)),
        (
            palm.log_expected_improvement(gp, 1, maximize=True),
            analytic.LogExpectedImprovement(gp, 1),
        ),
        (
            palm.log_expected_improvement(gp, -99),
            analytic.LogExpectedImprovement(gp, -99, maximize=False),
        ),
        (
            palm.log_probability(palm.from_model(gp) >= 0.5),
            analytic.LogProbabilityOfImprovement(gp, 0.5),
        ),
    ]
    for ours, theirs in pairs:
        expected = theirs(torch.tensor(X)[:, None]).detach().numpy()
        np.testing.assert_allclose(ours.predict(X), expected, atol=1e-9)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32", "matern52"])
def test_optima_agree_with_a_grid(bumpy_data, unit_grid, name, kernel):
    X, y = bumpy_data
    model = palm.PosteriorMean.from_data(
        X[:20], y[:20], kernel=kernel, lengthscales=0.3, noise=1e-2
    )
    expression = FUNCTIONS[name](model)
    values = expression.predict(unit_grid[::3])
    gap = 0.1 if kernel == "matern12" else 1e-3  # its bound falls only as the root of a box's size
    low, high = (solve(expression, SQUARE, abs_gap=gap) for solve in (palm.minimize, palm.maximize))
    assert (low.status, high.status) == ("optimal", "optimal")
    assert low.bound <= values.min() >= low.fun - gap
    assert high.bound >= values.max() <= high.fun + gap


@pytest.mark.parametrize("name", ["ucb", "improvement", "log improvement"])
@pytest.mark.parametrize("kernel", ["matern12", "matern52"])
def test_a_thinned_search_ends_at_the_same_optimum(
    bumpy_data, unit_grid, monkeypatch, name, kernel
):
    """Three points say too little, so the full bounds have to take over."""
    monkeypatch.setattr(thinning, "_KEPT", 3)
    monkeypatch.setattr(thinning, "_FIRST_THINNING", 1)
    X, y = bumpy_data
    model = palm.PosteriorMean.from_data(
        X, y - y.min(), kernel=kernel, lengthscales=0.2, noise=1e-2
    )
    expression = (FUNCTIONS | LOGARITHMS)[name](model)
    result = palm.maximize(expression, SQUARE, abs_gap=1e-5, node_limit=50_000)
    assert result.status == "optimal"
    assert result.bound >= expression.predict(unit_grid[::3]).max() <= result.fun + 1e-5


@pytest.mark.parametrize("name", LOGARITHMS)
def test_the_optima_of_logarithms_agree_with_a_grid(bumpy_data, unit_grid, name):
    X, y = bumpy_data
    expression = LOGARITHMS[name](
        palm.PosteriorMean.from_data(X[:20], y[:20], lengthscales=0.3, noise=1e-2)
    )
    values = expression.predict(unit_grid[::3])
    low, high = palm.minimize(expression, SQUARE), palm.maximize(expression, SQUARE)
    assert (low.status, high.status) == ("optimal", "optimal")
    assert low.bound <= values.min() >= low.fun - 0.01
    assert high.bound >= values.max() <= high.fun + 0.01


@pytest.mark.parametrize("build", [*FUNCTIONS.values(), *LOGARITHMS.values()])
def test_gradients(bumpy, build):
    objective = build_problem(build(bumpy) + palm.hinge(bumpy), SQUARE).objective
    points = np.random.default_rng(0).random((20, 2))
    differences = [
        objective.values(points + h) - objective.values(points - h) for h in 1e-6 * np.eye(2)
    ]
    gradients = objective.values_and_gradients(points)[1]
    np.testing.assert_allclose(gradients, np.transpose(differences) / 2e-6, rtol=1e-6, atol=1e-5)


def test_with_constraints_and_choices(bumpy, backend):
    levels, sd = [0.1, 0.35, 0.8], palm.std(bumpy)
    grid = np.array([[a, b] for a in levels for b in np.linspace(0, 1, 2001)])
    feasible = grid[(sd.predict(grid) <= 0.05) & (grid.sum(axis=1) <= 1)]
    constraints = [sd <= 0.05, LinearConstraint([1, 1], ub=1)]
    cautious = palm.ucb(bumpy)
    result = palm.minimize(
        cautious, [palm.Choice(levels), (0, 1)], constraints=constraints, backend=backend
    )
    assert result.success
    assert result.x[0] in levels
    assert result.bound <= cautious.predict(feasible).min() >= result.fun - result.gap


def test_the_default_gap_suits_a_small_improvement(bumpy, unit_grid):
    improvement = palm.expected_improvement(
        bumpy, best=palm.minimize(palm.lcb(bumpy, 3.5), SQUARE).fun
    )
    result = palm.maximize(improvement, SQUARE)
    assert result.success
    assert 1e-4 > result.fun >= improvement.predict(unit_grid).max()
    assert result.gap <= max(1e-4 * result.fun, 4 * build_problem(improvement).objective.rounding)


@pytest.fixture
def three_runs():
    return palm.PosteriorMean.from_data([0.0, 0.3, 1.0], [1, 0, 1], lengthscales=0.5, noise=1e-4)


@pytest.mark.parametrize("best", [-0.1, -3.0, -10.0, -1e3])
@pytest.mark.parametrize("gap", [None, 1e-9])
def test_an_improvement_that_underflows_has_the_right_point(three_runs, backend, best, gap):
    grid = np.linspace(0, 1, 10001)
    peak = grid[palm.log_expected_improvement(three_runs, best).predict(grid).argmax()]
    improvement = palm.expected_improvement(three_runs, best)
    result = palm.maximize(improvement, abs_gap=gap, backend=backend)
    assert result.success
    assert result.x == pytest.approx([peak], abs=1e-3)
    assert result.fun == improvement.predict(result.x)[0]
    assert result.bound >= improvement.predict(grid).max()
    assert result.gap <= (gap or 1e-4 * result.fun + 1e-300)
    assert palm.minimize(-improvement, abs_gap=gap).x == pytest.approx([peak], abs=1e-3)


@pytest.mark.parametrize("best", [-0.1, -3.0, -10.0])
def test_an_improvement_continues_from_a_checkpoint(three_runs, tmp_path, best):
    improvement, path = palm.expected_improvement(three_runs, best), tmp_path / "search.npz"
    whole = palm.maximize(improvement)
    for limit in (1, 2, None, None):
        result = palm.maximize(improvement, checkpoint=path, node_limit=limit)
        assert result.bound >= whole.fun
    assert result.success
    assert result.x == pytest.approx(whole.x, abs=1e-3)


def test_constrained_improvement(bumpy, bumpy_data, unit_grid, backend):
    X = bumpy_data[0][:12]
    cost = palm.PosteriorMean.from_data(X, X.sum(axis=1), lengthscales=0.5, noise=1e-2)
    hope = palm.log_expected_improvement(bumpy, -0.9) + palm.log_probability(2 * cost <= 1)
    result = palm.maximize(hope, SQUARE, backend=backend)
    assert result.success
    assert result.gap <= 0.01
    assert result.bound >= hope.predict(unit_grid).max() <= result.fun + 0.01
    score = (0.5 - cost.predict(X)) / palm.std(cost).predict(X)
    np.testing.assert_allclose(palm.log_probability(2 * cost <= 1).predict(X), norm.logcdf(score))


def test_a_probability_is_of_one_model_and_a_number(bumpy):
    for wrong in (bumpy, bumpy + palm.std(bumpy) <= 0, palm.linear([1, 1]) <= 0, bumpy == 0):
        with pytest.raises(palm.InputError, match="one model compared with a number"):
            palm.log_probability(wrong)


def test_a_noise_free_fit_has_no_negative_variance():
    X = np.linspace(0, 1, 30)
    model = palm.PosteriorMean.from_data(X, np.sin(6 * X), lengthscales=0.5, noise=1e-13)
    assert (palm.std(model).predict(np.linspace(0, 1, 999)) >= 0).all()
    result = palm.minimize(palm.lcb(model), abs_gap=1e-3)
    assert result.bound <= result.fun == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("build", [*FUNCTIONS.values(), *LOGARITHMS.values()])
def test_blas_has_one_thread_only_while_a_deviation_is_searched(bumpy, build):
    """Its idle threads spin, and would take the cores from palm's own."""

    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen = []
    with threadpool_limits(2, user_api="blas"):
        before = counts()
        palm.maximize(build(bumpy), SQUARE, callback=lambda _: seen.append(counts()) or True)
        assert (seen, counts()) == ([{1}], before)


def test_only_a_conditioned_model_has_a_deviation(bumpy):
    with pytest.raises(palm.InputError, match="weights but no covariance"):
        palm.std(palm.PosteriorMean(bumpy.X, bumpy.alpha, lengthscales=1))
    with pytest.raises(palm.InputError, match="not an expression"):
        palm.lcb(bumpy + 1)
