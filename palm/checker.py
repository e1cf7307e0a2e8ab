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
    return arb_mat(np.atleast_2d(array).tolist())


def entries(product: Any) -> Balls:
    return np.array(product.tolist(), dtype=object)


def factor(symmetric: Balls, side: int) -> Floats:
    """An `R` for which `side (R R' - symmetric)` is diagonally dominant, and so semidefinite."""
    rough, count = symmetric.astype(float), len(symmetric)
    try:
        lower = np.linalg.cholesky(rough + side * count * 2.0**-47 * rough.max() * np.eye(count))
    except np.linalg.LinAlgError:
        raise NotProvedError("a matrix is not semidefinite") from None
    rest = side * (entries(matrix(lower) * matrix(lower.T)) - symmetric)  # for any `lower`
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
        rest = self.curvature - entries(matrix(convex) * matrix(convex.T))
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
    def rough_points(self) -> Floats:
        return np.asarray(self.points, dtype=float)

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
        column = matrix(np.array([y @ y, *(-2 * y), 1])[:, None])
        return np.array((self.moments * column).entries())

    def summed(self, multiples: Balls, patch: Patch) -> Quadratic:
        """`sum_i multiples[i] |y - points[i]|^2`, exactly."""
        sums = np.array((matrix(multiples) * self.moments).entries())
        centre, half, total, first = patch.centre, patch.half, sums[0], sums[1:-1]
        constant = (total * centre - 2 * first) @ centre + sums[-1]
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

        offsets = self.rough_points[rising] - patch.centre.astype(float) - half * patch.anchor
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
        total = self.summed(multiples, patch)
        return total._replace(constant=total.constant + constant)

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
            spread[pairs] = spread.T[pairs] = (row * self.second_moments).entries()
            sums = np.array((row * self.moments).entries())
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

    def mean(self, sign: int, patch: Patch, smooth: bool) -> Quadratic:
        """Below `sign` times the sum."""
        if smooth and self.order:
            return self.taylor(sign * self.weights, self.norm, patch)
        return self.lines(sign * self.weights, patch)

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
        explained = np.array((matrix(weights) * kernels).entries())
        ceiling = 1 + (product := explained + noise * weights) @ weights
        if smooth and self.order:
            total = self.taylor(-2 * sign * weights, 2 * root(explained @ weights), patch)
        else:
            total = self.lines(-2 * sign * weights, patch)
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
        inner = entries(matrix(v) * matrix(v.T))
        halves = np.exp(inner / 2) - 1
        gram = halves * (halves + 2)  # `e^T - 1`
        # Near zero, `|E(T)| <= |T|`.
        ratio: Any = np.frompyfunc(lambda t, e: t.union(-t) if abs(t) < 1e-12 else e / t - 1, 2, 1)
        with_h = entries(matrix(ratio(inner, gram)) * matrix(p))
        mixed, halved = entries(matrix(v.T) * matrix(p)), entries(matrix(halves) * matrix(p))
        # Among the `h`, `T^n / n!` has the factor `1 / (n + 1)^2`. For each `n >= 1` that is at
        # most `1 / (9 (n + 1)) + 8 / (27 2^n) + 5 [n = 1] / 108`, which gives a larger matrix.
        among_h = (p.T @ (12 * with_h + 32 * halved) + 5 * mixed.T @ mixed) / 108
        a_u, a_h, eye = b[:, None] * v, b[:, None] * with_h, balls(np.eye(self.width))
        first = [gram * b * b[:, None], a_u, a_h]
        gram = np.block([first, [a_u.T, eye, mixed / 2], [a_h.T, mixed.T / 2, among_h]])
        del inner, halves, first
        rows = factor(gram, 1)
        of_a, of_u, of_h = np.split(rows, [self.count, self.count + self.width])
        gram = entries(matrix(rows.T) * matrix(np.vstack([w[:, None] * of_a, of_h, of_u])))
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


class Bound(NamedTuple):
    """Two functions below another: `plane @ [1, *t]`, and the number `floor`."""

    plane: Balls
    floor: float

    @classmethod
    def of(cls, plane: Balls, floor: Balls | None = None) -> Bound:
        least = float_below(plane[0] - abs(plane[1:]).sum())
        return cls(plane, least if floor is None else max(least, float_below(floor)))


