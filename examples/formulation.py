"""A blend with rules and two outcomes: the strongest that dries in time, and the trade-off."""

import numpy as np

import palm

# Made-up trials of a coating. The four shares add up to one.
names = ["resin", "filler", "wax", "solvent"]
X = np.random.default_rng(0).dirichlet(np.ones(4), size=50)
strength = palm.fit(X, 60 * X[:, 0] * X[:, 1] + 20 * X[:, 0] - 10 * X[:, 2], feature_names=names)
drying = palm.fit(X, 10 + 50 * X[:, 0] ** 2 - 8 * np.sin(4 * X[:, 3]), feature_names=names)

resin, filler, wax, solvent = palm.inputs(names)
bounds = dict.fromkeys(names, (0, 0.8))
rules = [
    resin + filler + wax + solvent == 1,
    9 * resin + 2 * filler + 4 * wax + solvent <= 6,  # the cost
    palm.at_most(1, ["wax", "solvent"]),
]

best = palm.maximize(strength, bounds, constraints=[*rules, drying <= 15])
print(f"The strongest blend that dries in 15 minutes reaches {best.fun:.1f} ({best.status}):")
print(", ".join(f"{name} {share:.0%}" for name, share in best.settings.items()))

front = palm.pareto(
    [strength, drying], bounds, maximize=[True, False], constraints=rules, tolerance=0.05
)
print(f"The trade-off ({front.status}):")
for strong, minutes in front.values[:: max(len(front.values) // 5, 1)]:
    print(f"  strength {strong:5.1f} dries in {minutes:4.1f} minutes")
