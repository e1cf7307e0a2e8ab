"""An Optuna sampler whose every trial is the proved best by expected improvement."""

import itertools
import json
import threading
from collections import Counter
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from palm._algebra.categories import MAX_LABELS
from palm._api.round import Round
from palm._api.score import Score
from palm._api.solve import read_request
from palm._base.arrays import Floats, as_count, as_non_negative
from palm._base.errors import InputError, how_to_install, warn
from palm._fitting.fit import fit_and_validate
from palm._problem.result import Result
from palm.integrations._step import as_step

try:
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import TrialState
except ImportError as error:
    raise ImportError(f"This needs Optuna. {how_to_install('optuna')}") from error

from palm.integrations._axes import Axis, Params, distances, is_used_up, points_of

__all__ = ["PalmSampler"]

Run = tuple[Params, float | None]  # a trial's parameters, and its value if it is complete

# With `n_jobs`, a trial must see what the others were given. A sampler has to survive pickling.
_TURN = threading.Lock()
_PROPOSAL = "palm:proposal"  # in a trial's system attributes
_PIECE = 1000  # characters in each, as a database limits their length
_ATTEMPTS = 8  # at a point that no other process takes meanwhile
_CANDIDATES = 16  # for a space-filling point. The farthest of many would always be on the edge
# Distances, as shares of a range.
_SAME, _RIVAL, _PLATEAU = 1e-6, 1e-3, 5e-2


class PalmSampler(BaseSampler):  # type: ignore[misc]
    """Fits a Gaussian process to the complete trials, and maximises log expected improvement.

    Running, failed and pruned trials are taken as observed at their predicted means, so they are
    not proposed again. Where the model has nothing new to offer, a trial fills a gap instead.

    Args:
        seed: Of the first trials and of each fit. A study repeats if no search is cut short.
        n_startup_trials: How many trials must be complete before a model is fitted.
        time_limit: Seconds for each search, after which its best point so far is taken.
        independent_sampler: For the first trials, and for parameters that only some trials have.
            By default they are random.

    Attributes:
        last_result: That of the latest search, with its gap and status.
    """

    _warned: frozenset[str] = frozenset()

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int = 10,
        time_limit: float = 2.0,
        independent_sampler: Any = None,
    ) -> None:
        self._seed = None if seed is None else as_count(seed, "seed", least=0)
        self._startup = as_count(n_startup_trials, "n_startup_trials", least=0)
        self._time_limit = as_non_negative(time_limit, "time_limit", finite=False)
        self._independent = independent_sampler or RandomSampler(seed=self._seed)
        self.last_result: Result | None = None

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        _require_one_objective(study)
        trials = study.get_trials(deepcopy=False)
        if any(getattr(each, "constraints", None) for each in trials):  # older versions have none
            raise InputError(
                "PalmSampler takes no constraints. Add a penalty to the objective, or fit a model "
                "of each and give palm.maximize the sum of log_expected_improvement and "
                "log_probability."
            )
        shared = intersection_search_space(trials)
        return {
            name: distribution
            for name, distribution in shared.items()
            if not distribution.single() and len(getattr(distribution, "choices", ())) <= MAX_LABELS
        }

    def sample_relative(
        self, study: Any, trial: Any, search_space: dict[str, Any]
    ) -> dict[str, Any]:
        _require_one_objective(study)
        axes = [Axis(i, name, each) for i, (name, each) in enumerate(search_space.items())]
        if not axes:
            return {}
        with _TURN:
            for _ in range(_ATTEMPTS):
                known = _runs(study, trial, axes)
                if sum(value is not None for _, value in known.values()) < self._startup:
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

        tried = [params for params, _ in runs]
        if is_used_up(axes, tried):
            names = [axis.name for axis in axes]
            is_all = all(params.keys() <= set(names) for params in tried)
            self._warn_once(
                f"{'The space is used up: every' if is_all else 'Every'} setting of "
                f"{', '.join(map(repr, names))} has been tried, so the independent sampler "
                "chooses among them from now on."
            )
            return completed({})
        if chosen := self._by_model(axes, runs, study.direction == StudyDirection.MAXIMIZE):
            proposal = completed(chosen)
            if not _is_known(axes, proposal, runs):
                return proposal
        seed = None if self._seed is None else [self._seed, trial.number]
        return _space_filling(axes, tried, np.random.default_rng(seed))

    def _by_model(self, axes: list[Axis], runs: list[Run], maximize: bool) -> dict[str, Any]:
        """The best by expected improvement, or nothing if the trials show no difference yet."""
        done = [params for params, value in runs if value is not None]
        values = np.array([value for _, value in runs if value is not None])
        finite = values[np.isfinite(values)]
        # The model would ignore a parameter that has not varied yet, so that one stays random.
        axes = [axis for axis in axes if len({axis.encode(run[axis.name]) for run in done}) > 1]
        if not axes or len(set(finite)) < 2 or is_used_up(axes, [params for params, _ in runs]):
            return {}

        # Scaling moves no optimum, and keeps a penalty such as 1e300 from overflowing.
        values = np.clip(values, finite.min(), finite.max()) / np.abs(finite).max()
        model = fit_and_validate(
            points_of(axes, done),
            values,
            feature_names=[column for axis in axes for column in axis.bounds],
            log=[column for axis in axes if axis.is_log for column in axis.bounds],
            seed=self._seed or 0,
            progress=False,
            exploring=True,
        ).model
        bounds = {column: ends for axis in axes for column, ends in axis.bounds.items()}
        pending = points_of(axes, (params for params, value in runs if value is None))
        arguments = {
            "integrality": [axis.is_whole for axis in axes for _ in axis.bounds],
            "time_limit": self._time_limit,
            "progress": False,
            "apart": None,
        }

        def search() -> Result:
            request = read_request("suggest", arguments)
            score = Score(model, "ei", maximize=maximize, kappa=0.0, best=None)
            # A failed trial is pending for good, so it must not close a wide zone.
            step = Round(request, score, bounds, batch=1, pending=pending, spread=False)
            return step.plan().results[0]

        result = as_step(search)
        if result.settings is None:
            return {}
        self.last_result = result
        return {axis.name: axis.decode(result.settings) for axis in axes}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        _require_one_objective(study)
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
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned |= {message}
            warn(message)


