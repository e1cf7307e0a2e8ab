"""A space and its expressions, as a certificate's inputs, nodes and models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from palm import checker
from palm._algebra.categories import Category
from palm._algebra.expressions import (
    Applied,
    Expression,
    Linear,
    Magnitude,
    Product,
    Substituted,
    Sum,
    placed_operands,
)
from palm._algebra.functions import EXP, LOG, Power
from palm._algebra.inputs import fields_of
from palm._algebra.maxima import Hinge, Maximum
from palm._base.arrays import Floats
from palm._base.errors import InputError, ignoring
from palm._model.acquisition import Deviation, StandardDeviation
from palm._model.components import Component
from palm._model.encoding import Encoded
from palm._model.mean import PosteriorMean, record_of, unfolded
from palm._model.record import Record
from palm._problem.building import Space

_MOST_FOR_TAYLOR = 3_000  # points: the checker takes every pair of them for the norm
_MOST_MOMENTS = 250_000  # points times inputs squared: wider models need the room for an envelope
_MOST_LISTED = 20  # ranges of an input in the header: more go in an array
_NAMES = {"Waves": "a draw from a posterior", "Ensemble": "an ensemble of models"}


def refusal(what: str) -> InputError:
    return InputError(f"A certificate cannot cover {what}. Leave that out, or the certificate.")


class ExpressionGraph:
    """No number is rounded on the way, so the nodes are exactly the user's expressions.

    A category becomes one input, which holds a code for its label.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.fields = space, fields_of(space.inputs)
        self.nodes: list[dict[str, Any]] = []
        self.models: list[dict[str, Any]] = []
        self.arrays: dict[str, Floats] = {}
        self.sources: dict[int, Expression] = {}  # by node, what it stands for
        self._places: dict[str, int] = {}
        self._names = set(self.fields)
        self._columns = [0] * space.inputs.dimension
        for axis, field in enumerate(self.fields.values()):
            columns = field.columns if isinstance(field, Category) else (field,)
            for code, column in enumerate(columns):
                is_one_hot = isinstance(field, Category) and field.codes is None
                self._columns[column] = self._node("is", axis, number=code) if is_one_hot else axis

    def inputs(self, lower: Floats, upper: Floats) -> list[dict[str, Any]]:
        """The allowed values within a box."""
        domain, specs = self.space.domain, []
        for name, field in self.fields.items():
            if isinstance(field, Category):
                columns, table = list(field.columns), field.table
                points = np.tile(lower, (len(table), 1))
                points[:, columns] = table
                inside = domain.rounded(points.clip(lower, upper))[:, columns] == table
                pairs = zip(field.codes or range(len(table)), field.labels, strict=True)
                kept = sorted(pair for pair, row in zip(pairs, inside, strict=True) if row.all())
                ranges, labels = [[code, code] for code, _ in kept], [str(it) for _, it in kept]
                specs.append({"name": name, "ranges": ranges, "integer": False, "labels": labels})
                continue
            starts, ends = domain.choices.get(field, np.array([[-np.inf], [np.inf]]))
            starts, ends = np.maximum(starts, lower[field]), np.minimum(ends, upper[field])
            if is_integer := bool(domain.integers[field]):
                starts, ends = np.ceil(starts), np.floor(ends)
            pieces = np.column_stack([starts, ends])[starts <= ends]
            self.arrays.pop(key := f"ranges{len(specs)}", None)  # of a larger box
            if len(pieces) > _MOST_LISTED:
                self.arrays[key] = pieces
            listed = key if key in self.arrays else pieces.tolist()
            specs.append({"name": name, "ranges": listed, "integer": is_integer})
        return specs

    def coded(self, points: Floats) -> Floats:
        """Points, or any other rows with an entry for each column, by the certificate's inputs."""

        def column(field: int | Category) -> Any:
            if isinstance(field, Category) and field.codes is None:
                return points[..., field.columns].argmax(axis=-1)
            return points[..., field.columns[0] if isinstance(field, Category) else field]

        return np.stack([column(field) for field in self.fields.values()], axis=-1).astype(float)

    def add(self, expression: Expression) -> int:
        """The node of an expression of the space's inputs."""
        node = self._add(expression, self._inputs_of(expression))
        self.sources[node] = expression
        return node

    def limit(self, excess: Expression, is_equality: bool = False) -> dict[str, Any]:
        """`excess <= 0`, with its constant on the right, as a person would write it."""
        flat = Sum.of([(1.0, excess)])
        sign = -1.0 if flat.terms and flat.terms[0][0] < 0 else 1.0
        terms = tuple((sign * factor, operand) for factor, operand in flat.terms)
        sense = "==" if is_equality else "<=" if sign > 0 else ">="
        node = self.add(Sum(0.0, terms, flat.inputs))
        return {"node": node, "sense": sense, "limit": 0.0 - sign * flat.constant}

    def tie(self, row: Floats, limit: float) -> dict[str, Any]:
        """`row @ x == limit`, as one sum."""
        operands = [self._columns[column] for column in np.flatnonzero(row)]
        node = self._node("sum", *operands, factors=row[row != 0].tolist(), constant=0.0)
        return {"node": node, "sense": "==", "limit": float(limit)}

    def _inputs_of(self, expression: Expression) -> list[int]:
        return [self._columns[column] for column in self.space.inputs.columns_of(expression)]

    def _node(self, op: str, *operands: int, **rest: Any) -> int:
        spec = {"op": op, "of": operands, **rest}
        if (key := repr(spec)) not in self._places:
            self._places[key] = len(self.fields) + len(self.nodes)
            self.nodes.append(spec)
        return self._places[key]

    def _sum(self, factors: Any, operands: Sequence[int], constant: float = 0.0) -> int:
        pairs = [(float(c), node) for c, node in zip(factors, operands, strict=True) if c]
        if len(pairs) == 1 and pairs[0][0] == 1 and not constant:
            return pairs[0][1]
        kept = (node for _, node in pairs)
        return self._node("sum", *kept, factors=[c for c, _ in pairs], constant=float(constant))

    def _add(self, expression: Any, at: Sequence[int]) -> int:
        """The node of an expression, given a node for each of its inputs."""
        kind = type(expression)  # a subclass may mean something else
        if kind is PosteriorMean:
            return self._named(self._mean(expression, at), expression, at)
        if kind is Linear:
            return self._sum(expression.coefficients, at)
        if kind is StandardDeviation:
            return self._deviation(expression, at)
        if kind is Deviation:
            pooled = expression.posterior.terms
            each = (weight * StandardDeviation(own.model, own, 0.0) for weight, own in pooled)
            return self._add((Sum.of((1.0, it**2) for it in each) + expression.noise) ** 0.5, at)
        if kind is Substituted:
            rows = zip(expression.substitution.matrix, expression.substitution.offsets, strict=True)
            return self._add(expression.inner, [self._sum(row, at, shift) for row, shift in rows])
        if kind is Encoded:
            return self._add(expression.inner, self._coordinates(expression, at))
        if kind not in (Sum, Product, Applied, Hinge, Magnitude, Maximum):
            raise refusal(_NAMES.get(kind.__name__, f"an expression of the kind {kind.__name__}"))
        placed = list(placed_operands(expression, at))
        if kind is Sum:
            terms = [(c, it) for (c, _), it in zip(expression.terms, placed, strict=True) if c]
            nodes = [self._add(*it) for _, it in terms]
            return self._sum([c for c, _ in terms], nodes, expression.constant)
        first, *others = (self._add(*item) for item in placed)
        if kind is Product:
            return self._node("product", first, *others)
        if kind is Applied:
            return self._applied(expression.function, first)
        if kind is Hinge:
            return self._node("hinge", first)
        if kind is Magnitude:
            sides = self._node("hinge", first), self._node("hinge", self._sum([-1], [first]))
            return self._sum([1, 1], sides)
        others += [self._sum([], [], expression.least)] if expression.least > -np.inf else []
        for other in others:
            rise = self._node("hinge", self._sum([1, -1], [first, other]))
            first = self._sum([1, 1], [other, rise])
        return first

    def _applied(self, function: Any, operand: int) -> int:
        if function is EXP or function is LOG:
            return self._node("exp" if function is EXP else "log", operand)
        if type(function) is not Power:
            raise refusal(f"the function {function.name}")
        if (exponent := function.exponent) > 0 and exponent % 2 == 1:
            return self._node("product", operand, self._node("power", operand, number=exponent - 1))
        return self._node("power", operand, number=exponent)

    def _coordinates(self, encoded: Encoded, at: Sequence[int]) -> list[int]:
        encoding, features = encoded.encoding, []
        for feature in encoding.features:
            if feature.curve is not None:
                raise refusal("a model with a warped or periodic input")
            node = at[feature.input]
            if feature.code is not None:
                node = self._node("is", node, number=feature.code)
            elif feature.log:
                node = self._node("log", self._sum([1], [node], feature.shift))
            features.append(node)
        if encoding.projection is None:
            return features
        offsets = np.zeros(encoding.width) if encoding.offsets is None else encoding.offsets
        pairs = zip(encoding.projection.T, offsets, strict=True)
        return [self._sum(column, features, offset) for column, offset in pairs]

    def _mean(self, model: PosteriorMean, at: Sequence[int]) -> int:
        if not (record := record_of(model)).is_plain:
            return self._add(unfolded(model), at)
        sums = [self._kernel("mean", record, component, at) for component in record.components]
        trend = np.flatnonzero(record.slope).tolist()
        steps = [self._sum([1], [at[column]], -record.origin[column]) for column in trend]
        return self._sum([1] * len(sums) + [*record.slope[trend]], sums + steps, record.offset)

    def _deviation(self, deviation: StandardDeviation, at: Sequence[int]) -> int:
        record = deviation.posterior.record
        if not deviation.posterior.is_simple:
            raise refusal(
                "the standard deviation of a sparse model, or of one with several kernels or a "
                "random trend"
            )
        if record.uncertainty is None or record.uncertainty.noise.min() <= 0:
            raise refusal("the standard deviation of a model whose noise is exactly zero")
        variance = self._kernel("variance", record, record.components[0], at)
        return self._node("power", self._sum([1], [variance], deviation.noise), number=0.5)

    def _kernel(self, op: str, record: Record, component: Component, at: Sequence[int]) -> int:
        if component.kernel not in checker.SMOOTHNESS:
            raise refusal(f"the {component.kernel} kernel")
        used = np.flatnonzero(np.isfinite(component.lengthscales)).tolist()
        if len(used):
            centres, operands = record.centres[:, used], [at[column] for column in used]
            origin, lengths = record.origin[used].tolist(), component.lengthscales[used].tolist()
        else:  # a constant kernel
            centres, operands = np.zeros((len(record.alpha), 1)), [self._sum([], [])]
            origin, lengths = [0.0], [1.0]
        count, width = centres.shape
        is_small = count <= _MOST_FOR_TAYLOR and count * width**2 <= _MOST_MOMENTS
        spec = {
            "kernel": component.kernel,
            "shape": component.shape,
            "variance": component.variance,
            "lengthscales": lengths,
            "origin": origin,
            "centres": self._array("centres", centres),
            "weights": self._array("weights", record.alpha),
            "order": checker.SMOOTHNESS[component.kernel] * is_small,
        }
        if (key := repr(spec)) not in self._places:
            self._places[key] = len(self.models)
            self.models.append(spec | {"noise": None, "envelopes": {}})
        place = self._places[key]
        if op == "variance" and record.uncertainty is not None:
            noise = self._array("noise", record.uncertainty.noise)
            if self.models[place]["noise"] not in (None, noise):
                self.models.append(spec | {"envelopes": {}})
                place = len(self.models) - 1
            self.models[place]["noise"] = noise
        return self._node(op, *operands, model=place)

    def _array(self, kind: str, array: Floats) -> str:
        names = [name for name in self.arrays if name.startswith(kind)]
        same = (name for name in names if np.array_equal(self.arrays[name], array))
        self.arrays[name := next(same, f"{kind}{len(names)}")] = array
        return name

    def _named(self, node: int, model: PosteriorMean, at: Sequence[int]) -> int:
        """The outcome's own name goes only to the model itself, at the inputs themselves."""
        record, place = record_of(model), node - len(self.fields)
        is_derived = record.slip or not record.components  # as the parts of a derivative are
        if not model.target_name or is_derived or place < 0:
            return node
        name = f"{model.target_name[:100]} at other inputs"
        with ignoring(InputError):
            name = model.target_name[:100] if list(at) == self._inputs_of(model) else name
        if name not in self._names:
            self._names.add(name)
            self.nodes[place].setdefault("name", name)
        return node
