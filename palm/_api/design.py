"""A first design: allowed settings that fill the space evenly, before anything is measured."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from palm._api.solve import Request
from palm._base.arrays import Floats
from palm._base.errors import InputError
from palm._problem.domain import Domain
from palm._problem.problem import Problem
from palm._problem.result import Status
from palm._search.descents import repaired, rounded
from palm._tables.rows import distinct_rows

_POOL = 4096  # allowed points, from which a design under rules is chosen
_MOST_DRAWS = 16  # pools, in search of so many that meet the rules by chance
_SWEEPS, _EXCHANGES = 24, 3  # over the inputs in a walk, and over the runs in a choice
_MOST_OPTIMISED = 200  # runs of a Latin hypercube
_SEARCH_SECONDS = 10.0


def design(problem: Problem, runs: int, seed: int, request: Request) -> Floats:
    """So many different points that the problem allows, or as many as were found.

    They are a Latin hypercube if the rules allow that. Otherwise they are chosen from a large even
    sample of the allowed points, so as to stand for it well. The objective plays no part.
    """
    random, domain = np.random.default_rng(seed), problem.domain
    optimization = "random-cd" if 2 < runs <= _MOST_OPTIMISED else None
    cube = qmc.LatinHypercube(len(domain.lower), optimization=optimization, rng=random)
    digits = max(len(str(runs)) + 1, 3)  # of its range, to which a continuous input is written
    if len(points := _allowed(problem, domain.spread(cube.random(runs)), digits)) == runs:
        return points
    if not len(pool := _allowed(problem, _pool(problem, random, request), digits)):
        pool = _any_point(problem, request)
    chosen = _representatives(_coordinates(domain, pool), runs)
    return pool.take(random.permutation(chosen), axis=0)


def _allowed(problem: Problem, points: Floats, digits: int) -> Floats:
    """The different ones that are feasible, each in few digits if it still is then."""
    domain = problem.domain
    points = points[problem.judge(points)[0]]
    dependent, moves = _free_moves(problem)
    short = _shortened(domain, points, digits)
    short[:, dependent] = points[:, dependent]
    short = points + (short - points) @ moves
    short = np.where(domain.discrete, points, _shortened(domain, short, 11))
    is_kept = ((domain.lower <= short) & (short <= domain.upper)).all(axis=1)
    points = np.where((is_kept & problem.judge(short)[0])[:, None], short, points)
    return points[distinct_rows(points)] if len(points) else points


def _shortened(domain: Domain, points: Floats, digits: int) -> Floats:
    """With each continuous input rounded to some digits of its range, or of itself if logged."""
    ranges = np.tile(domain.upper - domain.lower, (len(points), 1))
    for axis in domain.log_shifts:
        ranges[:, axis] = np.minimum(ranges[:, axis], np.abs(points[:, axis]))
    is_free = ~domain.discrete & (ranges > 0)
    places = digits - 1 - np.floor(np.log10(np.where(is_free, 0.99 * ranges, 1.0)))
    up, down = 10.0 ** np.clip([places, -places], 0, 300)  # each is exact, as 0.1 is not
    short = np.clip(np.round(points * up / down) * down / up, domain.lower, domain.upper)
    return np.where(is_free, short, points)


def _free_moves(problem: Problem) -> tuple[list[int], Floats]:
    """Inputs that the equalities settle, and for each input a move that keeps those.

    It raises that input by one, and changes only the settled ones besides.
    """
    domain, matrix = problem.domain, problem.rows.matrix
    table = np.column_stack([matrix, problem.rows.limits])
    planes = matrix[[np.isclose(table, -row, 1e-9, 0.0).all(axis=1).any() for row in table]]
    ranges = (domain.upper - domain.lower) * ~domain.discrete
    ranges[list(domain.log_shifts)] *= 1e-3  # so that these keep their own scale if they can
    dependent: list[int] = []
    for axis in np.argsort(-ranges * np.abs(planes).sum(axis=0), kind="stable").tolist():
        columns = planes[:, [*dependent, axis]]
        if ranges[axis] and len(planes) and np.linalg.matrix_rank(columns) > len(dependent):
            dependent.append(axis)
    moves = np.eye(len(ranges))
    moves[:, dependent] -= (np.linalg.pinv(planes[:, dependent]) @ planes).T
    moves[dependent] = 0.0
    return dependent, moves


def _pool(problem: Problem, random: np.random.Generator, request: Request) -> Floats:
    """Many points, most of them allowed, as evenly spread as can be had."""
    domain, sampler = problem.domain, qmc.Sobol(problem.inputs.dimension, rng=random)
    found = []
    for _ in range(_MOST_DRAWS):
        drawn = _thinned(domain, domain.spread(sampler.random(_POOL)), random)
        found.append(drawn[problem.judge(drawn)[0]])
        if sum(map(len, found)) >= _POOL:
            return np.vstack(found)[:_POOL]

    # The rules leave too little room to hit by chance.
    smooth = replace(problem, domain=domain.relaxed(domain.discrete & ~domain.labelled))
    starts = repaired(smooth, repaired(smooth, drawn))
    starts = np.vstack([starts[smooth.judge(starts)[0]], *found])
    if not len(starts):
        starts = _any_point(problem, request)
    walked = _walked(smooth, np.resize(starts, drawn.shape), random)
    return np.vstack([repaired(problem, rounded(problem, walked)), *found])


def _thinned(domain: Domain, points: Floats, random: np.random.Generator) -> Floats:
    """Under `at_most`, the inputs in use are chosen by chance, and not for being the largest."""
    zeros = domain.rounded(np.clip(0.0, domain.lower, domain.upper))
    for rule in domain.sparsity:
        ranks = random.random((len(points), len(rule.columns))) - (zeros[rule.columns] != 0)
        is_used = ranks.argsort(axis=1).argsort(axis=1) < rule.count
        points[:, rule.columns] = np.where(is_used, points[:, rule.columns], zeros[rule.columns])
    return points


def _any_point(problem: Problem, request: Request) -> Floats:
    result = request.solve(
        problem, time_limit=_SEARCH_SECONDS, callback=lambda now: now.x is not None
    )
    if result.x is not None:
        return result.x[None]
    cause = "leave no room: no setting meets them all"
    if result.status is not Status.INFEASIBLE:
        cause = "leave so little room, if any, that no setting was found"
    raise InputError(f"The rules {cause}. Relax one, widen the bounds, or take finer steps.")


def _walked(problem: Problem, points: Floats, random: np.random.Generator) -> Floats:
    """Gibbs sampling from feasible points, which spreads them evenly over the linear constraints.

    Each input in turn is drawn again between the ends that those leave it. A move that breaks
    another rule is undone.
    """
    domain, rows = problem.domain, problem.rows
    matrix = np.vstack([rows.matrix, np.eye(len(domain.lower)), -np.eye(len(domain.lower))])
    limits = np.concatenate([rows.limits, domain.upper, -domain.lower])
    moves = _free_moves(problem)[1]
    axes = np.flatnonzero(moves.any(axis=1) & ~domain.discrete & (domain.lower < domain.upper))
    for axis in np.tile(axes, _SWEEPS).tolist():
        rates = matrix @ moves[axis]
        binds = np.abs(rates) > 1e-12 * (np.abs(matrix) @ np.abs(moves[axis]))
        reach = np.maximum(limits[binds] - points @ matrix[binds].T, 0.0) / rates[binds]
        low = points[:, axis] + reach[:, rates[binds] < 0].max(axis=1)
        high = points[:, axis] + reach[:, rates[binds] > 0].min(axis=1)
        shares = random.random(len(points))
        aims = (
            low * (high / low) ** shares
            if axis in domain.log_shifts
            else low + shares * (high - low)
        )
        moved = points + np.outer(aims - points[:, axis], moves[axis])
        if problem.constraints or problem.guards or domain.sparsity:
            moved = np.where(problem.judge(moved)[0][:, None], moved, points)
        points = moved
    return np.clip(points, domain.lower, domain.upper)


def _coordinates(domain: Domain, points: Floats) -> Floats:
    """In which each input's span counts as one, and so does a different label."""
    scaled = domain.to_scale(points)[:, ~domain.labelled]
    spans = np.ptp(scaled, axis=0)
    labels = (points[:, [axis]] == domain.choices[axis][0] for axis in domain.coded)
    return np.hstack(
        [scaled / np.where(spans > 0, spans, 1.0), *(own / math.sqrt(2) for own in labels)]
    )


def _representatives(points: Floats, count: int) -> list[int]:
    """Rows with a low energy distance to the whole: far from each other, and near the rest.

    They are chosen one by one, and then each in turn is exchanged for the best that is left.
    """
    count, blocks = min(count, len(points)), np.array_split(points, 16)
    remoteness = np.concatenate([cdist(block, points).mean(axis=1) for block in blocks])
    chosen: list[int] = []
    distances = np.zeros(len(points))  # to all the chosen ones
    for _ in range(count * (1 + _EXCHANGES)):
        if len(chosen) == count:
            distances -= cdist(points[[chosen.pop(0)]], points)[0]
        costs = remoteness - distances / (len(chosen) + 1)
        costs[chosen] = math.inf
        chosen.append(int(costs.argmin()))
        distances += cdist(points[chosen[-1:]], points)[0]
    return chosen
