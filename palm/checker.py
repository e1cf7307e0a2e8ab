"""Check a palm certificate: `python checker.py proof.npz`.

This file stands alone, on NumPy and python-flint. It prints the claim in words, and exits with 0
if that is proved, 1 if it is not, and 2 if the file cannot be read.

A claim comes down to statements that some inequalities cannot all hold in a box. A tree splits the
box. In each leaf, a sum of multiples of the inequalities is shown to fail, by a plane below it.

Nothing in the file is trusted. Every inequality is decided in balls: intervals that hold the exact
result, and whose comparisons are true only if they are certain. Floats serve for the file's
numbers, which are exact, and for choices that are marked "any", on which only tightness depends.
"""

from __future__ import annotations

import io
import json
import math
import os
import sys
import zipfile
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

try:
    from flint import arb, arb_mat, ctx
except ImportError:
    if __name__ != "__main__":
        raise
    print("The checker needs python-flint. Run: pip install python-flint", file=sys.stderr)
    sys.exit(2)

Floats: TypeAlias = NDArray[np.float64]
Balls: TypeAlias = Any  # one `arb`, or an array of them

FORMAT, VERSION, BITS = "palm certificate", 1, 128
MAX_BYTES, MAX_MEMBERS, MAX_NUMBERS, MAX_HEADER = 32 << 20, 4_000, 8_000_000, 1_000_000
MAX_INPUTS, MAX_NODES, MAX_NESTING, MAX_DEPTH = 200, 2_000, 100, 2_000
MAX_WORK, MAX_BALLS = 10**10, 3_200_000  # operations on balls, and balls held at once
SMOOTHNESS = {"matern12": 0, "matern32": 1, "matern52": 2, "rbf": 2, "rational_quadratic": 2}
MAX_SPREAD = 1e7  # lengthscales: past that, a kernel's exponent swells its ball
NEGLIGIBLE = 1e-13  # a term whose kernel stays below this in a box needs no line
LINES, TAYLOR, ENVELOPE = range(3)  # the methods that a term may ask for


class UnreadableError(Exception):
    """The file is no certificate, or is past a limit."""


class NotProvedError(Exception):
    """The proof does not show the claim."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise NotProvedError(otherwise)


# Balls --------------------------------------------------------------------------------------------

balls: Any = np.frompyfunc(arb, 1, 1)
root: Any = np.frompyfunc(lambda ball: ball.nonnegative_part().sqrt(), 1, 1)  # of what is >= 0
positive_part: Any = np.frompyfunc(lambda ball: ball.max(0), 1, 1)


@contextmanager
def exactly() -> Iterator[None]:
    """The balls' precision, on which only tightness depends."""
    with ctx.workprec(BITS), np.errstate(all="ignore"):
        yield


def float_below(ball: Balls) -> float:
    """A float that is no greater. Whatever is undefined or huge ends here."""
    require(abs(ball) < 1e300, "an expression is undefined, or too large to bound")
    near = float(ball.lower())
    return near if ball >= near else math.nextafter(near, -math.inf)


def matrix(array: Any) -> Any:
    return array if isinstance(array, arb_mat) else arb_mat(np.atleast_2d(array).tolist())


def times(left: Any, right: Any) -> Balls:
    """The matrix product in balls, of floats too. A vector counts as one row."""
    product = matrix(left) * matrix(right)
    return np.array(product.entries()).reshape(product.nrows(), -1)


def factor(symmetric: Balls, side: int) -> Floats:
    """An `R` for which `side (R R' - symmetric)` is diagonally dominant, and so semidefinite."""
    rough, count = symmetric.astype(float), len(symmetric)
    try:
        lower = np.linalg.cholesky(rough + side * count * 2.0**-47 * rough.max() * np.eye(count))
    except np.linalg.LinAlgError:
        raise NotProvedError("a matrix is not semidefinite") from None
    rest = side * (times(lower, lower.T) - symmetric)  # for any `lower`
    require((2 * rest.diagonal() >= abs(rest).sum(axis=1)).all(), "a matrix is not semidefinite")
    return lower


# Kernel sums --------------------------------------------------------------------------------------


class Quadratic(NamedTuple):
    """`constant + slopes @ s + s @ curvature @ s`, where each `s` lies in `[-1, 1]`."""

    constant: Balls
    slopes: Balls
    curvature: Balls

    def plane(self, anchor: Floats) -> tuple[Balls, Balls]:
        """The constant and slopes of a plane below it. With `u = s - anchor`, and any `R`,

            u'Qu >= u'(Q - RR')u = u'Eu >= sum_j min(E_jj - sum_{k != j} |E_jk|, 0) u_j^2,

        and `u_j^2 <= 1 - 2 anchor_j s_j + anchor_j^2`.
        """
        values, vectors = np.linalg.eigh(np.nan_to_num(self.curvature.astype(float)))
        convex = vectors * np.sqrt(np.maximum(values, 0.0))
        rest = self.curvature - times(convex, convex.T)
        bends = positive_part(abs(rest).sum(axis=1) - abs(rest.diagonal()) - rest.diagonal())
        at = balls(anchor)
        pull = self.curvature @ at
        constant = self.constant - pull @ at - bends @ (1 + at * at)
        return constant, self.slopes + 2 * (pull + bends * at)


class Patch(NamedTuple):
    """A box of a model's operands, and the same as `centre + half * s` in lengthscales."""

    ranges: list[tuple[float, float]]
    centre: Balls
    half: Balls
    anchor: Floats  # an `s` near which the bound should be tight


