"""Some forms as affine functions of the inputs and of the nonlinear terms that they share."""

from collections.abc import Hashable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from palm._algebra.expressions import Expression
from palm._base.arrays import ULP, Floats
from palm._objective.composites import AffinePart, Composite, MaximumPart
from palm._objective.encoded import EncodedPart
from palm._objective.form import Form, HingePart, Part
from palm._objective.kernel_sum import KernelSum


class Lifting:
    """Parts that are multiples of each other count as one term.

    Attributes:
        terms: Each with a coefficient of one, and after those in its own operands.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.inputs, self._reach = len(lower), np.maximum(-lower, upper)
        self.terms: list[Part] = []
        self._known: dict[Hashable, tuple[int, Floats | float]] = {}

    def add(self, form: Form) -> list[int]:
        """The places of all the terms within a form, which are added if they are new."""
        places = []
        for part in _summands(form):
            if not isinstance(part, Form | AffinePart):
                for operand in part.operands if isinstance(part, Composite) else ():
                    places += self.add(operand)
                places.append(self._place(part)[0])
        return places

    def row(self, form: Form) -> Floats:
        """For a form that was added, `a` with `form >= a @ [x, terms, 1]` in the box.

        Below that are the sizes of its summands, for the caller to allow for adding them.
        """
        row = np.zeros((2, self.inputs + len(self.terms) + 1))
        for part in _summands(form):
            added = np.zeros(row.shape[1])
            if isinstance(part, Form | AffinePart):
                reach = self._reach + np.abs(part.origin)
                error = (self.inputs + 4) * ULP * (np.abs(part.slope) @ reach)
                if isinstance(part, Form):
                    error += part.own_rounding
                else:
                    error += part.constant_error + part.slope_errors @ reach
                added[: self.inputs] = part.slope
                added[-1] = part.constant - part.slope @ part.origin - error
            else:
                place, multiple, error = self._place(part)
                added[self.inputs + place], added[-1] = multiple, -error
            row += added, np.abs(added)
        return row

    def _place(self, part: Part) -> tuple[int, float, float]:
        """Its term's place, its multiple of that, and the most by which the two differ."""
        key, term, multiple, weights = _normalised(part)
        if key not in self._known and (mirrored := _normalised(part.negated())[0]) in self._known:
            key, multiple = mirrored, -multiple  # a part with no coefficient, such as a draw's
        place, known = self._known.setdefault(key, (len(self.terms), weights))
        if place == len(self.terms):
            self.terms.append(term)
        difference = abs(multiple) * float(np.abs(weights - known).sum())
        return place, multiple, 2.0 * (difference + part.rounding)


def _summands(form: Form) -> Iterator[Form | Part]:
    """A form that is yielded stands for its affine function alone."""
    yield form
    for part in form.parts:
        if isinstance(part, HingePart):
            yield MaximumPart(part.coefficient, (part.inner,), 0.0)
        elif isinstance(part, EncodedPart) and not part.inner.has_slope:
            yield replace(part.inner, slope=0.0 * form.slope, origin=form.origin)
            for own in part.inner.parts:
                yield replace(part, inner=replace(part.inner, constant=0.0, parts=(own,)))
        else:
            yield part


def _normalised(part: Any) -> tuple[Hashable, Part, float, Floats | float]:
    """A key for its term, the term, its multiple of that, and the term's weights if it has any."""
    if isinstance(part, KernelSum):  # rounding keeps multiples of these from being exact
        multiple = float(part.weights[np.abs(part.weights).argmax()])
        term = replace(part, weights=part.weights / multiple, residues=0.0, slip=0.0)
        rough = replace(term, weights=term.weights.astype(np.float32))
        return _key(rough), term, multiple, term.weights
    if isinstance(part, EncodedPart):
        inner = part.inner
        if len(inner.parts) == 1 and not (inner.constant or inner.has_slope):
            key, own, multiple, weights = _normalised(inner.parts[0])
            encoded = replace(part, inner=replace(inner, parts=(own,), affine_size=0.0))
            return (key, _key((part.encoding, part.columns))), encoded, multiple, weights
    if hasattr(part, "coefficient"):
        return _key(term := replace(part, coefficient=1.0)), term, part.coefficient, 0.0
    return _key(part), part, 1.0, 0.0


def _key(item: Any) -> Hashable:
    """Equal only for things that are made alike."""
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype.str, (item + 0).tobytes()  # which drops the sign of a zero
    if isinstance(item, tuple):
        return type(item), *map(_key, item)
    if is_dataclass(item) and not isinstance(item, Expression):
        return id(type(item)), *(_key(getattr(item, it.name)) for it in fields(item) if it.compare)
    return item if isinstance(item, int | float | str) else (id(item),)