class Box:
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
            node = self.nodes[index]
            rule = {"sum": self.sum, "product": self.product, "is": self.indicator}
            rule |= {"mean": self.kernel, "variance": self.kernel}
            if node.op == "input":
                start, end = sign * self.starts[index], sign * self.ends[index]
                plane = self.constant((start + end) / 2)
                plane[1 + index] = (end - start) / 2
                self.known[index, sign] = Bound(plane, float_below(start.min(end)))
            else:
                self.known[index, sign] = rule.get(node.op, self.function)(node, sign)
        return self.known[index, sign]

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

    def sum(self, node: Node, sign: int) -> Bound:
        factors = [sign * multiple for multiple in node.factors]
        return Bound.of(*self.combined(sign * node.number, factors, node.operands))

    def product(self, node: Node, sign: int) -> Bound:
        """`u v = b u + a v - a b + (u - a)(v - b)`, for any `a` and `b`."""
        us, vs = (balls(self.range(operand)) for operand in node.operands)
        a, b = float(us.sum() / 2), float(vs.sum() / 2)
        rest = min(map(float_below, (sign * np.outer(us - a, vs - b)).flat)) - sign * arb(a) * b
        floor = min(map(float_below, (sign * np.outer(us, vs)).flat))
        return Bound.of(self.combined(rest, [sign * b, sign * a], node.operands)[0], arb(floor))

    def indicator(self, node: Node, sign: int) -> Bound:
        low, high = self.range(node.operands[0])
        least = low == high == node.number if sign > 0 else low <= node.number <= high
        return Bound.of(self.constant(sign * int(least)))

    def function(self, node: Node, sign: int) -> Bound:
        """`g = sign f` is convex or concave in its operand's range. So for any slope `c`, `g - c u`
        is no lower than its own values at the ends, or else than those of a tangent there.

        `f` is monotone on each side of zero. A hinge is straight there, and needs no tangent.
        """
        low, high = self.range(node.operands[0])
        places = balls([low, high, *[0.0] * (low < 0 < high)])
        values = sign * np.array([applied(node, place)[0] for place in places])
        floor = min(map(float_below, values))
        slope = float((values[1] - values[0]) / (places[1] - places[0])) if low < high else 0.0
        if node.op != "hinge" and low < high:
            middle = (places[0] + places[1]) / 2
            height, rate = (sign * it for it in applied(node, middle))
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
        if node.op == "mean":
            quadratic = model.mean(sign, patch, self.method == TAYLOR)
            has_floor = self.method == ENVELOPE and sign in model.envelopes
            floor = model.floor(sign, patch) if has_floor else None
        else:
            quadratic = model.unexplained(sign, patch, self.method == TAYLOR)
            floor = arb(min(sign, 0))
        constant, slopes = quadratic.plane(anchor)
        # `s = (z - middle) / half`. A slope in `z` must be exact, and what that changes is charged.
        rates = np.array([rate.mid() for rate in slopes / np.where(is_free, half, 1) * is_free])
        constant -= abs(slopes - rates * half).sum() + rates @ middle
        plane = self.combined(constant, rates, node.operands)[0] * model.variance
        return Bound.of(plane, None if floor is None else floor * model.variance)


def applied(node: Node, u: Balls) -> tuple[Balls, Balls]:
    """A function's value and derivative. The value is NaN where there is none."""
    if node.op == "exp":
        return u.exp(), u.exp()
    if node.op == "log":
        return u.log(), 1 / u
    if node.op == "power":
        return u**node.number, node.number * u ** (arb(node.number) - 1)
    return u.max(0), None


# Claims -------------------------------------------------------------------------------------------

SIDES = {"below": 1, "above": -1}
SENSES = {"<=": (1,), ">=": (-1,), "==": (1, -1)}
GOALS = {"minimum": 1, "maximum": -1}


class Limit(NamedTuple):
    """`sign (node - level) <= tolerance`."""

    node: int
    sign: int
    level: float
    tolerance: float = 0.0
    is_equality: bool = False

    @property
    def opposite(self) -> Limit:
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
    goal: Limit | None
    rules: list[Limit]
    drifts: bool = False


