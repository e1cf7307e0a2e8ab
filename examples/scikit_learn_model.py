"""Prove the best settings of a scikit-learn pipeline, in the data's own units."""

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import palm

# Made-up runs of an oven: temperature in °C, minutes, and the hardness that came out.
bounds = [(150, 250), (10, 90)]
rng = np.random.default_rng(0)
X = rng.uniform(*np.transpose(bounds), size=(60, 2))
hardness = 50 + 8 * np.sin(X[:, 0] / 12) * np.cos(X[:, 1] / 15) + 0.05 * X[:, 1]
hardness += rng.normal(scale=0.3, size=60)

kernel = 1.0 * Matern([1.0, 1.0], nu=2.5) + WhiteKernel(0.01)
pipeline = make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))
pipeline.fit(X, hardness)

result = palm.maximize(pipeline, bounds)

print(f"Best: {result.fun:.3f}, at {result.x[0]:.1f} °C for {result.x[1]:.1f} minutes.")
print(f"Proved: the model is nowhere above {result.bound:.3f} ({result.status}).")
