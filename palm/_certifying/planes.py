"""The checker's rules for expressions, in floats and for a batch of boxes.

Each makes the choices that the checker makes, and also says what is holding its bound back.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from palm import checker
from palm._base.arrays import ULP, Floats
from palm._certifying.envelope import floors
from palm._certifying.kernels import Kernels, Patches, applied


class Bounds(NamedTuple):
    """For each box, `constant + slopes @ t` and `floor` lie below a function.

    Attributes:
        losses, bends, error: As for `Quadratics`.
    """

    constant: Floats
    slopes: Floats
    floor: Floats
    losses: Floats
    bends: Floats
    error: Floats

    @property
    def least(self) -> Floats:
        return self.constant - np.abs(self.slopes).sum(axis=1)  # type: ignore[no-any-return]

    def at(self, points: Floats) -> Floats:
        return self.constant + np.vecdot(self.slopes, points)  # type: ignore[no-any-return]

    def floored(self, floor: Floats | float) -> Bounds:
        """With the plane's least value for its floor, or this one if it is higher."""
        return self._replace(floor=np.maximum(self.least, floor))


def _rows(values: Any, like: Floats) -> Floats:
    """One value for each box, shaped to go with an array."""
    return np.reshape(values, (-1,) + (1,) * (like.ndim - 1))


def chosen(mask: Any, first: Bounds, second: Bounds) -> Bounds:
    return Bounds(*(np.where(_rows(mask, a), a, b) for a, b in zip(first, second, strict=True)))


def weighted(multiples: Sequence[Any], bounds: Sequence[Bounds]) -> Bounds:
    """A sum of multiples that are not negative."""
    return Bounds(
        *(
            np.asarray(sum(_rows(c, it) * it for c, it in zip(multiples, parts, strict=True)))
            for parts in zip(*bounds, strict=True)
        )
    )


def _function(node: checker.Node, u: Floats) -> tuple[Floats, Floats]:
    if node.op == "exp":
        return np.exp(u), np.exp(u)
    if node.op == "log":
        return np.log(u), 1.0 / u
    if node.op == "power":
        return u**node.number, node.number * u ** (node.number - 1.0)
    return np.maximum(u, 0.0), np.ones_like(u)


