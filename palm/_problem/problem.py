"""The checked problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from palm._algebra.expressions import Expression
from palm._algebra.functions import Exp
from palm._algebra.inputs import Inputs
from palm._base.arrays import TINY, Bools, Floats
from palm._objective.composites import HUGE, FunctionPart
from palm._objective.form import Form, Part
from palm._problem.domain import Domain
from palm._problem.exclusions import Exclusions
from palm._problem.guards import Guard
from palm._problem.lengths import edge_lengths
from palm._problem.rows import Rows
from palm._problem.sparsity import Sparsity
from palm._problem.training import PlacedModel

RELATIVE_TOLERANCE = 1e-8  # of a nonlinear constraint, against its scale
_OPPOSITE = 0.1 * RELATIVE_TOLERANCE  # two limits that leave less room than this are an equality
_SAMPLE = 128  # points from the box, and at most twice as many from each model's data
_FEWEST = 8  # feasible points that give a spread
_SAMPLE_WORK = 5e8  # fewer for a huge model, so that set-up stays well under a second

# A constraint as the user wrote it: `expression <= 0`, `matrix @ x <= limits`, or `at_most`.
Stated: TypeAlias = Expression | tuple[Floats, Floats] | Sparsity


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` over `domain`, subject to `rows` and to `constraint <= 0` for each.

    A backend outside palm reads it through a `ProblemView`. Older ones rely on `lower`, `upper`,
    `spread` and `values`.
    """

    expression: Expression  # as the user wrote it: the objective is its negative if `maximize`
    maximize: bool
    inputs: Inputs
    models: tuple[PlacedModel, ...]  # every model in the objective and the constraints
    domain: Domain
    objective: Form
    rows: Rows
    constraints: tuple[Form, ...]
    guards: tuple[Guard, ...]
    stated: tuple[Stated, ...]
    has_deviation: bool = False  # some part of it needs a posterior's triangular solves
    exclusions: Exclusions | None = None
    proved: float = -math.inf  # a lower bound that is known from an earlier solve
    starts: Floats | None = None  # points that are known to be good
    is_logarithm: bool = False  # the objective is `-log f`, for the `f` that is maximised

    def excluding(self, points: Floats, apart: float | None) -> Problem:
        """The problem less the zones that `Exclusions.around` puts around some points."""
        if not (zones := Exclusions.around(points, apart, self.domain)):
            return self
        return replace(self, exclusions=self.exclusions | zones if self.exclusions else zones)

    @property
    def lower(self) -> Floats:
        return self.domain.lower

    @property
    def upper(self) -> Floats:
        return self.domain.upper

    @cached_property
    def relaxed(self) -> Problem:
        """With the domain's fine inputs taken as continuous. It serves to propose points."""
        relaxed = replace(self, domain=self.domain.relaxed(self.domain.fine))
        shared = ("sample", "sample_values", "spread", "constraint_scales", "equalities", "steps")
        vars(relaxed).update({name: getattr(self, name) for name in shared})  # slow to work out
        return relaxed

    @cached_property
    def is_constrained(self) -> bool:
        return bool(len(self.rows) or self.constraints or self._rules)

    @cached_property
    def _rules(self) -> list[Sparsity | Guard | Exclusions]:
        return [*self.domain.sparsity, *self.guards, *filter(None, [self.exclusions])]

    @cached_property
    def work(self) -> float:
        """The rough cost of bounding one box, in kernel terms times axes."""
        return sum(form.work for form in (self.objective, *self.constraints))

    def values(self, points: Floats) -> Floats:
        """The objective at each row of `points`."""
        return self.objective.values(points)

    def judge(self, points: Floats) -> tuple[Bools, Bools]:
        """Which points of the domain are feasible, and which no bound can rule out.

        A feasible point is proved to meet each constraint within its tolerance, in exact
        arithmetic. One that is only possible lies within rounding error of doing so.
        """
        feasible = self.rows.hold_at(points)
        for rule in self._rules:
            feasible[feasible] = rule.holds_at(points[feasible])
        possible = feasible.copy()
        for constraint, tolerance in zip(self.constraints, self.tolerances, strict=True):
            if not len(rows := np.flatnonzero(possible)):
                break
            low, high = constraint.range_at(points[rows])
            uniform = 2.0 * constraint.without_penalties.rounding  # what any bound loses
            if (unsure := (high > tolerance) & (2.0 * low - high <= uniform)).any():
                low[unsure], high[unsure] = constraint.range_at(points[rows[unsure]], careful=True)
            feasible[rows] &= high <= tolerance
            possible[rows] = (high <= tolerance) | (2.0 * low - high <= uniform)
        return feasible, possible

    @cached_property
    def tolerances(self) -> list[float]:
        """For each constraint: a share of its scale, plus the rounding of its limit."""
        pairs = zip(self.constraints, self.constraint_scales, strict=True)
        return [
            RELATIVE_TOLERANCE * scale + 4.0 * form.precision * form.affine_size
            for form, scale in pairs
        ]

    def tighten(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Smaller boxes with the same feasible points. An empty one has some `lower > upper`."""
        for _ in range(2 if len(self.rows) else 1):
            lower, upper = self.domain.tighten(*self.rows.tighten(lower, upper))
        if self.exclusions:
            lower, upper = self.exclusions.tighten(lower, upper, self.domain)
        if self.guards and (lower == upper).any():
            is_undefined = np.any([guard.rules_out(lower, upper) for guard in self.guards], axis=0)
            upper = np.where(is_undefined[:, None], np.nextafter(lower, -np.inf), upper)
        return lower, upper

    @cached_property
    def lengths(self) -> Floats:
        """The unit of each edge. It is infinite for an input that need never be split."""
        forms = self.objective, *self.constraints
        return edge_lengths(self.domain, forms, self.rows, splits_all=bool(self.exclusions))

    @cached_property
    def steps(self) -> Floats:
        """The unit of each input in a descent: its length, or its range if that is less."""
        return np.minimum(self.lengths, self.domain.widths(self.lower, self.upper))

    def edges(self, lower: Floats, upper: Floats) -> Floats:
        """Each edge of each box, in those units."""
        return self.domain.widths(lower, upper) / self.lengths

    @cached_property
    def sample(self) -> Floats:
        """Fixed points from the box, then the training inputs with the most extreme weights."""
        count = int(min(max(_SAMPLE_WORK / (self.work + 1), 2), _SAMPLE))
        uniform = _unit_sample(count, self.inputs.dimension)
        samples = [self.lower + uniform * (self.upper - self.lower)]
        if self.domain.log_shifts:
            samples = [self.domain.between(self.lower, self.upper, uniform)]
        if self.inputs.categories:
            samples = [np.where(self.domain.labelled, self.domain.nearest(samples[0]), samples[0])]
        # Copies of a model at many shifts would only repeat its points.
        for placed in {(id(item.model), *item.columns): item for item in self.models}.values():
            order = placed.model.alpha.argsort(kind="stable")
            chosen = np.concatenate([order[:count], order[count:][-count:]])
            samples.append(samples[0][:1].repeat(len(chosen), axis=0))
            samples[-1][:, placed.columns] = placed.at_columns(placed.model.X.take(chosen, axis=0))
        points = np.concatenate(samples if self.starts is None else [*samples, self.starts])
        if len(samples) > 3:  # many models mostly share their runs
            points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        return points

    @cached_property
    def sample_values(self) -> Floats:
        return self.values(self.sample)

    @cached_property
    def spread(self) -> float:
        """The objective's range over the sample: its scale. Always above zero.

        Penalties are left out, as a price may be as steep as it likes. If there is nothing else,
        the gentlest one counts.
        """
        objective, smooth = self.objective, self.objective.without_penalties
        if smooth.magnitude == math.inf:
            return self._spread_where_feasible(smooth)
        if not objective.penalties:
            return _spread(self.sample_values, objective)
        if smooth.parts or smooth.has_slope:
            return _spread(smooth.values(self.sample), smooth)
        alone = [replace(smooth, parts=(penalty,)) for penalty in objective.penalties]
        spreads = [float(np.ptp(form.values(self.sample))) for form in alone]
        return min(filter(None, spreads), default=_spread(self.sample_values, objective))

    def _spread_where_feasible(self, form: Form) -> float:
        """A quotient may be huge where the constraints rule it out, and that must not count."""
        known = self.sample_values if form is self.objective else form.values(self.sample)
        points, values = self.sample_in_domain(form, known)
        if self.is_constrained:
            feasible = self.judge(points)[0]
            middle = np.sort(values)[len(values) // 4 :]
            values = values[feasible] if feasible.sum() >= _FEWEST else middle
        spread, least = _spread(values, form), float(values.min())
        if least > 0 and any(_is_exponential(part) for part in form.parts):
            return min(spread, 10.0 * least)  # it may span many decades
        return spread

    @cached_property
    def _sample_excesses(self) -> Floats:
        """A row for each constraint."""
        rows = [form.values(self.sample) for form in self.constraints]
        return np.reshape(rows, (len(rows), len(self.sample)))

    @cached_property
    def is_tight(self) -> bool:
        """Whether the nonlinear constraints leave too little room for a point to hit by chance."""
        return bool(self.constraints) and not (self._sample_excesses < 0).all(axis=0).any()

    @cached_property
    def equalities(self) -> tuple[Bools, Bools]:
        """Which constraints are a side of an equality, and which of those are its first side.

        An equality is two constraints with opposite values, however it was written. The sample
        decides that, so it may guide a descent but never a bound.
        """
        excesses = self._sample_excesses
        if len(excesses) < 2 or not self.is_tight:
            return (np.zeros(len(excesses), dtype=np.bool_),) * 2
        sizes = np.quantile(np.abs(excesses), 0.75, axis=1)
        with np.errstate(all="ignore"):  # NaN, of one that is mostly zero, matches nothing
            shapes = np.arcsinh(excesses / sizes[:, None])
            # The sides round differently, though by much less than the bound on that.
            blurs = np.fmin(0.1 * np.array([f.rounding for f in self.constraints]) / sizes, 1e-4)
            means, room = shapes.mean(axis=1), _OPPOSITE + blurs + blurs[:, None]
            opposite = np.abs(means + means[:, None]) < room
        for pair in np.argwhere(opposite):
            opposite[*pair] = np.abs(shapes[pair].sum(axis=0)).max() < room[*pair]
        return opposite.any(axis=1), np.triu(opposite).any(axis=1)

    @cached_property
    def constraint_scales(self) -> list[float]:
        return list(map(self._scale, self.constraints, self._sample_excesses))

    def scale_of(self, form: Form) -> float:
        """A form's spread, or its median size in the box if that is less, as for a steep hinge."""
        return self._scale(form, form.values(self.sample))

    def _scale(self, form: Form, sample_values: Floats) -> float:
        sizes = np.abs(self.sample_in_domain(form, sample_values)[1])
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else math.inf
        return max(min(_spread(sample_values, form), typical), form.rounding)

    def sample_in_domain(self, form: Form, sample_values: Floats) -> tuple[Floats, Floats]:
        """The sample moved into the domain, and a form's values there, given those before."""
        points, values = self.domain.nearest(self.sample), sample_values.copy()
        if np.count_nonzero(is_changed := points != self.sample):
            moved = is_changed.any(axis=1)
            values[moved] = form.values(points[moved])
        return points, values


@lru_cache(maxsize=8)
def _unit_sample(count: int, dimension: int) -> Floats:
    """The centre of the unit box, and then random points."""
    uniform = np.random.default_rng(0).random((count, dimension))
    uniform[0] = 0.5
    uniform.flags.writeable = False
    return uniform


def _is_exponential(part: Part) -> bool:
    return isinstance(part, FunctionPart) and isinstance(part.function, Exp)


def _spread(values: Floats, form: Form) -> float:
    """Their range. A product or function may rise without limit, so its lowest quarter counts."""
    spread = float(values.max() - values.min())
    if form.magnitude == math.inf:
        sound = values[np.abs(values) < HUGE / 2]
        rises = sound[sound > sound.min(initial=math.inf)] - sound.min(initial=math.inf)
        if len(rises):
            spread = min(spread, 4.0 * float(np.quantile(rises, 0.25)))
        else:  # level wherever it was sampled
            spread = 1e-8 * float(np.abs(sound).max(initial=0.0)) or 1e-8
    return max(spread, form.rounding, TINY)
