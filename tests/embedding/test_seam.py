"""The conformance suite: what the search relies on from every host."""

import math
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

import palm
from benchmarks.embedding.spec import HostSpec
from palm._embedding.formulation import Formulation
from palm._embedding.hosts import host_for
from palm._embedding.hosts.host import UnboundedError
from palm.backends import Limits

WEIGHTS, WORTHS, ROOM = [5, 7, 4, 3], [8, 11, 6, 4], 14  # 21 at best, and 22 if items can be cut


@contextmanager
def knapsack(kind, room=ROOM):
    """An open host, the column of each item, and a formulation that maximises their worth."""
    spec = HostSpec(maximize=True, offset=100.0)
    spare = spec.column(0, math.inf)
    items = [spec.column(0, 1, worth, integer=True) for worth in WORTHS]
    spec.row(dict(zip(items, WEIGHTS, strict=True)), high=room)
    model, variables = spec.build(kind)
    with closing(host_for(model, None)) as host:
        host.open(variables)
        formulation = Formulation(-host.cost)
        formulation.row(
            [host.column(variables[spare]), formulation.column(0, math.inf)], [1, -1], 0, 0
        )
        yield host, [host.column(variables[item]) for item in items], formulation


def test_the_objective_and_the_integers_are_read(kind):
    with knapsack(kind) as (host, items, _):
        assert host.maximize
        assert host.cost[items].tolist() == WORTHS
        assert np.flatnonzero(host.integers).tolist() == sorted(items)
        assert host.offset + host.cost.sum() == 100 + sum(WORTHS)


def test_integers_are_free_or_relaxed_or_held(kind):
    with knapsack(kind) as (host, items, formulation):
        chosen = np.isin(np.flatnonzero(host.integers), items[:2]).astype(float)
        ways = [(None, False), (None, True), (chosen, False), (None, False)]
        outcomes = [host.solve(formulation.extension(*way), Limits()) for way in ways]
    worths = [outcome.columns[items] @ WORTHS for outcome in outcomes]
    assert worths == pytest.approx([21, 22, 19, 21])
    constant = outcomes[0].bound + 21  # where a host keeps the objective's constant in a column
    assert [constant - outcome.bound for outcome in outcomes] == pytest.approx(worths)


def test_new_rows_and_binaries_count(kind):
    with knapsack(kind) as (host, items, formulation):
        binary = formulation.column(0, 1, cost=-1.5, binary=True)
        formulation.row([items[1], binary], [1, 2], -math.inf, 2)
        columns = host.solve(formulation.extension(), Limits()).columns
    assert columns[[*items, binary]] == pytest.approx([0, 1, 1, 1, 0])


@pytest.mark.parametrize("gap", [0.0, 5.0])
def test_with_nothing_below_the_target_the_target_is_proved(kind, gap):
    with knapsack(kind) as (host, _, formulation):
        extension = formulation.extension()
        target = host.solve(extension, Limits()).bound - 0.25
        assert host.solve(extension, Limits(target=target, gap=gap)).bound == target


@pytest.mark.parametrize(
    "limits", [Limits(deadline=0.0), Limits(nodes=1), Limits(decide=True), Limits(gap=10.0)]
)
@pytest.mark.parametrize("relax", [False, True])
def test_the_bound_holds_under_every_limit(kind, limits, relax):
    with knapsack(kind) as (host, _, formulation):
        extension = formulation.extension(relax=relax)
        least = host.solve(extension, Limits(time.monotonic() + 60)).bound
        assert host.solve(extension, limits).bound <= least + 1e-9


def test_no_solution_is_an_infinite_bound(kind):
    with knapsack(kind, room=-1) as (host, _, formulation):
        outcome = host.solve(formulation.extension(), Limits())
    assert (outcome.bound, outcome.columns) == (math.inf, None)


def test_an_unbounded_cost_is_raised(kind):
    with knapsack(kind) as (host, _, formulation):
        formulation.column(0, math.inf, cost=-1.0)
        with pytest.raises(UnboundedError):
            host.solve(formulation.extension(), Limits())


def test_variables_are_described_and_others_refused(kind):
    spec = HostSpec()
    spec.column(-math.inf, 2.5, 1.0), spec.column(-3, math.inf, 1.0, integer=True)
    (model, variables), (_other, strangers) = spec.build(kind), spec.build(kind)
    host = host_for(model, None)
    described = [host.describe(variable)[1:] for variable in variables]
    assert described == [(-math.inf, 2.5, False), (-3, math.inf, True)]
    with pytest.raises(palm.InputError, match="not in this model"):
        host.describe(strangers[0])
    with pytest.raises(palm.InputError, match="not a variable"):
        host.describe(variables[0] + variables[1])
