import GPy
import numpy as np
import pytest
from GPy import kern

import palm
from palm._model.mean import record_of

pytestmark = pytest.mark.filterwarnings("error::palm.PalmWarning")

ARD = {"lengthscale": [2.0, 15.0, 0.3], "ARD": True, "variance": 1.7}
KERNELS = {
    **{
        kind.__name__: lambda kind=kind: kind(3, **ARD)
        for kind in (kern.RBF, kern.ExpQuad, kern.Exponential, kern.OU, kern.Matern32)
    },
    "RatQuad": lambda: kern.RatQuad(3, power=0.7, **ARD),
    "sum": lambda: (
        kern.Matern52(2, 1.3, [0.3, 2.0], ARD=True, active_dims=[2, 0])
        + kern.Linear(2, [0.1, 0.5], ARD=True, active_dims=[0, 2])
        + kern.Bias(3, 0.4)
        + kern.White(3, 0.05)
    ),
    "product": lambda: kern.RBF(1, 2.0, 9.0, active_dims=[1]) * kern.RBF(1, active_dims=[0]),
}


def moments_of(gp, points, output=0):
    mean, variance = gp.predict(points)
    return mean[:, output], None, np.sqrt(np.broadcast_to(variance, mean.shape)[:, output])


@pytest.mark.parametrize("name", KERNELS)
def test_exact(data, agrees, name):
    gp = GPy.models.GPRegression(data.X, data.Y, KERNELS[name](), normalizer=True, noise_var=0.02)
    for output in (0, 1):
        model = palm.from_model(gp, output=output)
        agrees(model, data.points, *moments_of(gp, data.points, output))


@pytest.mark.parametrize("inference", ["VarDTC", "FITC"])
@pytest.mark.parametrize("name", ["RBF", "sum"])
def test_sparse(data, agrees, name, inference):
    method = getattr(GPy.inference.latent_function_inference, inference)()
    likelihood = GPy.likelihoods.Gaussian(variance=0.1)
    gp = GPy.core.SparseGP(
        data.X, data.Y[:, :1], data.X[:9], KERNELS[name](), likelihood, inference_method=method
    )
    model = palm.from_model(gp)
    agrees(model, data.points, *moments_of(gp, data.points))
    np.testing.assert_array_equal(record_of(model).domain, [data.X.min(0), data.X.max(0)])


def test_optimised_sparse_regression(data, agrees):
    gp = GPy.models.SparseGPRegression(data.unit, data.Y[:, :1], Z=data.unit[:9], normalizer=True)
    gp.optimize(max_iters=20)
    agrees(palm.from_model(gp), data.unit, *moments_of(gp, data.unit), tolerance=1e-6)


def test_mean_function(data, agrees):
    linear = GPy.mappings.Linear(3, 1)
    linear.A[:] = [[1.0], [0.01], [-2.0]]
    trend = GPy.mappings.Additive(linear, GPy.mappings.Constant(3, 1, 45.0))
    gp = GPy.models.GPRegression(data.X, data.Y[:, :1], KERNELS["RBF"](), mean_function=trend)
    mean, variance = gp.predict_noiseless(data.points)
    agrees(palm.from_model(gp), data.points, mean, np.sqrt(variance))


def test_noise_for_each_point(data, agrees):
    gp = GPy.models.GPHeteroscedasticRegression(data.X, data.Y[:, 1:], KERNELS["RBF"]())
    gp.het_Gauss.variance[:] = np.linspace(0.01, 0.5, 40)[:, None]
    mean, variance = gp.predict_noiseless(data.points)
    agrees(palm.from_model(gp), data.points, mean, np.sqrt(variance))


def test_refusals(data):
    X, Y = data.unit, data.Y[:, :1]
    for source, named in [
        (GPy.models.GPRegression(X, Y, kern.MLP(3)), "MLP"),
        (GPy.models.GPRegression(X, Y, mean_function=GPy.mappings.MLP(3, 1)), "MLP"),
        (GPy.models.WarpedGP(X, Y), "WarpedGP"),
        (GPy.models.GPClassification(X, 1.0 * (Y > 50)), "Bernoulli"),
        (kern.RBF(3), "RBF"),
    ]:
        with pytest.raises(palm.InputError, match=named):
            palm.from_model(source)
