"""The contract of a `Relaxator`, for every one in the list, and whole solves that must keep it."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import palm
from palm._bounds.catalogue import RELAXATORS
from palm._bounds.forms import thinning
from palm._bounds.relaxator import Nodes, Target, merge
from palm._bounds.scheduler import Scheduler, WorkLedger, relaxators_for
from palm._problem.building import build_problem
from palm._search.incumbent import Incumbent
from palm.backends.native import NativeSolver
from property_tests.contexts import context_of
from property_tests.families import FAMILIES, SIDE, witnesses

SEEDS = range(settings().max_examples // 25)  # the bounds share their problems, which cost the most
ROUNDING = 1e-14  # of the reference


@lru_cache(maxsize=64)
def drawn(family, seed):
    rng = np.random.default_rng([seed, *family.__name__.encode()])
    instance = family(rng)
    box = [SIDE] * instance.expression.dimension
    problem = build_problem(instance.expression, box, instance.constraints)
    return instance, problem, *witnesses(instance, rng)


def alone(kind, problem):
    """That bound, after those that it needs. Thinning would take the place of two others."""
    ledger = WorkLedger(off=frozenset({"thinning"} - {kind.name}))
    context = replace(context_of(problem), ledger=ledger)
    found = [it for it in relaxators_for(context) if type(it) is kind]
    return Scheduler(context, found) if found else None


def batches(rng, points):
    """The whole box, its halves, and boxes of all sizes about the points. Zeros stay zeros."""
    lower, upper = np.outer(SIDE, np.ones(points.shape[1]))[:, None]
    yield lower, upper
    is_cut = 0.5 * (np.arange(points.shape[1]) == rng.integers(points.shape[1]))
    yield np.vstack([lower, lower + is_cut]), np.vstack([upper - is_cut, upper])
    widths = 10 ** rng.uniform(-3, -0.3, (len(points), 1)) * (points != 0)
    lower = points - widths * rng.random(points.shape)
    yield lower.clip(*SIDE), np.maximum(lower + widths, points).clip(*SIDE)


@pytest.mark.parametrize("kind", RELAXATORS, ids=lambda kind: kind.name)
def test_no_bound_passes_a_feasible_point_or_cuts_off_a_low_one(kind, monkeypatch):
    monkeypatch.setattr(thinning, "_KEPT", 30)
    monkeypatch.setattr(thinning, "_FIRST_THINNING", 1)
    families, closed = [it for it in FAMILIES if alone(kind, drawn(it, 0)[1])], []
    assert families

    @settings(max_examples=2 * len(SEEDS), phases=[Phase.generate])
    @given(st.sampled_from(families), st.sampled_from(SEEDS))
    def holds(family, seed):
        (_, problem, points, values), rng = drawn(family, seed), np.random.default_rng(seed)
        if not (scheduler := alone(kind, problem)):
            return
        (relaxator,), gap = scheduler.relaxators, 0.01 * problem.spread
        for cutoff in values[0] - gap, values[0] + 1e-3 * gap, np.median(values), math.inf:
            target = Target(float(cutoff), gap, math.inf)
            if relaxator.setup_work(target) < math.inf:
                scheduler.set_up(relaxator, target)
                assert scheduler.proved <= values[0] + ROUNDING
            for lower, upper in batches(rng, points):
                nodes = Nodes.unknown(lower.copy(), upper.copy())
                found = scheduler.bound(nodes, target)
                np.testing.assert_equal(tuple(nodes), tuple(Nodes.unknown(lower, upper)))
                is_in, is_kept = (
                    ((box.lower[:, None] <= points) & (points <= box.upper[:, None])).all(axis=2)
                    for box in (nodes, found)
                )
                assert (found.bounds[:, None] <= values + ROUNDING)[is_in].all()
                assert is_kept[is_in & (values < cutoff - ROUNDING)].all()
                closed.append((found.bounds >= cutoff).any())

    holds()
    assert any(closed)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", SEEDS[::2])
def test_a_search_that_is_denied_the_optimum_cannot_close(family, seed, monkeypatch):
    """A good best point hides a bad bound, as no box that holds a better one is left to close."""
    instance, problem, _, values = drawn(family, seed)
    keep_best, least, gap = Incumbent._keep_best, float(values[0]), 1e-3 * problem.spread

    def denied(self, points, found):
        return keep_best(self, points, np.where(found < least + 2 * gap, np.inf, found))

    monkeypatch.setattr(Incumbent, "_keep_best", denied)
    box = np.column_stack([problem.lower, problem.upper])
    result = palm.minimize(
        instance.expression, box, constraints=instance.constraints, abs_gap=gap, node_limit=400
    )
    assert result.status == "node_limit"
    assert result.bound <= least + ROUNDING


def test_a_bound_on_what_is_left_of_a_box_says_nothing_of_the_rest():
    given = Nodes.unknown(np.zeros((3, 1)), np.ones((3, 1)))
    known = given._replace(bounds=np.array([0.0, 0.0, 0.5]), upper=np.array([[0.5], [1], [0.5]]))
    found = known._replace(bounds=np.array([7.0, 7.0, np.nan]))
    assert merge(given, known, None, found, 1.0).bounds.tolist() == [1.0, 7.0, 0.5]
    rows = np.array([0])
    assert merge(given, known, rows, found.rows(rows), 1.0).bounds.tolist() == [1.0, 0.0, 0.5]


def test_a_bound_is_counted_and_can_be_switched_off():
    instance, solver = drawn(FAMILIES[0], 0)[0], NativeSolver()
    first = palm.minimize(instance.expression, backend=solver)
    account = solver._ledger["closed forms"]
    assert 0 < account["closed"] <= account["boxes"] <= account["work"]
    solver._off = frozenset(["closed forms"])
    second = palm.minimize(instance.expression, backend=solver)
    assert "closed forms" not in solver._ledger
    assert second.bound <= first.fun
    assert first.bound <= second.fun
