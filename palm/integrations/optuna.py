"""An Optuna sampler whose every trial is the proved best by expected improvement."""

import itertools
import json
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from palm._algebra.categories import MAX_LABELS
from palm._api.round import Round
from palm._api.solve import read_request
from palm._base.arrays import Floats, as_count, as_floats, as_non_negative
from palm._base.errors import InputError, how_to_install, warn
from palm._problem.result import Result
from palm._solving.patience import IN_A_LOOP
from palm.integrations._step import as_step

try:
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import TrialState
except ImportError as error:
    raise ImportError(f"This needs Optuna. {how_to_install('optuna')}") from error

from palm.integrations._axes import Axis, Params, distances, is_used_up, points_of
from palm.integrations._trials import CONSTRAINTS, Run, constraints_of, score_of

__all__ = ["PalmSampler"]

# With `n_jobs`, a trial must see what the others were given. A sampler has to survive pickling.
_TURN = threading.Lock()
_PROPOSAL = "palm:proposal"  # in a trial's system attributes
_PIECE = 1000  # characters in each, as a database limits their length
_ATTEMPTS = 8  # at a point that no other process takes meanwhile
_CANDIDATES = 16  # for a space-filling point. The farthest of many would always be on the edge
# Distances, as shares of a range.
_SAME, _RIVAL, _PLATEAU = 1e-6, 1e-3, 5e-2


class PalmSampler(BaseSampler):  # type: ignore[misc]
    """Fits Gaussian processes to the complete trials, and maximises log expected improvement.

    For two or three objectives that is the improvement of their hypervolume, and for more that of
    a random trade-off. It is weighed by the probability of meeting the trials' constraints.

    Running, failed and pruned trials are taken as observed at their predicted means, so they are
    not proposed again. Where the model has nothing new to offer, a trial fills a gap instead.

    Args:
        seed: Of the first trials and of each fit. A study repeats if no search is cut short.
        n_startup_trials: How many trials must be complete before a model is fitted.
        time_limit: Seconds for each search, after which its best point so far is taken. By default
            a proof that would take long is given up early.
        constraints_func: Of a finished trial, values that should all be at most zero. Those that
            a trial gives to `set_constraint` count too.
        independent_sampler: For the first trials, and for parameters that only some trials have.
            By default they are random.

    Attributes:
        last_result: That of the latest search, with its gap and status.
    """

    _warned: frozenset[str] = frozenset()
    _constraints_func: Callable[[Any], Sequence[float]] | None = None

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int = 10,
        time_limit: float | None = None,
        independent_sampler: Any = None,
        constraints_func: Callable[[Any], Sequence[float]] | None = None,
    ) -> None:
        self._seed = None if seed is None else as_count(seed, "seed", least=0)
        self._startup = as_count(n_startup_trials, "n_startup_trials", least=0)
        if time_limit is not None:
            time_limit = as_non_negative(time_limit, "time_limit", finite=False)
        if not (constraints_func is None or callable(constraints_func)):
            raise InputError("constraints_func must be a function of a trial, or None.")
        self._time_limit, self._constraints_func = time_limit, constraints_func
        self._independent = independent_sampler or RandomSampler(seed=self._seed)
        self.last_result: Result | None = None

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {
            name: distribution
            for name, distribution in shared.items()
            if not distribution.single() and len(getattr(distribution, "choices", ())) <= MAX_LABELS
        }

    def sample_relative(
        self, study: Any, trial: Any, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        axes = [Axis(i, name, each) for i, (name, each) in enumerate(search_space.items())]
        if not axes:
            return {}
        with _TURN:
            for _ in range(_ATTEMPTS):
                known = _runs(study, trial, axes)
                if sum(run.is_complete for run in known.values()) < self._startup:
                    return {}
                proposal = self._propose(study, trial, axes, list(known.values()))
                rivals = partial(_rivals, study, trial, axes, proposal, set(known))
                if not rivals():
                    _record(study, trial, axes, proposal)
                    # Of two that were recorded at once, the earlier trial keeps the point.
                    if all(number > trial.number for number in rivals()):
                        return proposal
            _record(study, trial, axes, proposal)
            return proposal

    def _propose(self, study: Any, trial: Any, axes: list[Axis], runs: list[Run]) -> dict[str, Any]:
        def completed(chosen: dict[str, Any]) -> dict[str, Any]:
            draw = partial(self._independent.sample_independent, study, trial)
            rest = [axis for axis in axes if axis.name not in chosen]
            return chosen | {axis.name: draw(axis.name, axis.distribution) for axis in rest}

        tried = [run.params for run in runs]
        if is_used_up(axes, tried):
            names = [axis.name for axis in axes]
            is_all = all(params.keys() <= set(names) for params in tried)
            self._warn_once(
                f"{'The space is used up: every' if is_all else 'Every'} setting of "
                f"{', '.join(map(repr, names))} has been tried, so the independent sampler "
                "chooses among them from now on."
            )
            return completed({})
        random = np.random.default_rng(None if self._seed is None else [self._seed, trial.number])
        if chosen := self._by_model(axes, runs, random):
            proposal = completed(chosen)
            if not _is_known(axes, proposal, runs):
                return proposal
        return _space_filling(axes, tried, random)

    def _by_model(
        self, axes: list[Axis], runs: list[Run], random: np.random.Generator
    ) -> dict[str, Any]:
        """The best by expected improvement, or nothing if the trials show no difference yet."""
        done = [run for run in runs if run.is_complete]
        # The model would ignore a parameter that has not varied yet, so that one stays random.
        axes = [a for a in axes if len({a.encode(run.params[a.name]) for run in done}) > 1]
        if not axes or is_used_up(axes, [run.params for run in runs]):
            return {}
        if (new_score := score_of(axes, done, self._seed or 0, random)) is None:
            return {}
        bounds = {column: ends for axis in axes for column, ends in axis.bounds.items()}
        pending = points_of(axes, (run.params for run in runs if not run.is_complete))
        arguments = {
            "integrality": [axis.is_whole for axis in axes for _ in axis.bounds],
            "time_limit": self._time_limit,
            "progress": False,
            "apart": None,
        }

        def search() -> Result:
            request = read_request("suggest", arguments)
            # A failed trial is pending for good, so it must not close a wide zone.
            options: Any = {"spread": False, "patience": IN_A_LOOP.unless_limited(arguments)}
            step = Round(request, new_score(), bounds, batch=1, pending=pending, **options)
            return step.plan().results[0]

        result = as_step(search)
        if result.settings is None:
            return {}
        self.last_result = result
        return {axis.name: axis.decode(result.settings) for axis in axes}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
        is_modelling = len(complete) >= max(self._startup, 2)
        if is_modelling and param_name not in self.infer_relative_search_space(study, trial):
            is_long = len(getattr(param_distribution, "choices", ())) > MAX_LABELS
            cause = (
                f"has over {MAX_LABELS} choices" if is_long else "is not the same in every trial"
            )
            self._warn_once(f"{param_name!r} is sampled without the model, since it {cause}.")
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Any, trial: Any) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(self, study: Any, trial: Any, state: Any, values: Any) -> None:
        if self._constraints_func and state in (TrialState.COMPLETE, TrialState.PRUNED):
            found = as_floats(self._constraints_func(trial), "constraints_func", finite=False)
            if found.ndim != 1:
                raise InputError(f"constraints_func must return a list of numbers: got {found}.")
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS, found.tolist())
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned |= {message}
            warn(message)


