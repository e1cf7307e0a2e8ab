"""Certify and check random problems: a second route to palm's answers, and a test of the checker.

A problem is *proved* if the checker accepts all that the result says, and *weaker* if the file
claims less. It is a disagreement if the checker refuses the file, if its value at the point is not
the result's, if a sampled point breaks what it accepted, or if it accepts a bound past the point.
"""

import argparse
import json
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import palm
from palm import checker

KINDS = ("plain", "cancelling", "limit", "mixture", "discrete", "table", "confidence", "algebra")
KINDS += ("drift", "verify", "window", "wide", "cost")
SECONDS, SAMPLES = 20.0, 2000


class DisagreementError(Exception):
    pass


def agree(condition, otherwise):
    if not condition:
        raise DisagreementError(otherwise)


def random_model(rng, box, *, kernel=None, noise=None, lengths=(0.2, 0.8)):
    """In the box's units, with outcomes of about unit size."""
    width, kernel = len(box), kernel or str(rng.choice(list(checker.SMOOTHNESS)))
    shares = rng.random((rng.integers(4, 10 + 8 * min(width, 3)), width))
    y = np.cos(shares @ rng.normal(scale=4.0, size=(width, 3)) + rng.uniform(0, 6, 3)).sum(axis=1)
    return palm.PosteriorMean.from_data(
        box[:, 0] + shares * np.ptp(box, axis=1),
        y,
        kernel=kernel,
        shape=rng.uniform(0.3, 4) if kernel == "rational_quadratic" else None,
        lengthscales=rng.uniform(*lengths, width) * np.ptp(box, axis=1),
        noise=noise or 10 ** rng.uniform(-3, -0.5),
    )


