"""Models and boxes that draw the hard cases on purpose."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st

import palm
from property_tests.reference import covariance

KERNELS = ("rbf", "matern12", "matern32", "matern52", "rational_quadratic")
WEIGHTS = ("fitted", "mixed", "negative", "positive", "cancelling", "noise_free")

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


class Case(NamedTuple):
    model: palm.PosteriorMean
    lower: np.ndarray
    upper: np.ndarray

    @property
    def bounds(self):
        return np.column_stack([self.lower, self.upper])


@st.composite
def models(draw, kernel=None, *, dimension=None, most_points=40, weights=WEIGHTS, plain=False):
    """One component with duplicate points at times. Unless `plain`, its units are extreme too."""
    rng = draw(generators)
    kernel = kernel or draw(st.sampled_from(KERNELS))
    shape = draw(st.sampled_from([0.1, 1.0, 7.0, 1e5])) if kernel == "rational_quadratic" else None
    dimension = dimension or draw(st.sampled_from([1, 2, 2, 3, 4, 6, 9]))
    count, style = draw(st.integers(1, most_points)), draw(st.sampled_from(weights))
    unit, shift, scale = 1.0, 0.0, 1.0
    if not plain:
        unit, shift = draw(st.sampled_from([(1.0, 0.0), (1.0, 0.0), (1e-6, 0.0), (1.0, 1e6)]))
        scale = draw(st.sampled_from([1.0, 1.0, 1e-9, 1e9]))

    lengthscales = unit * np.exp(rng.uniform(-1, 1, dimension))
    extent = draw(st.sampled_from([0.5, 2.0, 8.0]))
    X = shift + extent * lengthscales * rng.random((count, dimension))
    if draw(st.booleans()):
        X[-1] = X[0]
    settings = {"kernel": kernel, "lengthscales": lengthscales, "shape": shape}
    alpha = rng.normal(size=count)
    if style in ("negative", "positive"):
        alpha = np.abs(alpha) * (1 if style == "positive" else -1)
    elif style == "cancelling":  # close pairs with opposite weights
        step = 10.0 ** -draw(st.integers(2, 8))
        X = np.vstack([X, X + step * lengthscales * rng.normal(size=X.shape)])
        alpha = np.concatenate([alpha, -alpha]) / step
    elif style in ("fitted", "noise_free"):
        matrix = covariance(palm.PosteriorMean(X, alpha, **settings), X, X).astype(float)
        alpha = np.linalg.solve(
            matrix + np.eye(count) * (1e-2 if style == "fitted" else 1e-9), alpha
        )
    offset = scale * draw(st.sampled_from([0.0, 3.0, -1e3]))
    return palm.PosteriorMean(X, alpha, variance=scale, offset=offset, **settings)


@st.composite
def additive_models(draw, **settings):
    """A second kernel on some of the inputs, and a linear trend."""
    first, rng = draw(models(**settings)), draw(generators)
    (component,) = first.components
    kernel = draw(st.sampled_from(KERNELS))
    lengths = np.where(rng.random(first.dimension) < 0.6, 2 * component.lengthscales, np.inf)
    shape = 2.0 if kernel == "rational_quadratic" else None
    second = palm.Component(kernel, lengths, 0.5 * component.variance, shape)
    slope = component.variance * rng.normal(size=first.dimension) / component.lengthscales
    return palm.PosteriorMean.from_components(
        first.X, first.alpha, [component, second], offset=first.offset, slope=0.2 * slope
    )


@st.composite
def traps(draw, least_inputs=2):
    """Models whose best training point leads to the wrong minimum, or hides the right one."""
    rng, dimension = draw(generators), draw(st.integers(least_inputs, 12))
    kernel = draw(st.sampled_from(["rbf", "rbf", "rbf", "matern52", "rational_quadratic"]))
    lone = rng.normal(size=dimension)
    lone *= draw(st.sampled_from([2.0, 3.0, 6.0])) / np.linalg.norm(lone)
    trap = draw(st.sampled_from(["twins", "hidden", "cancelling", "duplicates"]))
    X, alpha = np.zeros((1, dimension)), -np.ones(1)
    if trap == "hidden":  # four points whose middle is lower than any of them
        X, alpha = 0.9 * np.eye(dimension)[[0, 0, 1, 1]] * [[1], [-1], [1], [-1]], np.full(4, -0.4)
    elif trap == "cancelling":  # the minimum lies a lengthscale from the pair
        X, alpha = 1e-8 * np.eye(dimension)[[0, 1]], np.array([-1.2e8, 1.2e8])
    elif trap == "duplicates":
        X, alpha = np.zeros((3, dimension)), np.array([-3.0, 4.0, -2.0])
    X, alpha = np.vstack([X, lone]), np.append(alpha, -1 + draw(st.sampled_from([0, 1e-9, 3e-3])))
    shape = 3.0 if kernel == "rational_quadratic" else None
    return palm.PosteriorMean(X, alpha, kernel=kernel, lengthscales=1.0, shape=shape)


@st.composite
def boxes(draw, model):
    """From 1e-9 to 1e3 lengthscales wide, some widths zero, and placed about a training point."""
    rng, lengthscales = draw(generators), model.components[0].lengthscales
    # Half of the boxes have the sizes at which the bounds compete.
    exponent = rng.uniform(-9, 3) if draw(st.booleans()) else rng.uniform(-1.5, 0.7)
    widths = 10.0**exponent * lengthscales * np.exp(rng.uniform(-1, 0, model.dimension))
    widths[rng.random(model.dimension) < draw(st.sampled_from([0, 0, 0, 0.3, 0.3, 1]))] = 0
    anchor = model.X[rng.integers(len(model.X))]
    place = draw(
        st.sampled_from(["nearby", "inside", "centre", "face", "grazing", "vertex", "far"])
    )
    shares = {"centre": 0.5, "vertex": rng.integers(2, size=model.dimension)}
    lower = anchor - widths * shares.get(place, rng.random(model.dimension))
    if place == "face":
        lower[0] = anchor[0]
    elif place == "grazing":  # just outside a face, where a Matérn profile is steepest
        lower[0] = anchor[0] + widths[0] * 10.0 ** rng.uniform(-10, -6)
    elif place in ("nearby", "far"):
        lower += (
            lengthscales * rng.normal(size=model.dimension) * (0.7 if place == "nearby" else 12)
        )
    return lower, lower + widths


@st.composite
def cases(draw, source=None):
    """A model from `source`, by default of any kernel, and a box."""
    model = draw(models() if source is None else source)
    return Case(model, *draw(boxes(model)))