class Circuit:
    """A certificate's nodes, and its models in floats."""

    def __init__(self, certificate: checker.Certificate) -> None:
        self.nodes = certificate.nodes
        self.kernels = {model: Kernels(model) for model in certificate.models}
        self.size = 1 + max((model.centres.size for model in self.kernels), default=0)

    def reached(self, index: int) -> list[int]:
        """A node and all that it is built from, in order."""
        found = {index}
        for place in range(index, -1, -1):
            found.update(self.nodes[place].operands if place in found else ())
        return sorted(found)

    def models(self, index: int) -> list[checker.Model]:
        return [model for place in self.reached(index) if (model := self.nodes[place].model)]

    def values(self, index: int, points: Floats) -> Floats:
        """A node at each point."""
        if len(points) > (step := max(1, 500_000 // self.size)):
            parts = (points[start : start + step] for start in range(0, len(points), step))
            return np.concatenate([self.values(index, part) for part in parts])
        known: dict[int, Any] = {}
        for place in self.reached(index):
            node = self.nodes[place]
            operands = np.reshape([known[it] for it in node.operands], (-1, len(points))).T
            if node.op == "input":
                known[place] = points[:, place]
            elif node.op == "sum":
                known[place] = node.number + operands @ np.array(node.factors)
            elif node.op == "product":
                known[place] = operands.prod(axis=1)
            elif node.op == "is":
                known[place] = 1.0 * (operands[:, 0] == node.number)
            elif node.model:
                known[place] = self.kernels[node.model].values(node.op, operands)
            else:
                known[place] = _function(node, operands[:, 0])[0]
        return known[index]  # type: ignore[no-any-return]


class Batch:
    """As `checker.BoxBounds`, with a row of `starts`, `ends` and `anchors` for each box."""

    def __init__(
        self, circuit: Circuit, starts: Floats, ends: Floats, anchors: Floats, method: int
    ) -> None:
        self._circuit, self._starts, self._ends = circuit, starts, ends
        self._anchors, self._method = anchors, method
        self.known: dict[tuple[int, int], Bounds] = {}

    def below(self, index: int, sign: int) -> Bounds:
        if (index, sign) not in self.known:
            node = self._circuit.nodes[index]
            rule = {"sum": self._sum, "product": self._product, "is": self._indicator}
            rule |= {"mean": self._kernel, "variance": self._kernel}
            if node.op == "input":
                start, end = sign * self._starts[:, index], sign * self._ends[:, index]
                bounds = self._constant((start + end) / 2.0)._replace(floor=np.minimum(start, end))
                bounds.slopes[:, index] = (end - start) / 2.0
            else:
                bounds = rule.get(node.op, self._function)(node, sign)
            self.known[index, sign] = bounds
        return self.known[index, sign]

    def range(self, index: int) -> Floats:
        return np.array([self.below(index, 1).floor, -self.below(index, -1).floor])

    def _blur(self, index: int) -> Floats:
        """The error of a node's range."""
        return np.maximum(self.below(index, 1).error, self.below(index, -1).error)

    def _shares(self, index: int) -> Floats:
        """How much of a node's range is due to each input."""
        bounds = self.below(index, 1)
        sizes = np.abs(bounds.slopes) + bounds.losses
        return sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300)  # type: ignore[no-any-return]

    def _constant(self, value: Any) -> Bounds:
        (count, width), values = self._starts.shape, value + np.zeros(len(self._starts))
        flat, square = np.zeros((2, count, width)), np.zeros((count, width, width))
        return Bounds(values, flat[0], values, flat[1], square, 4.0 * ULP * np.abs(values))

    def _combined(self, constant: Any, factors: Any, operands: Sequence[int]) -> Bounds:
        parts = [self._constant(constant)]
        for factor, operand in zip(factors, operands, strict=True):
            if (rising := np.asarray(factor) >= 0).all() or not rising.any():
                parts.append(self.below(operand, 1 if rising.all() else -1))
            else:
                parts.append(chosen(rising, self.below(operand, 1), self.below(operand, -1)))
        return weighted([1.0, *np.abs(factors)], parts)

    def _sum(self, node: checker.Node, sign: int) -> Bounds:
        total = self._combined(sign * node.number, sign * np.array(node.factors), node.operands)
        return total.floored(total.floor)

    def _product(self, node: checker.Node, sign: int) -> Bounds:
        first, second = node.operands
        us, vs = self.range(first), self.range(second)
        a, b = us.mean(axis=0), vs.mean(axis=0)
        rest = (us[1] - a) * (vs[1] - b)
        total = self._combined(-rest - sign * a * b, [sign * b, sign * a], node.operands)
        losses = total.losses + rest[:, None] * (self._shares(first) + self._shares(second))
        error = self._blur(first) * np.abs(vs).max(axis=0)
        error += self._blur(second) * np.abs(us).max(axis=0)
        total = total._replace(losses=losses, error=total.error + 4.0 * error)
        return total.floored((sign * us[:, None] * vs).min(axis=(0, 1)))

    def _indicator(self, node: checker.Node, sign: int) -> Bounds:
        low, high = self.range(node.operands[0])
        may = (low <= node.number) & (node.number <= high)
        bounds = self._constant(1.0 * (may & (low == high)) if sign > 0 else -1.0 * may)
        return bounds._replace(losses=may[:, None] * self._shares(node.operands[0]))

    def _function(self, node: checker.Node, sign: int) -> Bounds:
        low, high = ends = self.range(operand := node.operands[0])
        places = np.array([low, high, np.where((low < 0) & (high > 0), 0.0, low)])
        values, middle = sign * _function(node, places)[0], (low + high) / 2.0
        height, rate = (sign * it for it in _function(node, middle))
        is_wide = high - low > 1e-8 * np.abs(middle)  # or else the chord is lost in rounding
        narrow = np.nan_to_num(rate, posinf=0.0, neginf=0.0) * (low < high)
        if node.op == "hinge":
            narrow *= middle > 0
        slope = np.where(is_wide, (values[1] - values[0]) / (high - low), narrow)
        lows = values
        if node.op != "hinge":
            slope = np.where(is_wide & (2.0 * height < values[0] + values[1]), rate, slope)
            lows = np.where(is_wide, np.minimum(values, height + rate * (places - middle)), values)
        constant = (lows - slope * places).min(axis=0)
        loss = np.maximum((values - slope * places).max(axis=0), height - slope * middle) - constant
        total, blur = self._combined(constant, [slope], node.operands), self._blur(operand)
        moved = [np.abs(sign * _function(node, ends + it)[0] - values[:2]) for it in (blur, -blur)]
        error = total.error + 4.0 * np.fmax(*moved).sum(axis=0)
        error += 16.0 * ULP * (np.abs(values) + np.abs(slope * places)).max(axis=0)
        losses = total.losses + loss[:, None] * self._shares(operand)
        return total._replace(losses=losses, error=error).floored(values.min(axis=0))

    def _kernel(self, node: checker.Node, sign: int) -> Bounds:
        model, kernels = node.model, self._circuit.kernels[node.model]
        low, high = np.array([self.range(it) for it in node.operands]).transpose(1, 2, 0)
        middle, half = (low + high) / 2.0, (high - low) / 2.0
        inverse = 1.0 / np.where(half > 0, half, np.inf)
        operands = [self.below(it, 1) for it in node.operands]
        anchor = (np.transpose([it.at(self._anchors) for it in operands]) - middle) * inverse
        patches = Patches(kernels.scaled(middle), half / model.lengths, anchor.clip(-1, 1))
        floor: Any = -np.inf
        if node.op == "mean":
            found = kernels.mean(sign, patches, self._method == checker.TAYLOR)
            if self._method == checker.ENVELOPE and sign in model.envelopes:
                floor = floors(kernels, sign, patches)
        else:
            found = kernels.unexplained(sign, patches, self._method == checker.TAYLOR)
            floor = min(sign, 0)
        found = found.planes(patches.anchor)
        rates = found.slopes * inverse
        total = self._combined(found.constant - np.vecdot(rates, middle), rates.T, node.operands)

        stretch = np.stack([it.slopes for it in operands], axis=1) * inverse[:, :, None]
        shares = np.stack([self._shares(it) for it in node.operands], axis=2)
        blur = (np.transpose([self._blur(it) for it in node.operands]) * inverse).max(axis=1)
        error = found.error + 16.0 * np.minimum(blur, 1.0) * found.losses.sum(axis=1)
        total = total._replace(
            losses=total.losses + applied(shares, found.losses),
            bends=total.bends + stretch.mT @ found.bends @ stretch,
            error=total.error + error,
        )
        return weighted([model.variance], [total.floored(floor)])