def _require_one_objective(study: Any) -> None:
    if len(study.directions) > 1:
        raise InputError(
            "PalmSampler takes one objective. Combine them into one, or fit a model of each "
            "and use palm.pareto."
        )


def _runs(study: Any, trial: Any, axes: list[Axis]) -> dict[int, Run]:
    """The other trials that have a place on these axes, by number."""
    runs, space = {}, {axis.name: axis.distribution for axis in axes}
    for other in study.get_trials(deepcopy=False):
        params = _recorded(other, axes) | other.params
        is_alike = all(other.distributions.get(name, each) == each for name, each in space.items())
        if other.number != trial.number and is_alike and params.keys() >= space.keys():
            runs[other.number] = params, other.value if other.state == TrialState.COMPLETE else None
    return runs


def _rivals(
    study: Any, trial: Any, axes: list[Axis], proposal: Params, known: set[int]
) -> list[int]:
    """The trials to which another process has given the same point, since `known` were read."""
    return [
        number
        for number, (params, _) in _runs(study, trial, axes).items()
        if number not in known and distances(axes, [proposal], [params]).item() < _RIVAL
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
    counts: Counter[float | None] = Counter(value for _, value in runs if value is not None)
    reaches: Floats = np.array([_PLATEAU if counts[value] > 2 else _SAME for _, value in runs])
    return bool((distances(axes, [proposal], [params for params, _ in runs]) < reaches).any())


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