def _runs(study: Any, trial: Any, axes: list[Axis]) -> dict[int, Run]:
    """The other trials that have a place on these axes, by number."""
    runs, space = {}, {axis.name: axis.distribution for axis in axes}
    signs = [-1.0 if way == StudyDirection.MAXIMIZE else 1.0 for way in study.directions]
    for other in study.get_trials(deepcopy=False):
        params = _recorded(other, axes) | other.params
        is_alike = all(other.distributions.get(name, each) == each for name, each in space.items())
        if other.number != trial.number and is_alike and params.keys() >= space.keys():
            is_complete = other.state == TrialState.COMPLETE
            losses = tuple(np.multiply(signs, other.values).tolist()) if is_complete else ()
            runs[other.number] = Run(params, losses, constraints_of(other))
    return runs


def _rivals(
    study: Any, trial: Any, axes: list[Axis], proposal: Params, known: set[int]
) -> list[int]:
    """The trials to which another process has given the same point, since `known` were read."""
    return [
        number
        for number, run in _runs(study, trial, axes).items()
        if number not in known and distances(axes, [proposal], [run.params]).item() < _RIVAL
    ]


def _record(study: Any, trial: Any, axes: list[Axis], proposal: Params) -> None:
    """Show the whole point to every sampler on the storage, before the trial asks for its parts."""
    text = json.dumps({a.name: a.distribution.to_internal_repr(proposal[a.name]) for a in axes})
    for piece, start in enumerate(range(0, len(text), _PIECE)):
        key = f"{_PROPOSAL}:{piece}"
        study._storage.set_trial_system_attr(trial._trial_id, key, text[start : start + _PIECE])


def _recorded(trial: Any, axes: list[Axis]) -> dict[str, Any]:
    pieces = (trial.system_attrs.get(f"{_PROPOSAL}:{piece}") for piece in itertools.count())
    if trial.state != TrialState.COMPLETE:
        with suppress(json.JSONDecodeError):  # there is none, or it is half written
            stored, _ = json.JSONDecoder().raw_decode("".join(itertools.takewhile(bool, pieces)))
            shared = [axis for axis in axes if axis.name in stored]
            return {a.name: a.distribution.to_external_repr(stored[a.name]) for a in shared}
    return {}


def _is_known(axes: list[Axis], proposal: Params, runs: list[Run]) -> bool:
    """Whether it repeats a trial, or lies beside one on a plateau, where values are tied."""
    if all(axis.is_whole for axis in axes):  # then the search itself leaves out every trial
        return False
    counts = Counter(run.losses for run in runs if run.is_complete)
    reaches: Floats = np.array([_PLATEAU if counts[run.losses] > 2 else _SAME for run in runs])
    return bool((distances(axes, [proposal], [run.params for run in runs]) < reaches).any())


def _space_filling(
    axes: list[Axis], tried: list[Params], random: np.random.Generator
) -> dict[str, Any]:
    """Of a few random points, the farthest from every trial. A crowded grid takes more draws."""
    for count in (_CANDIDATES, 16 * _CANDIDATES, 256 * _CANDIDATES):
        candidates: list[Params] = [
            {axis.name: axis.at_share(share) for axis, share in zip(axes, row, strict=True)}
            for row in random.random((count, len(axes))).tolist()
        ]
        clearances = distances(axes, candidates, tried).min(axis=1, initial=np.inf)
        if clearances.any():
            break
    return dict(candidates[clearances.argmax()])