class Certificate:
    """A file's claim, checked for form. `check` decides whether it is proved."""

    def __init__(self, header: dict[str, Any], arrays: dict[str, Floats]) -> None:
        expect(header["format"] == FORMAT, "it is of another format")
        expect(header["version"] == VERSION, f"this checker reads only version {VERSION}")
        self.header, self.arrays, self.kind = header, arrays, header["kind"]
        expect(self.kind in (*GOALS, "infeasible", "holds", "fails"), "its kind is unknown")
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
        self.rules, self.claims = (self._limits(header[key]) for key in ("rules", "claims"))
        self.point = None if header["point"] is None else numbers(header["point"], count)
        self.tolerance = number(header["tolerance"])
        self.drift = None if header["drift"] is None else numbers(header["drift"], 2, count)
        expect(self.tolerance >= 0, "the tolerance is negative")
        expect(self.drift is None or self.drift.min() >= 0, "a drift is negative")
        self.bound = self.value = None  # the opposite of what is claimed, and what is claimed
        if self.kind in GOALS:
            objective, sign = whole(header["objective"], len(self.nodes)), GOALS[self.kind]
            if header["bound"] is not None:
                self.bound = Limit(objective, sign, number(header["bound"]))
            if self.point is not None:
                self.value = Limit(objective, sign, number(header["value"]))
            expect(self.bound or self.value, "it claims nothing")
        is_about_claims = self.kind in ("holds", "fails")
        expect(bool(self.claims) == is_about_claims, "its claims do not fit its kind")
        expect(self.drift is None or not is_about_claims, "its drift does not fit its kind")
        has_point = self.point is not None
        expect(self.kind in GOALS or has_point == (self.kind == "fails"), "its point does not fit")
        expect(self.kind in GOALS or header["bound"] is None, "its bound does not fit its kind")
        expect(not any(claim.is_equality for claim in self.claims), "a claim is an equality")

    def _limits(self, specs: list[dict[str, Any]]) -> list[Limit]:
        limits = []
        for spec in specs:
            node, level = whole(spec["node"], len(self.nodes)), number(spec["limit"])
            signs = SENSES[spec["sense"]]
            limits += [Limit(node, sign, level, is_equality=len(signs) > 1) for sign in signs]
        return limits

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
            for box, terms, anchor in leaves(statement.inputs, *proof):
                if not self.refutes(statement, box, terms, anchor):
                    place = f"from {box[0].tolist()} to {box[1].tolist()}"
                    raise NotProvedError(f"the proof of {statement.name!r} fails {place}")

    def _proof(self, statement: Statement) -> list[Floats]:
        count, name = len(self.inputs), statement.name
        widths = {"tree": 2, "terms": 3 + 2 * count * statement.drifts, "anchors": count}
        tables = [self.arrays.get(f"{name}.{key}", np.empty(0)) for key in widths]
        require([it.shape[1:] for it in tables] == [(it,) for it in widths.values()], "no proof")
        return tables

    @exactly()
    def ceilings(self, limits: list[Limit], point: Floats) -> list[float]:
        """At least `sign (node - level)` at a point, for each limit."""
        box = Box(self.nodes, balls([point, point]), 0.0 * point, LINES)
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
        limits, ends = [statement.goal, *statement.rules], balls(box)
        plane, floor = balls(np.zeros(1 + len(anchor))), arb(0)
        for which, multiplier, method, *shifts in map(np.ndarray.tolist, terms):
            limit = limits[int(which)] if which % 1 == 0 <= which < len(limits) else None
            if limit is None or not multiplier > 0:
                raise NotProvedError("a term names no limit, or its multiplier is not positive")
            moved = ends + self._drifted(box, np.reshape(shifts, (2, -1))) if shifts else ends
            bound = Box(self.nodes, moved, anchor, method).below(limit.node, limit.sign)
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


