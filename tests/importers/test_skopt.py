import numpy as np
import pytest
from skopt import Optimizer
from skopt.space import Categorical, Integer, Real

import palm
from palm._model.mean import record_of

pytestmark = pytest.mark.filterwarnings("error::palm.PalmWarning")


def searched(*dimensions):
    optimizer = Optimizer(
        list(dimensions),
        acq_optimizer="sampling",
        acq_optimizer_kwargs={"n_points": 10},
        random_state=0,
    )
    points = optimizer.space.rvs(15, random_state=1)
    noise = np.random.default_rng(0).normal(size=15)
    values = [40 + 9 * np.sin(point[0]) + 0.3 * e for point, e in zip(points, noise, strict=True)]
    return optimizer, optimizer.tell(points, values)


def test_result_and_optimizer_convert_in_the_spaces_units(agrees):
    optimizer, result = searched(Real(-2.0, 3.0, name="angle"), Integer(5, 20, name="count"))
    gp, points = result.models[-1], result.space.rvs(30, random_state=2)
    mean, latent = gp.predict(result.space.transform(points), return_std=True)
    observed = np.sqrt(latent**2 + gp.noise_ * gp.y_train_std_**2)
    for source in (result, optimizer):
        model = palm.from_model(source)
        agrees(model, points, mean, latent, observed)
        assert model.feature_names == ("angle", "count")
        assert record_of(model).domain.tolist() == [[-2, 5], [3, 20]]
    agrees(palm.from_model(gp), result.space.transform(points), mean, latent)


@pytest.mark.parametrize(
    "dimensions",
    [
        [Real(-2.0, 3.0), Real(1e-3, 1.0, prior="log-uniform")],
        [Real(0.5, 8.0, prior="log-uniform", base=2), Integer(1, 900, prior="log-uniform")],
        [Real(-2.0, 3.0), Categorical("cab"), Categorical([True, False])],
        [Categorical([8, 1, 2]), Categorical(["on", "off"]), Real(0.0, 1.0)],
        [Categorical([8, 1, 2, 5]), Categorical(["x", "y", "z"]), Categorical(["on", "off"])],
    ],
    ids=["log", "log integer", "labels", "numbers as labels", "labels only"],
)
def test_log_and_categorical_dimensions(agrees, dimensions):
    _, result = searched(*dimensions)
    gp, points = result.models[-1], result.space.rvs(30, random_state=2)
    model = palm.from_model(result)
    agrees(model, points, *gp.predict(result.space.transform(points), return_std=True))
    np.testing.assert_allclose(model.predict(model.X), model.predict(result.x_iters), rtol=1e-12)
    assert record_of(model).integers.tolist() == [type(item) is Integer for item in dimensions]


def test_a_result_without_a_model():
    with pytest.raises(palm.InputError, match="no fitted model"):
        palm.from_model(Optimizer([(0.0, 1.0)], random_state=0).tell([0.5], 1.0))