class Model:
    """`sum_i weights[i] phi(|y - points[i]|^2)`, for the operands and centres in lengthscales.

    Each profile `phi` is an average of `exp(-c d)` over some `c > 0`, so it is convex in `d`.
    """

    def __init__(self, spec: dict[str, Any], arrays: dict[str, Floats]) -> None:
        self.kernel, self.centres = spec["kernel"], arrays[spec["centres"]]
        self.count, self.width = count, width = self.centres.shape
        self.order = whole(spec["order"], SMOOTHNESS[self.kernel] + 1)
        expect(0 < width <= MAX_INPUTS and 0 < 28 * count * width <= MAX_BALLS, "a model is huge")
        self.weights = shaped(arrays[spec["weights"]], count)
        self.origin, self.lengths = (numbers(spec[k], width) for k in ("origin", "lengthscales"))
        self.variance = number(spec["variance"])
        self.shape = number(spec["shape"]) if self.kernel == "rational_quadratic" else 1.0
        self.noise = None if spec["noise"] is None else shaped(arrays[spec["noise"]], count)
        self.envelopes = {
            SIDES[side]: (numbers(item["centre"], width), number(item["top"]))
            for side, item in spec["envelopes"].items()
        }
        expect(min(*self.lengths, self.variance, self.shape) > 0, "a model's scale is not positive")
        expect(self.noise is None or self.noise.min() > 0, "a noise is not positive")
        expect(self.kernel == "rbf" or not self.envelopes, "only an RBF model has an envelope")
        peaks = [centre - self.origin for centre, _ in self.envelopes.values()]
        spread = np.ptp(np.vstack([self.centres, *peaks]), axis=0)
        expect((spread <= MAX_SPREAD * self.lengths).all(), "a model's points are too far apart")
        self.reach = lru_cache(12 * width)(self._reach)
        self.envelope = lru_cache(2)(self._envelope)

    def cost(self) -> tuple[int, int, int]:
        """About the operations for each bound, those that are made once, and the balls held."""
        count, width, size = self.count, self.width, self.count + 2 * self.width
        moments, pairs = bool(self.order) * count * width**2, (self.noise is not None) * count**2
        once = bool(self.order or pairs) * count**2 * (2 * width + 10)
        once += len(self.envelopes) * size**2 * (size // 10 + 100)
        held = 28 * count * width + moments + 2 * pairs + 6 * bool(self.envelopes) * size**2
        return count * (2 * width + 40) + moments // 6 + pairs + 20 * width**2 + 2000, once, held

    def profile(self, d: Balls) -> Iterator[Balls]:
        """`phi(d)` and then its derivatives, as far as they are used."""
        if self.kernel == "rbf":
            yield (decay := np.exp(d / -2))
            yield decay / -2
            yield decay / 4
        elif self.kernel == "rational_quadratic":
            yield (decay := (base := 1 + d / self.shape / 2) ** -self.shape)
            yield decay / base / -2
            yield decay / (base * base) * ((1 + 1 / arb(self.shape)) / 4)
        else:
            decay = np.exp(-(r := root((2 * SMOOTHNESS[self.kernel] + 1) * d)))
            if self.kernel == "matern12":
                yield decay
                yield decay / r / -2
            elif self.kernel == "matern32":
                yield (1 + r) * decay
                yield decay * -1.5
            else:
                yield (1 + r + r * r / 3) * decay
                yield (1 + r) * decay * (arb(-5) / 6)
                yield decay * (arb(25) / 12)

    def scaled(self, z: Any) -> Balls:
        """Seen from the first centre, so that no digits go on a large offset."""
        return (balls(z) - self.origin - self.centres[0]) / self.lengths

    @cached_property
    def points(self) -> Balls:
        return (balls(self.centres) - self.centres[0]) / self.lengths

    @cached_property
    def moments(self) -> Any:
        """For each point `X`, a row of `1`, `X` and `|X|^2`."""
        squares = (self.points * self.points).sum(axis=1)
        return matrix(np.column_stack([np.ones(self.count), self.points, squares]))

    @cached_property
    def second_moments(self) -> Any:
        rows, columns = np.triu_indices(self.width)
        return matrix(self.points[:, rows] * self.points[:, columns])

    def distances(self, y: Balls) -> Balls:
        """The squared distance from each point."""
        return times(self.moments, np.array([y @ y, *(-2 * y), 1])[:, None])[:, 0]

    def summed(self, multiples: Balls, patch: Patch, constant: Balls = 0) -> Quadratic:
        """`constant + sum_i multiples[i] |y - points[i]|^2`, exactly."""
        sums = times(multiples, self.moments)[0]
        centre, half, total, first = patch.centre, patch.half, sums[0], sums[1:-1]
        constant += (total * centre - 2 * first) @ centre + sums[-1]
        slopes = 2 * half * (total * centre - first)
        return Quadratic(constant, slopes, np.diag(total * half * half))

    def _reach(self, axis: int, low: float, high: float) -> tuple[Balls, Balls, Any]:
        """Along one axis of a box: the least and the most squared distance from each point, and
        whether the least already makes its kernel negligible."""
        ends = self.scaled([[low], [high]])[:, axis]
        offsets, half = abs(self.points[:, axis] - ends.sum() / 2), (ends[1] - ends[0]) / 2
        near, far = positive_part(offsets - half), offsets + half
        return near * near, far * far, next(self.profile(near * near)) < NEGLIGIBLE

    def lines(self, weights: Floats, patch: Patch) -> Quadratic:
        """Below a sum: `phi` lies above any tangent, and below its chord from `near` to `far`.

        It is also positive and falls, which is all that a remote point needs.
        """
        reaches = [self.reach(axis, *ends) for axis, ends in enumerate(patch.ranges)]
        remote = np.any([reach[2] for reach in reaches], axis=0)
        rising, falling = ~remote & (weights > 0), ~remote & ~(weights > 0)
        half, multiples = patch.half.astype(float), np.full(self.count, arb(0))

        anchor = patch.centre.astype(float) + half * patch.anchor
        offsets = (self.centres[rising] - self.centres[0]) / self.lengths - anchor
        touch = (offsets**2).sum(axis=1) + half**2 @ (1 - patch.anchor**2) / 2
        touch = balls(np.maximum(touch, 1e-4 * half @ half + 1e-40))  # any
        heights, slopes = islice(self.profile(touch), 2)
        multiples[rising] = slopes * weights[rising]
        constant = heights @ weights[rising] - multiples[rising] @ touch

        near = sum(reach[0][falling] for reach in reaches)
        far = sum((reach[1][falling] for reach in reaches), arb(2.0**-60))  # never `near` itself
        heights = next(self.profile(near))
        multiples[falling] = (next(self.profile(far)) - heights) / (far - near) * weights[falling]
        constant += heights @ weights[falling] - multiples[falling] @ near

        constant += sum(weights[remote & ~(weights > 0)].tolist(), arb(0)) * NEGLIGIBLE
        return self.summed(multiples, patch, constant)

    def taylor(self, weights: Floats, norm: Balls, patch: Patch) -> Quadratic:
        """Below a sum: Taylor's polynomial at the centre, less `norm sqrt(V(d))`.

        `V` is the squared norm, in the kernel's space, of the functional that gives the remainder
        at a squared distance `d`. It rises with `d`. That is plain for each `exp(-c d)`.
        """
        centre, half, count = patch.centre, patch.half, self.order + 1
        terms = list(islice(self.profile(self.distances(centre)), count))
        first, d = self.summed(terms[1] * weights, patch), half @ half
        at_zero, at_d = (list(islice(self.profile(np.array([it])), count)) for it in (arb(0), d))
        if self.order == 1:
            curvature, last = 0 * first.curvature, -2 * d * at_zero[1]
        else:
            row, pairs = matrix(terms[2] * weights), np.triu_indices(self.width)
            spread = np.empty((self.width, self.width), dtype=object)
            spread[pairs] = spread.T[pairs] = times(row, self.second_moments)[0]
            sums = times(row, self.moments)[0]
            spread += np.outer(centre, sums[0] * centre - sums[1:-1]) - np.outer(sums[1:-1], centre)
            curvature = first.curvature + 2 * spread * np.outer(half, half)
            last = -2 * d * at_d[1] + d * d * (3 * at_zero[2] - 4 * at_d[2])
        remainder = norm * root(2 - 2 * at_d[0] + 4 * d * at_d[1] + last)[0]
        return Quadratic(terms[0] @ weights - remainder, first.slopes, curvature)

    def _pairs(self) -> Iterator[tuple[int, Balls]]:
        """The kernel between each point and those before it."""
        for row in range(1, self.count):
            offsets = self.points[:row] - self.points[row]
            yield row, next(self.profile((offsets * offsets).sum(axis=1)))

    @cached_property
    def norm(self) -> Balls:
        """`sqrt(w'Kw)`."""
        w = balls(self.weights)
        return root(w @ w + 2 * sum(w[row] * (kernels @ w[:row]) for row, kernels in self._pairs()))

    @cached_property
    def kriging(self) -> tuple[Any, Balls, Floats]:
        """`K`, the noise `n` as a share of the variance, and about `A = K + diag(n)`."""
        kernels, noise = balls(np.eye(self.count)), balls(self.noise) / self.variance
        for row, values in self._pairs():
            kernels[row, :row] = kernels[:row, row] = values
        return matrix(kernels), noise, kernels.astype(float) + np.diag(noise.astype(float))

    def unexplained(self, sign: int, patch: Patch, smooth: bool) -> Quadratic:
        """Below `sign` times `v(y) = 1 - k(y)'A^-1 k(y)`. For any `l` and any point `c`,

            v(y) <= 1 - 2 l.k(y) + l'Al,
            v(y) >= 2 cov(y, c) - v(c),    since the variance of a difference is not negative.

        With `r = k(c) - Al`, `cov(y, c) = phi(|y - c|^2) - l.k(y) - r'A^-1 k(y)`, and the square of
        the last term is at most `r'A^-1 r <= sum(r^2 / n)`.
        """
        (kernels, noise, rough), step = self.kriging, patch.half * patch.anchor
        cross = next(self.profile(self.distances(patch.centre + step)))
        weights = np.linalg.solve(rough, cross.astype(float))  # any `l`
        explained = times(weights, kernels)[0]
        ceiling = 1 + (product := explained + noise * weights) @ weights
        signed, norm = -2 * sign * weights, 2 * root(explained @ weights)
        total = self.taylor(signed, norm, patch) if smooth else self.lines(signed, patch)
        if sign < 0:
            return total._replace(constant=total.constant - ceiling)
        touch = arb(float(patch.half @ patch.half) / 4 + 1e-40)  # any tangent of `phi`
        height, slope = (it[0] for it in islice(self.profile(np.array([touch])), 2))
        constant = 2 * (height + slope * (step @ step - touch)) - ceiling + 2 * (cross @ weights)
        return Quadratic(
            total.constant + constant - 2 * root((cross - product) / noise @ (cross - product)),
            total.slopes - 4 * slope * step * patch.half,
            total.curvature + np.diag(2 * slope * patch.half * patch.half),
        )

    def _envelope(self, sign: int) -> tuple[Balls, Balls]:
        """`F(0)` and `g`, once it is proved that `F(u) <= max(top, F(0) + g.u)` for every `u`.

        Here `F(u) = sum_i w_i exp(-|u - v_i|^2)` is `-sign` times the sum, seen from the envelope's
        centre. Let `b_i = exp(-|v_i|^2 / 2)`, `p_i = w_i b_i^2 v_i`, `E(T) = (e^T - 1) / T - 1`,
        `a_i = b_i (exp(v_i.u) - 1)` and `h = sum_i p_i E(v_i.u)`. Expanding the square shows that

            F(u) exp(|u|^2) = F(0) + g.u + sum_i w_i a_i^2 + 2 u.h,    where g = 2 sum_i p_i.

        The functions `(a, u, h)` lie in the space of the kernel `exp(u.u') - 1`. If their Gram
        matrix is at most `RR'`, their values are `R q` for some `q` with `|q|^2 <= exp(|u|^2) - 1`.
        The last two terms are `q'R'WRq`, and so at most `top (exp(|u|^2) - 1)` if `R'WR <= top`.
        """
        (centre, top), unit = self.envelopes[sign], float(np.abs(self.weights).max())
        require(top > 0 and unit > 0, "an envelope's level is not positive")
        w = -sign * balls(self.weights) / unit
        v = (self.points - self.scaled(centre)) / root(arb(2))
        b = np.exp((v * v).sum(axis=1) / -2)
        p = (w * b * b)[:, None] * v
        inner = times(v, v.T)
        halves = np.exp(inner / 2) - 1
        gram = halves * (halves + 2)  # `e^T - 1`
        # Near zero, `|E(T)| <= |T|`.
        ratio: Any = np.frompyfunc(lambda t, e: t.union(-t) if abs(t) < 1e-12 else e / t - 1, 2, 1)
        with_h, mixed, halved = times(ratio(inner, gram), p), times(v.T, p), times(halves, p)
        # Among the `h`, `T^n / n!` has the factor `1 / (n + 1)^2`. For each `n >= 1` that is at
        # most `1 / (9 (n + 1)) + 8 / (27 2^n) + 5 [n = 1] / 108`, which gives a larger matrix.
        among_h = (p.T @ (12 * with_h + 32 * halved) + 5 * mixed.T @ mixed) / 108
        a_u, a_h, eye = b[:, None] * v, b[:, None] * with_h, balls(np.eye(self.width))
        first = [gram * b * b[:, None], a_u, a_h]
        gram = np.block([first, [a_u.T, eye, mixed / 2], [a_h.T, mixed.T / 2, among_h]])
        del inner, halves, first
        rows = factor(gram, 1)
        of_a, of_u, of_h = np.split(rows, [self.count, self.count + self.width])
        gram = times(rows.T, np.vstack([w[:, None] * of_a, of_h, of_u]))
        factor(np.diag([arb(top) / unit] * len(rows)) - gram, -1)
        return unit * (w @ (b * b)), 2 * p.sum(axis=0) * unit

    def floor(self, sign: int, patch: Patch) -> Balls:
        """Below `sign` times the sum, by its envelope."""
        (centre, top), (value, gradient) = self.envelopes[sign], self.envelope(sign)
        rise = gradient @ (patch.centre - self.scaled(centre)) + abs(gradient) @ patch.half
        return -(value + rise / root(arb(2))).max(top)


# Expressions on a box -----------------------------------------------------------------------------


class Node(NamedTuple):
    """An operation on earlier nodes. The inputs are the first nodes."""

    op: str
    operands: tuple[int, ...] = ()
    number: float = 0.0  # a sum's constant, a power's exponent, or the code that `is` looks for
    factors: tuple[float, ...] = ()
    model: Any = None

    def applied(self, u: Balls) -> tuple[Balls, Balls]:
        """A function's value and derivative. The value is NaN where there is none."""
        if self.op == "exp":
            return u.exp(), u.exp()
        if self.op == "log":
            return u.log(), 1 / u
        if self.op == "power":
            return u**self.number, self.number * u ** (arb(self.number) - 1)
        return u.max(0), None


class Bound(NamedTuple):
    """Two functions below another: `plane @ [1, *t]`, and the number `floor`."""

    plane: Balls
    floor: float

    @classmethod
    def of(cls, plane: Balls, floor: Balls | None = None) -> Bound:
        least = float_below(plane[0] - abs(plane[1:]).sum())
        return cls(plane, least if floor is None else max(least, float_below(floor)))


class BoxBounds:
    """Input `j` runs from `starts[j]` to `ends[j]` as `t_j` runs from -1 to 1.

    The `anchor`, which is a `t`, and the `method` only choose among bounds that all hold.
    """

    def __init__(self, nodes: list[Node], corners: Balls, anchor: Floats, method: float) -> None:
        self.nodes, (self.starts, self.ends) = nodes, corners
        self.anchor, self.method = anchor, method
        self.known: dict[tuple[int, int], Bound] = {}

    def below(self, index: int, sign: int) -> Bound:
        """A bound below `sign` times a node, which also shows that it is defined throughout."""
        if (index, sign) not in self.known:
            self.known[index, sign] = self.by_rule(index, sign)
        return self.known[index, sign]

    def by_rule(self, index: int, sign: int) -> Bound:
        match node := self.nodes[index]:
            case Node("input"):
                start, end = sign * self.starts[index], sign * self.ends[index]
                plane = self.constant((start + end) / 2)
                plane[1 + index] = (end - start) / 2
                return Bound(plane, float_below(start.min(end)))
            case Node("sum"):
                factors = [sign * multiple for multiple in node.factors]
                return Bound.of(*self.combined(sign * node.number, factors, node.operands))
            case Node("is"):
                low, high = self.range(node.operands[0])
                least = low == high == node.number if sign > 0 else low <= node.number <= high
                return Bound.of(self.constant(sign * int(least)))
            case Node("product"):
                return self.product(node, sign)
        return self.kernel(node, sign) if node.model else self.function(node, sign)

    def range(self, index: int) -> tuple[float, float]:
        return self.below(index, 1).floor, -self.below(index, -1).floor

    def constant(self, value: Balls) -> Balls:
        return np.array([arb(value), *[arb(0)] * len(self.starts)])

    def combined(self, constant: Balls, factors: Any, operands: Any) -> tuple[Balls, Balls]:
        """A plane and a floor for `constant + factors @ operands`. Each factor is exact."""
        plane, floor = self.constant(constant), arb(constant)
        for multiple, operand in zip(map(arb, factors), operands, strict=True):
            bound = self.below(operand, 1 if multiple >= 0 else -1)
            plane, floor = plane + bound.plane * abs(multiple), floor + bound.floor * abs(multiple)
        return plane, floor

    def product(self, node: Node, sign: int) -> Bound:
        """`u v = b u + a v - a b + (u - a)(v - b)`, for any `a` and `b`."""
        us, vs = (balls(self.range(operand)) for operand in node.operands)
        a, b = float(us.sum() / 2), float(vs.sum() / 2)
        rest = min(map(float_below, (sign * np.outer(us - a, vs - b)).flat)) - sign * arb(a) * b
        floor = min(map(float_below, (sign * np.outer(us, vs)).flat))
        return Bound.of(self.combined(rest, [sign * b, sign * a], node.operands)[0], arb(floor))

    def function(self, node: Node, sign: int) -> Bound:
        """`g = sign f` is convex or concave in its operand's range. So for any slope `c`, `g - c u`
        is no lower than its own values at the ends, or else than those of a tangent there.

        `f` is monotone on each side of zero. A hinge is straight there, and needs no tangent.
        """
        low, high = self.range(node.operands[0])
        places = balls([low, high, *[0.0] * (low < 0 < high)])
        values = sign * np.array([node.applied(place)[0] for place in places])
        floor = min(map(float_below, values))
        slope = float((values[1] - values[0]) / (places[1] - places[0])) if low < high else 0.0
        if node.op != "hinge" and low < high:
            middle = (places[0] + places[1]) / 2
            height, rate = (sign * it for it in node.applied(middle))
            slope = float(rate) if 2 * height < values[0] + values[1] else slope
            values = np.append(values, height + rate * (places - middle))
            places = np.append(places, places)
        constant = min(map(float_below, values - places * slope))
        return Bound.of(self.combined(constant, [slope], node.operands)[0], arb(floor))

    def kernel(self, node: Node, sign: int) -> Bound:
        """A plane in the operands, for a model's mean or variance. `0 <= v <= 1` gives a floor."""
        model, ranges = node.model, [self.range(operand) for operand in node.operands]
        low, high = balls(np.transpose(ranges))
        middle, half, is_free = (low + high) / 2, (high - low) / 2, low < high
        planes = np.array([self.below(operand, 1).plane for operand in node.operands], dtype=float)
        anchor = planes[:, 0] + planes[:, 1:] @ self.anchor - middle.astype(float)  # any
        anchor = np.clip(anchor / np.where(is_free, half.astype(float), np.inf), -1.0, 1.0)
        patch = Patch(ranges, model.scaled(middle), half / model.lengths, anchor)
        smooth, floor = self.method == TAYLOR and model.order > 0, None
        if node.op == "variance":
            quadratic, floor = model.unexplained(sign, patch, smooth), arb(min(sign, 0))
        elif smooth:
            quadratic = model.taylor(sign * model.weights, model.norm, patch)
        else:
            quadratic = model.lines(sign * model.weights, patch)
            if self.method == ENVELOPE and sign in model.envelopes:
                floor = model.floor(sign, patch)
        constant, slopes = quadratic.plane(anchor)
        # `s = (z - middle) / half`. A slope in `z` must be exact, and what that changes is charged.
        rates = np.array([rate.mid() for rate in slopes / np.where(is_free, half, 1) * is_free])
        constant -= abs(slopes - rates * half).sum() + rates @ middle
        plane = self.combined(constant, rates, node.operands)[0] * model.variance
        return Bound.of(plane, None if floor is None else floor * model.variance)


# Claims -------------------------------------------------------------------------------------------

SIDES = {"below": 1, "above": -1}
SENSES = {"<=": (1,), ">=": (-1,), "==": (1, -1)}
GOALS = {"minimum": 1, "maximum": -1}
# The other kinds, and whether each has claims and a point.
KINDS = {"infeasible": (False, False), "holds": (True, False), "fails": (True, True)}


class Inequality(NamedTuple):
    """`sign (node - level) <= tolerance`."""

    node: int
    sign: int
    level: float
    is_equality: bool = False  # whether it is one side of an equality
    tolerance: float = 0.0

    @property
    def opposite(self) -> Inequality:
        return self._replace(sign=-self.sign)


class Input(NamedTuple):
    """A number in one of some ranges, which are in order and apart."""

    starts: Floats
    ends: Floats
    is_integer: bool = False

    def around(self, place: float) -> tuple[float, float]:
        """The nearest allowed values below and above a place between the first and the last."""
        piece = bisect_left(self.ends, place)
        if place < self.starts[piece]:
            return float(self.ends[piece - 1]), float(self.starts[piece])
        return (np.floor(place), np.ceil(place)) if self.is_integer else (place, place)

    def allows(self, value: float) -> bool:
        return bool(self.starts[0] <= value <= self.ends[-1]) and self.around(value)[0] == value


class Statement(NamedTuple):
    """No allowed point meets every rule, and the `goal` strictly.

    If it `drifts`: no allowed set point has all its drifted points do so.
    """

    name: str
    inputs: list[Input]
    goal: Inequality | None
    rules: list[Inequality]
    drifts: bool = False

    @property
    def box(self) -> Floats:
        return np.array([(item.starts[0], item.ends[-1]) for item in self.inputs]).T

    def halves(self, box: Floats, axis: int, place: float) -> tuple[Floats, Floats]:
        """Two boxes that hold all the allowed points of one, for a place within it."""
        left, right = box.copy(), box.copy()
        left[1, axis], right[0, axis] = self.inputs[axis].around(place)
        return left, right

    def leaves(self, tree: Floats, terms: Floats, anchors: Floats) -> Iterator[tuple[Floats, ...]]:
        """Boxes that hold every allowed point between them, each with its terms and its anchor."""
        waiting, used, done = [self.box], 0, 0
        for axis, place in tree:
            require(waiting and axis % 1 == 0 and done < len(anchors), "the tree is malformed")
            expect(len(waiting) <= MAX_DEPTH, f"a tree is more than {MAX_DEPTH:,} deep")
            box, axis = waiting.pop(), int(axis)
            if axis < 0:  # a leaf with `-axis` terms
                yield box, terms[used : used - axis], anchors[done]
                used, done = used - axis, done + 1
            else:
                require(axis < len(self.inputs), "a split names no input")
                require(box[0, axis] <= place <= box[1, axis], "a split lies outside its box")
                waiting += reversed(self.halves(box, axis, place))
        require(not waiting, "a leaf is missing")


class Certificate:
    """A file's claim, checked for form. `check` decides whether it is proved."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Floats]) -> None:
        expect(header["format"] == FORMAT, "it is of another format")
        expect(header["version"] == VERSION, f"this checker reads only version {VERSION}")
        self.header, self.arrays, self.kind = header, arrays, header["kind"]
        expect(self.kind in GOALS | KINDS, "its kind is unknown")
        count = len(header["inputs"])
        expect(0 < count <= MAX_INPUTS, f"it needs 1 to {MAX_INPUTS} inputs")
        self.inputs = [read_input(spec, arrays) for spec in header["inputs"]]
        sizes = (len(header[key]) for key in ("nodes", "models", "rules", "claims"))
        expect(max(sizes) <= MAX_NODES, f"it has more than {MAX_NODES:,} nodes, models or rules")
        self.models = [Model(spec, arrays) for spec in header["models"]]
        self.nodes, nesting = [Node("input")] * count, [0] * count
        for spec in header["nodes"]:
            self.nodes.append(node := read_node(spec, len(self.nodes), self.models))
            nesting.append(1 + max((nesting[operand] for operand in node.operands), default=0))
        expect(sum(len(it.operands) for it in self.nodes) <= 50_000, "it has too many operands")
        expect(max(nesting) <= MAX_NESTING, f"its nodes nest more than {MAX_NESTING} deep")
        self.rules, self.claims = (read_limits(header[k], self.nodes) for k in ("rules", "claims"))
        self.point = None if header["point"] is None else numbers(header["point"], count)
        self.tolerance = number(header["tolerance"])
        self.drift = None if header["drift"] is None else numbers(header["drift"], 2, count)
        expect(self.tolerance >= 0, "the tolerance is negative")
        expect(self.drift is None or self.drift.min() >= 0, "a drift is negative")
        self.bound = self.value = None  # the opposite of what is claimed, and what is claimed
        if self.kind in GOALS:
            objective, sign = whole(header["objective"], len(self.nodes)), GOALS[self.kind]
            if header["bound"] is not None:
                self.bound = Inequality(objective, sign, number(header["bound"]))
            if self.point is not None:
                self.value = Inequality(objective, sign, number(header["value"]))
            expect(self.bound or self.value, "it claims nothing")
            expect(not self.claims, "an optimum has claims")
        else:
            has = bool(self.claims), self.point is not None
            expect(has == KINDS[self.kind], "its claims or its point do not fit its kind")
            expect(header["bound"] is None, "only an optimum has a bound")
        expect(self.drift is None or not self.claims, "it has both claims and a drift")
        expect(not any(claim.is_equality for claim in self.claims), "a claim is an equality")

    @exactly()
    def statements(self) -> list[Statement]:
        """All that the claim says about more than one point."""
        if self.kind == "holds":
            goals = enumerate(claim.opposite for claim in self.claims)
            return [Statement(f"claim{k}", self.inputs, goal, self.rules) for k, goal in goals]
        found = []
        if self.bound or self.kind == "infeasible":
            drifts = self.drift is not None
            found.append(Statement("bound", self.inputs, self.bound, self.rules, drifts))
        if self.value and self.drift is not None:
            point = balls(self.point)
            radii = self.drift[0] + self.drift[1] * abs(point)
            ends = [(float_below(x - r), -float_below(-x - r)) for x, r in np.c_[point, radii]]
            near = [Input(np.array([low]), np.array([high])) for low, high in ends]
            ties = [it._replace(tolerance=self.tolerance) for it in self.rules if it.is_equality]
            held = [self.value, *(rule for rule in self.rules if not rule.is_equality)]
            found += [Statement(f"drift{k}", near, it.opposite, ties) for k, it in enumerate(held)]
        return found

    def cost(self) -> tuple[int, int, int]:
        """About the operations for each term of a proof, those made once, and the balls held."""
        width = len(self.inputs) + 40
        links = sum(1 + len(node.operands) for node in self.nodes) + len(self.rules)
        each = 4 * links * width + sum(node.model.cost()[0] for node in self.nodes if node.model)
        once, held = (sum(model.cost()[part] for model in self.models) for part in (1, 2))
        return each, each + once, held + 2 * len(self.nodes) * width

    def check(self) -> None:
        """Return only if the claim is proved."""
        statements, (each, once, held) = self.statements(), self.cost()
        proofs = [self._proof(statement) for statement in statements]
        work = once + each * sum(len(terms) for _, terms, _ in proofs)
        expect(work <= MAX_WORK and held <= MAX_BALLS, "it needs too much work or memory")
        if self.point is not None:
            self._check_point(self.point)
        for statement, proof in zip(statements, proofs, strict=True):
            for box, terms, anchor in statement.leaves(*proof):
                if not self.refutes(statement, box, terms, anchor):
                    place = f"from {box[0].tolist()} to {box[1].tolist()}"
                    raise NotProvedError(f"the proof of {statement.name!r} fails {place}")

    def _proof(self, statement: Statement) -> list[Floats]:
        count, name = len(self.inputs), statement.name
        widths = {"tree": 2, "terms": 3 + 2 * count * statement.drifts, "anchors": count}
        tables = [self.arrays.get(f"{name}.{key}", np.empty(0)) for key in widths]
        fits = [it.shape[1:] for it in tables] == [(it,) for it in widths.values()]
        require(fits, f"the proof of {name!r} is missing, or has the wrong shape")
        return tables

    @exactly()
    def ceilings(self, limits: list[Inequality], point: Floats) -> list[float]:
        """At least `sign (node - level)` at a point, for each limit."""
        box = BoxBounds(self.nodes, balls([point, point]), 0.0 * point, LINES)
        floors = (box.below(it.node, -it.sign).floor + it.sign * arb(it.level) for it in limits)
        return [-float_below(floor) for floor in floors]

    def _check_point(self, point: Floats) -> None:
        require(all(map(Input.allows, self.inputs, point)), "the point is not allowed")
        excesses = self.ceilings(self.rules, point)
        require(all(it <= self.tolerance for it in excesses), "the point breaks a rule")
        require(not self.value or self.ceilings([self.value], point)[0] <= 0, "the value is wrong")
        opposites = self.ceilings([claim.opposite for claim in self.claims], point)
        require(all(it < 0 for it in opposites), "the point does not break the claim")

    @exactly()
    def refutes(self, statement: Statement, box: Floats, terms: Floats, anchor: Floats) -> bool:
        """Whether a sum of multiples of the limits' excesses is above zero throughout a box.

        Zero itself will do if the goal, which is strict, takes part.
        """
        limits, ends = dict(enumerate([statement.goal, *statement.rules])), balls(box)
        plane, floor = balls(np.zeros(1 + len(anchor))), arb(0)
        for which, multiplier, method, *shifts in map(np.ndarray.tolist, terms):
            limit = limits.get(which)
            if limit is None or not multiplier > 0:
                raise NotProvedError("a term names no limit, or its multiplier is not positive")
            moved = ends + self._drifted(box, np.reshape(shifts, (2, -1))) if shifts else ends
            bound = BoxBounds(self.nodes, moved, anchor, method).below(limit.node, limit.sign)
            level = limit.sign * arb(limit.level) + limit.tolerance
            plane += bound.plane * multiplier
            plane[0] -= level * multiplier
            floor += (bound.floor - level) * multiplier
        least = Bound.of(plane, floor).floor
        return least > 0 or (least == 0 and bool((terms[:, 0] == 0).any()))

    def _drifted(self, box: Floats, shifts: Floats) -> Floats:
        """Check the shifts of a box's two corners. Those of the points between are interpolated.

        They stay within the drift if the corners' do, where `|x|` is linear. They keep an equality
        if that is a sum of inputs, each of which has one shift, and those add up to zero.
        """
        assert self.drift is not None
        shares = np.where((box[0] < 0) & (box[1] > 0), 0.0, self.drift[1])
        radii = self.drift[0] + shares * abs(balls(box))
        require((abs(balls(shifts)) <= radii).all(), "a shift is more than the drift")
        for node in {rule.node for rule in self.rules if rule.is_equality}:
            op, operands, _, factors, _ = self.nodes[node]
            require(op == "sum" and max(operands, default=0) < len(self.inputs), "a tie is curved")
            first, second = shifts[:, list(operands)]
            require((first == second).all() and balls(first) @ factors == 0, "a shift breaks a tie")
        return shifts


# The claim in words -------------------------------------------------------------------------------


def describe(claim: Certificate) -> list[str]:
    """All that `check` proves. Text from the file is quoted, with control characters escaped."""
    header, lines = claim.header, ["The allowed points:"]
    names = [quoted(it["name"]) for it in header["inputs"] + header["nodes"] if "name" in it]
    expect(len(set(names)) == len(names), "a name is used twice")
    texts = [quoted(spec["name"]) for spec in header["inputs"]]  # by node
    for axis, (spec, item) in enumerate(zip(header["inputs"], claim.inputs, strict=True)):
        lines.append(f"  {texts[axis]} is {'a whole number ' * item.is_integer}{span(item, spec)}")
        if claim.drift is not None and claim.drift[:, axis].any():
            amount, share = claim.drift[:, axis]
            parts = [f"{amount}"] * bool(amount) + [f"{share} times its size"] * bool(share)
            lines[-1] += f", and drifts by up to {' plus '.join(parts)}"

    lines.append("The models and expressions:")
    for place, model in enumerate(claim.models):
        shape = f" of shape {model.shape}" * (model.kernel == "rational_quadratic")
        lines.append(f"  model {place}: {model.count:,} points, {model.kernel} kernel{shape}")
    length = 0
    for spec, node in zip(header["nodes"], claim.nodes[len(texts) :], strict=True):
        operands = [texts[operand] for operand in node.operands]
        length += sum(map(len, operands))
        expect(length <= MAX_HEADER, "its claim is too long to print")
        texts.append(text := formula(node, operands, spec))
        if "name" in spec or len(text) > 60:
            texts[-1] = quoted(spec["name"]) if "name" in spec else f"e{len(texts) - 1}"
            lines.append(f"  {texts[-1]} = {text}")

    rules, claims = (
        [f"{texts[int(it['node'])]} {it['sense']} {it['limit']}" for it in header[key]]
        for key in ("rules", "claims")
    )
    lines += ["The rules:", *(f"  {it}" for it in rules)] if rules else []
    return [*lines, "The claim:", *(f"  {it}" for it in sentences(claim, texts, claims))]


def sentences(claim: Certificate, texts: list[str], claims: list[str]) -> Iterator[str]:
    drifts, within = claim.drift is not None, f"to within {claim.tolerance}"
    point = "allowed point"
    if claim.rules:
        point += " that meets the rules" + ", there and all through its drift," * drifts
    if claim.kind == "infeasible":
        yield f"There is no {point.rstrip(',')}."
    if claim.kind == "holds":
        yield f"Every {point} has"
        yield from (f"  {it}" for it in claims)
    if bound := claim.bound:
        has = f"has {texts[bound.node]} {'>=' if bound.sign > 0 else '<='} {bound.level}"
        yield f"Every {point} {has}{' somewhere in its drift' * drifts}."
    if claim.point is not None:
        yield f"This point is allowed{f', and meets the rules {within}' if claim.rules else ''}:"
        yield from map("  {} = {}".format, texts, claim.point.tolist())
        yield from (f"It does not have {it}." for it in claims)
    if value := claim.value:
        has = f"has {texts[value.node]} {'<=' if value.sign > 0 else '>='} {value.level}"
        rest = ", and meets every inequality among the rules" if claim.rules else ""
        yield f"All through its drift it {has}{rest}." if drifts else f"It {has}."
    if drifts and any(rule.is_equality for rule in claim.rules):
        yield f"A drift keeps to the equalities; this point's, {within}."


def span(item: Input, spec: dict[str, Any]) -> str:
    if isinstance(ranges := spec["ranges"], str):
        kind = "values" if (item.starts == item.ends).all() else "ranges"
        ends = f"from {item.starts[0]} to {item.ends[-1]}"
        return f"among {len(item.ends):,} {kind} {ends} (the array {quoted(ranges)})"
    pieces = [f"{low}" if low == high else f"from {low} to {high}" for low, high in ranges]
    if labels := spec.get("labels"):
        pieces = [f"{it} ({quoted(label)})" for it, label in zip(pieces, labels, strict=True)]
    return " or ".join(pieces)


def formula(node: Node, operands: list[str], spec: dict[str, Any]) -> str:
    if node.op == "sum":
        pairs = zip(node.factors, operands, strict=True)
        terms = [f"{'-+'[c > 0]} {f'{abs(c)} * ' * (abs(c) != 1)}{it}" for c, it in pairs]
        terms += [f"{'-+'[node.number >= 0]} {abs(node.number)}"] * bool(node.number or not terms)
        return f"({' '.join(terms).removeprefix('+ ')})"
    if node.model:
        return f"{node.op}(model {int(spec['model'])} at {', '.join(operands)})"
    forms = {"product": "({0} * {1})", "power": "({0} ** {n})", "is": "[{0} is {n}]"}
    forms |= {"hinge": "max({0}, 0)", "exp": "exp({0})", "log": "log({0})"}
    return forms[node.op].format(*operands, n=node.number)


def quoted(name: Any) -> str:
    expect(isinstance(name, str) and len(repr(name)) <= 400, "a name is not a short text")
    return repr(name)


# Reading ------------------------------------------------------------------------------------------


def expect(condition: Any, otherwise: str) -> None:
    if not condition:
        raise UnreadableError(otherwise)


def number(value: Any) -> float:
    expect(type(value) is float and abs(value) < 1e300, "a number is missing or not finite")
    return float(value)


def whole(value: Any, count: int) -> int:
    expect(number(value).is_integer() and 0 <= value < count, "an index is out of range")
    return int(value)


def shaped(array: Floats, *shape: int) -> Floats:
    expect(array.shape == shape, "an array has the wrong shape")
    return array


def numbers(values: Any, *shape: int) -> Floats:
    rows = [numbers(row, *shape[1:]) if shape[1:] else number(row) for row in values]
    return shaped(np.array(rows), *shape)


def read_input(spec: dict[str, Any], arrays: dict[str, Floats]) -> Input:
    ranges, is_integer = spec["ranges"], spec["integer"] is True
    # Taking an array out leaves no way to make the checker go through a long one many times.
    table = arrays.pop(ranges) if isinstance(ranges, str) else numbers(ranges, len(ranges), 2)
    starts, ends = shaped(table, max(len(table), 1), 2).T
    expect((starts <= ends).all() and (ends[:-1] < starts[1:]).all(), "a range is out of order")
    expect(not (is_integer and (table % 1).any()), "an integer's range has an end that is none")
    return Input(starts, ends, is_integer)


def read_node(spec: dict[str, Any], index: int, models: list[Model]) -> Node:
    op, operands = spec["op"], tuple(whole(operand, index) for operand in spec["of"])
    if op == "sum":
        factors = numbers(spec["factors"], len(operands))
        return Node(op, operands, number(spec["constant"]), tuple(factors.tolist()))
    if op in ("mean", "variance"):
        model = models[whole(spec["model"], len(models))]
        expect(len(operands) == model.width, "a model has the wrong number of operands")
        expect(op == "mean" or model.noise is not None, "a variance needs its model's noise")
        return Node(op, operands, model=model)
    expect(op in ("product", "exp", "log", "hinge", "power", "is"), "an operation is unknown")
    expect(len(operands) == 1 + (op == "product"), "a node has the wrong number of operands")
    value = number(spec["number"]) if op in ("power", "is") else 0.0
    is_odd = value > 0 and value % 2 == 1  # which is neither convex nor concave
    expect(op != "power" or (0 < abs(value) <= 1e6 and not is_odd), "an exponent is not allowed")
    return Node(op, operands, value)


def read_limits(specs: list[dict[str, Any]], nodes: list[Node]) -> list[Inequality]:
    return [
        Inequality(whole(it["node"], len(nodes)), sign, number(it["limit"]), it["sense"] == "==")
        for it in specs
        for sign in SENSES[it["sense"]]
    ]


def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Two readers might not take the same one of a name's two values."""
    expect(len(found := dict(pairs)) == len(pairs), "a key or a member is there twice")
    return found


def read_members(data: bytes) -> dict[str, Any]:
    """The arrays of an `.npz`. No member is unpacked past the size that the archive states."""
    expect(len(data) <= MAX_BYTES, f"it is larger than {MAX_BYTES >> 20} MiB")
    expect(data.count(b"PK\1\2") <= MAX_MEMBERS, f"it has more than {MAX_MEMBERS:,} members")
    archive, members = zipfile.ZipFile(io.BytesIO(data)), []
    expect(sum(it.file_size for it in archive.infolist()) <= 8 * MAX_NUMBERS, "it is too large")
    for member in archive.infolist():
        expect(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "odd packing")
        content = io.BytesIO(archive.open(member).read(member.file_size))
        array = np.lib.format.read_array(content, allow_pickle=False, max_header_size=256)
        members.append((member.filename.removesuffix(".npy"), array))
    return unique(members)


def parse(text: str, members: dict[str, Any]) -> Certificate:
    """From the header's text and the other members. Every number is read as a float."""
    expect(isinstance(text, str) and len(text) <= MAX_HEADER, "the header is not a short text")
    expect(sum(it.size for it in members.values()) <= MAX_NUMBERS, "it holds too many numbers")
    expect(all(it.dtype.char in "efd" for it in members.values()), "an array is not of floats")
    with np.errstate(invalid="ignore"):
        arrays = {name: array.astype(float, copy=False) for name, array in members.items()}
    expect(all((abs(array) < 1e300).all() for array in arrays.values()), "a number is not finite")
    return Certificate(json.loads(text, parse_int=float, object_pairs_hook=unique), arrays)


def read(path: str | os.PathLike[str]) -> tuple[Certificate, list[str]]:
    """A certificate and its claim in words. Raises `UnreadableError`."""
    try:
        expect(os.path.isfile(path), "there is no such file")
        with open(path, "rb") as file:
            members = read_members(file.read(MAX_BYTES + 1))
        expect("header" in members, "it has no header")
        certificate = parse(members.pop("header").item(), members)
        return certificate, describe(certificate)
    except UnreadableError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy raise a dozen types between them
        raise UnreadableError(f"it is damaged or of another kind: {error!a:.90}") from None


def main(arguments: Sequence[str]) -> int:
    """Print the claim and the verdict, and return the exit code."""
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("Usage: python checker.py PROOF.npz", file=sys.stderr)
        return 2
    try:
        certificate, lines = read(arguments[0])
        encoding = sys.stdout.encoding or "ascii"
        print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)
        certificate.check()
    except UnreadableError as error:
        print(f"Cannot read {arguments[0]!a} as a certificate: {error}.", file=sys.stderr)
        return 2
    except (NotProvedError, ArithmeticError, np.linalg.LinAlgError) as error:
        print(f"NOT PROVED: {error}.")
        return 1
    print("PROVED.")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
