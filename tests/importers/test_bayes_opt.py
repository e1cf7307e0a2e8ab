import numpy as np
import pytest
from bayes_opt import BayesianOptimization
from bayes_opt.parameter import FloatParameter, wrap_kernel
from sklearn.gaussian_process.kernels import Matern

import palm
from palm._model.mean import record_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:bayes_opt"),
    pytest.mark.filterwarnings("error::palm.PalmWarning"),
]


def searched(bounds, **settings):
    def outcome(angle, count=0, metal="Pd"):
        return np.sin(2 * angle) + 0.1 * count + len(metal)

    optimizer = BayesianOptimization(outcome, bounds, random_state=0, verbose=0)
    optimizer.set_gp_params(n_restarts_optimizer=0, **settings)
    optimizer.maximize(init_points=12, n_iter=0)
    optimizer.acquisition_function._fit_gp(optimizer._gp, optimizer.space)
    return optimizer


def test_the_default_model_is_plain(agrees):
    optimizer = searched({"count": (0, 5), "angle": (-2, 3)})
    points = np.random.default_rng(0).uniform(-3, 6, (30, 2))
    for source in (optimizer, optimizer._gp):
        model = palm.from_model(source)
        agrees(model, points, *optimizer._gp.predict(points, return_std=True))
        assert record_of(model).is_plain
        assert model.feature_names == ("count", "angle")
        assert record_of(model).domain.tolist() == [[0, -2], [5, 3]]


def test_integers_and_categories(agrees):
    optimizer = searched({"angle": (-2, 3), "count": (0, 5, int), "metal": ("Pd", "iron", "tin")})
    settings = optimizer.random_sample(20)
    model = palm.from_model(optimizer)
    rows = [list(setting.values()) for setting in settings]
    agrees(model, rows, *optimizer.predict(settings, return_std=True, fit_gp=False))
    assert record_of(model).integers.tolist() == [False, True, False, False, False]
    assert record_of(model).categories[0].labels == ("Pd", "iron", "tin")


def test_refusals():
    class Clipped(FloatParameter):
        def kernel_transform(self, value):
            return np.minimum(value, 1e6)

    warped = searched({"angle": (-2, 3)})._gp
    warped.kernel_ = wrap_kernel(Matern(), np.tanh)
    for source, named in [
        (BayesianOptimization(None, {"angle": (-2, 3)}), "not fitted its model"),
        (searched({"angle": Clipped("angle", (-2, 3))}), "Clipped, which overrides"),
        (warped, "transform of your own"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(source)