def leaves(
    inputs: list[Input], tree: Floats, terms: Floats, anchors: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Boxes that hold every allowed point between them, each with its terms and its anchor."""
    require(len(tree) == 2 * len(anchors) - 1, "the tree has too few or too many leaves")
    waiting = [np.array([(item.starts[0], item.ends[-1]) for item in inputs]).T]
    used = done = 0
    for axis, place in tree:
        require(waiting and axis % 1 == 0 and done < len(anchors), "the tree is malformed")
        expect(len(waiting) <= MAX_DEPTH, f"a tree is more than {MAX_DEPTH:,} deep")
        box, axis = waiting.pop(), int(axis)
        if axis < 0:  # a leaf with `-axis` terms
            yield box, terms[used : used - axis], anchors[done]
            used, done = used - axis, done + 1
        else:
            require(axis < len(inputs), "a split names no input")
            require(box[0, axis] <= place <= box[1, axis], "a split lies outside its box")
            left, right = box.copy(), box.copy()
            left[1, axis], right[0, axis] = inputs[axis].around(place)
            waiting += [right, left]
    require(not waiting, "a leaf is missing")


# The claim in words -------------------------------------------------------------------------------


def describe(claim: Certificate) -> list[str]:
    """All that `check` proves. Text from the file is quoted, with control characters escaped."""
    header, lines = claim.header, ["The allowed points:"]
    names = [spec["name"] for spec in header["inputs"]]
    texts = list(map(quoted, names))
    for axis, (spec, item) in enumerate(zip(header["inputs"], claim.inputs, strict=True)):
        lines.append(f"  {texts[axis]} is {'a whole number ' * item.is_integer}{span(item, spec)}")
        if claim.drift is not None and claim.drift[:, axis].any():
            lines[-1] += ", and drifts by up to {} + {} of its size".format(*claim.drift[:, axis])

    lines.append("The models and expressions:")
    for place, model in enumerate(claim.models):
        shape = f" of shape {model.shape}" * (model.kernel == "rational_quadratic")
        lines.append(f"  model {place}: {model.count:,} points, {model.kernel} kernel{shape}")
    for spec, node in zip(header["nodes"], claim.nodes[len(texts) :], strict=True):
        text = formula(node, [texts[operand] for operand in node.operands], spec)
        if "name" in spec or len(text) > 60:
            names += [spec["name"]] if "name" in spec else []
            short = quoted(spec["name"]) if "name" in spec else f"e{len(texts)}"
            lines.append(f"  {short} = {text}")
            text = short
        texts.append(text)
    expect(len(set(names)) == len(names), "a name is used twice")

    def listed(specs: list[dict[str, Any]]) -> list[str]:
        return [f"  {texts[int(it['node'])]} {it['sense']} {it['limit']}" for it in specs]

    lines += ["The rules:", *listed(header["rules"])] if claim.rules else []
    lines.append("The claim:")
    drifts, claims = claim.drift is not None, listed(header["claims"])
    meets = f" that meets the rules{', there and all through its drift,' * drifts}"
    meets, within = meets * bool(claim.rules), f" to within {claim.tolerance}"
    if claim.kind == "infeasible":
        lines.append(f"  There is no allowed point{meets.rstrip(',')}.")
    if claim.kind == "holds":
        lines += [f"  Every allowed point{meets} has", *(f"  {it}" for it in claims)]
    if bound := claim.bound:
        has = f"has {texts[bound.node]} {'<>'[bound.sign > 0]}= {bound.level}"
        lines.append(f"  Every allowed point{meets} {has}{' somewhere in its drift' * drifts}.")
    if claim.point is not None:
        lines.append(f"  This point is allowed{f', and meets the rules{within}' * bool(meets)}:")
        lines += map("    {} = {}".format, texts, claim.point.tolist())
        lines += [f"  It does not have {it.strip()}." for it in claims]
    if value := claim.value:
        has = f"has {texts[value.node]} {'><'[value.sign > 0]}= {value.level}"
        rest = ", and meets every inequality among the rules" * bool(meets)
        lines.append(f"  All through its drift it {has}{rest}." if drifts else f"  It {has}.")
    if drifts and any(rule.is_equality for rule in claim.rules):
        lines.append(f"  A drift keeps to the equalities; this point's,{within}.")
    return lines


def span(item: Input, spec: dict[str, Any]) -> str:
    if isinstance(ranges := spec["ranges"], str):
        ends = f"from {item.starts[0]} to {item.ends[-1]}"
        return f"{ends}, and in one of the {len(item.ends):,} ranges of the array {quoted(ranges)}"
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
    expect(number(value) % 1 == 0 <= value < count, "an index is out of range")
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


def read_members(data: bytes) -> dict[str, Any]:
    """The arrays of an `.npz`. No member is unpacked past the size that the archive states."""
    expect(len(data) <= MAX_BYTES, f"it is larger than {MAX_BYTES >> 20} MiB")
    expect(data.count(b"PK\1\2") <= MAX_MEMBERS, f"it has more than {MAX_MEMBERS:,} members")
    archive, arrays = zipfile.ZipFile(io.BytesIO(data)), {}
    expect(sum(it.file_size for it in archive.infolist()) <= 8 * MAX_NUMBERS, "it is too large")
    for member in archive.infolist():
        name = member.filename.removesuffix(".npy")
        expect(name not in arrays, "a member is there twice")
        expect(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "odd packing")
        content = io.BytesIO(archive.open(member).read(member.file_size))
        arrays[name] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def parse(text: str, members: dict[str, Any]) -> Certificate:
    """From the header's text and the other members. Every number is read as a float."""
    expect(isinstance(text, str) and len(text) <= MAX_HEADER, "the header is not a short text")
    expect(sum(it.size for it in members.values()) <= MAX_NUMBERS, "it holds too many numbers")
    expect(all(it.dtype.char in "efd" for it in members.values()), "an array is not of floats")
    with np.errstate(invalid="ignore"):
        arrays = {name: array.astype(float, copy=False) for name, array in members.items()}
    expect(all((abs(array) < 1e300).all() for array in arrays.values()), "a number is not finite")
    return Certificate(json.loads(text, parse_int=float), arrays)


def read(path: str | os.PathLike[str]) -> tuple[Certificate, list[str]]:
    """A certificate and its claim in words. Raises `UnreadableError`."""
    try:
        expect(os.path.isfile(path), "there is no such file")
        with open(path, "rb") as file:
            members = read_members(file.read(MAX_BYTES + 1))
        certificate = parse(members.pop("header").item(), members)
        return certificate, describe(certificate)
    except UnreadableError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy raise a dozen types between them
        raise UnreadableError(f"it is damaged or of another kind: {error!a:.200}") from None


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
