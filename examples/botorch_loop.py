"""A BoTorch loop in which each new point is proved to be within 1% of the best improvement."""

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood

from palm.integrations.botorch import optimize_acqf  # in place of botorch.optim's

experiment = Hartmann(dim=3, negate=True)
torch.manual_seed(0)
X = torch.rand(10, 3, dtype=torch.float64)
Y = experiment(X)[:, None]

for step in range(1, 6):
    model = SingleTaskGP(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    gain = LogExpectedImprovement(model, best_f=Y.max())
    found = optimize_acqf(gain, experiment.bounds, q=1, num_restarts=10, raw_samples=512)
    candidate, _ = found
    X, Y = torch.cat([X, candidate]), torch.cat([Y, experiment(candidate)[:, None]])
    print(f"Step {step}: {found.result.status}, and the best outcome is now {Y.max():.3f}.")

print(f"The function's own maximum is {experiment.optimal_value:.3f}.")