class Trial:
    """One random question, its answer, and sampled points to hold the certificate against."""

    def __init__(self, seed, path):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.path = KINDS[seed % len(KINDS)], path
        width = rng.integers(7, 16) if self.kind == "wide" else rng.integers(1, 4)
        width = max(width, 2) if self.kind in ("mixture", "table") else width
        sizes = 10.0 ** rng.integers(-2, 3, width)
        lower = sizes * rng.choice([0.0, -0.5, 3.0, 1000.0], width)
        self.box = np.column_stack([lower, lower + sizes])
        if self.kind in ("mixture", "table", "discrete"):
            self.box = np.tile([1.0, 9.0], (width, 1))
        self.points = rng.uniform(*self.box.T, (SAMPLES, width))
        self.settings = {"certificate": path, "time_limit": SECONDS, "threads": 1}

    def run(self):
        if self.kind in ("verify", "window"):
            return self.guarantee()
        objective, bounds, limits, more = self.question()
        sign, gap = self.rng.choice([1, -1]), 10 ** self.rng.uniform(-3, -1)
        solve = palm.minimize if sign > 0 else palm.maximize
        rules = more.pop("constraints", []) + [it <= level for it, level in limits]
        result = solve(objective, bounds, abs_gap=gap, constraints=rules, **more, **self.settings)
        if (header := self.checked()) is None:
            return None
        points = self.points
        for expression, level in limits:
            points = points[expression.predict(points) <= level]
        if header["kind"] == "infeasible":
            return agree(not len(points), "a sampled point is feasible")
        if header["value"] is not None:
            agree(abs(header["value"] - result.fun) <= 0.1 * gap, "the values differ")
        if header["bound"] is None:
            return None
        if len(points):
            moves = [0.0] if "drift" not in more else self.drifts(more["drift"])
            worst = np.max([sign * objective.predict(points + it) for it in moves], axis=0)
            room = gap if "drift" in more else 1e-7  # a grid misses the very worst drift
            agree(worst.min() + room >= sign * header["bound"], "a sampled point beats the bound")
        if header["value"] is not None:
            forged = header | {"bound": header["value"] + sign * 0.2 * gap}
            agree(not self.accepts(forged), "a bound past the point is accepted")
        return None

    def drifts(self, radii):
        axes = [np.linspace(-it, it, 9 if it else 1) for it in radii]
        return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(radii))

    def question(self):
        """The objective, the bounds, upper limits on expressions, and further arguments."""
        rng, box, kind = self.rng, self.box, self.kind
        f, g, x = random_model(rng, box), random_model(rng, box), palm.inputs(len(box))
        level, bounds = np.quantile(g.predict(self.points), rng.uniform(0.05, 0.9)), box.tolist()
        if kind == "cancelling":
            kernel = str(rng.choice(["rbf", "matern52", "rational_quadratic"]))
            f = random_model(rng, box, kernel=kernel, noise=1e-9, lengths=(0.5, 1.0))
        if kind == "wide":
            f = random_model(rng, box, kernel="rbf", lengths=(0.15, 0.3))
        if kind == "limit":
            return f, bounds, [(g, level - rng.exponential(0.3))], {}
        if kind == "cost":
            prices = rng.normal(size=len(box)) / np.ptp(box, axis=1)
            cost = sum(c * (it - low) for c, it, low in zip(prices, x, box[:, 0], strict=True))
            other = np.quantile(f.predict(self.points), 0.7)
            return cost, bounds, [(g, level), (f, other)][: rng.integers(1, 3)], {}
        if kind == "mixture":
            self.points[:, -1] = 5.0 * len(box) - self.points[:, :-1].sum(axis=1)
            self.points = self.points[abs(self.points[:, -1] - 5.0) <= 4.0]
            return f, bounds, [(x[0] - x[1], 2.5)], {"constraints": [sum(x) == 5.0 * len(box)]}
        if kind == "discrete":
            grid = np.round(np.linspace(1, 9, rng.integers(2, 60)), 2)
            self.points = self.points.round()
            self.points[:, 0], bounds[0] = rng.choice(grid, SAMPLES), palm.Choice(grid.tolist())
            return f, bounds, [(g, level)], {"integrality": [0] + [1] * (len(box) - 1)}
        if kind == "table":
            runs = pd.DataFrame(self.points[:18, 1:]).add_prefix("flow")
            runs["solvent"] = np.array(["a", "b", "c"])[(self.points[:18, 0] // 3.01).astype(int)]
            y = np.exp(0.5 * f.predict(self.points[:18]) + rng.normal(scale=0.05, size=18))
            f = palm.fit(runs, y, log=["flow0"], log_target=bool(rng.integers(2)))
            self.points, flows = f.X[rng.integers(18, size=SAMPLES)], f.X[:, : len(box) - 1]
            shape = (SAMPLES, len(box) - 1)
            self.points[:, : shape[1]] = rng.uniform(flows.min(axis=0), flows.max(axis=0), shape)
            return f, None, [], {}
        if kind == "confidence":
            if rng.integers(2):
                return palm.lcb(f, rng.uniform(0.5, 2)), bounds, [], {}
            return f, bounds, [(palm.ucb(g, 1.0), level + 0.5)], {}
        if kind == "algebra":
            share = (x[0] - box[0, 0]) / np.ptp(box[0])
            forms = f * g, abs(f) + share**3, palm.exp(0.3 * f) / (share + 1), palm.maximum(f, g)
            return forms[rng.integers(4)] + palm.log(share + 0.5), bounds, [], {}
        if kind == "drift":
            self.points = self.points[:200]
            radii = np.ptp(box, axis=1) * rng.uniform(0, 0.05, len(box)) * (np.arange(len(box)) < 2)
            return f, bounds, [], {"drift": radii.tolist()}
        return f, bounds, [], {}

    def guarantee(self):
        f = random_model(self.rng, self.box)
        f = palm.ucb(f, 1.0) if self.rng.integers(3) == 0 else f
        values = f.predict(self.points)
        if self.kind == "verify":
            palm.verify([f <= values.max() + self.rng.normal(0.05, 0.1)], self.box, **self.settings)
        else:
            palm.window([f <= np.quantile(values, 0.4)], self.box, **self.settings)
        if (header := self.checked()) is None:
            return
        limit = header["claims"][0]["limit"]
        if header["kind"] == "fails":
            agree(f.predict(np.array([header["point"]]))[0] > limit, "the point meets the claim")
        else:
            box = np.array([it["ranges"][0] for it in header["inputs"]])
            highest = f.predict(self.rng.uniform(*box.T, self.points.shape)).max()
            agree(highest <= limit + 1e-9, "a sampled point breaks the claim")
            forged = header | {"claims": [header["claims"][0] | {"limit": highest - 1e-6}]}
            agree(not self.accepts(forged), "a limit that a point breaks is accepted")

    def checked(self):
        if not self.path.exists():
            return None
        header = checker.read(self.path)[0].header
        agree(self.accepts(header), "the checker refuses the file")
        return header

    def accepts(self, header):
        with np.load(self.path) as file:
            arrays = {name: file[name] for name in file if name != "header"}
        try:
            checker.parse(json.dumps(header), arrays).check()
        except checker.NotProvedError:
            return False
        return True


def outcome(seed, folder):
    """`"proved"`, `"weaker"` or `"disagreement"`, and why."""
    trial = Trial(seed, Path(folder, f"proof{seed}.npz"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            trial.run()
        except DisagreementError as error:
            return "disagreement", str(error)
    notes = [str(it.message) for it in caught if trial.path.name in str(it.message)]
    return ("weaker", notes[0]) if notes else ("proved", "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(options.first, options.first + options.count):
            verdict, reason = outcome(seed, folder)
            counts[verdict] += 1
            if reason:
                print(f"Seed {seed}, {KINDS[seed % len(KINDS)]}: {verdict}. {reason}", flush=True)
    tally = "{proved} proved, {weaker} weaker, {disagreement} disagreements".format_map(counts)
    print(f"{options.count} problems: {tally}.")
    return 1 if counts["disagreement"] else 0


if __name__ == "__main__":
    sys.exit(main())
