"""An Optuna sampler whose every trial is the proved best by expected improvement."""

import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from palm._algebra.categories import MAX_LABELS, one_hot_name
from palm._api.suggest import suggest
from palm._base.arrays import Floats, as_count, as_non_negative
from palm._base.errors import InputError, warn
from palm._fitting.fit import fit_and_validate
from palm._problem.result import Result
from palm.integrations._step import as_step

try:
    from optuna.distributions import CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import TrialState
except ImportError as error:
    raise ImportError("This needs Optuna: pip install 'palm-mean[optuna]'.") from error

__all__ = ["PalmSampler"]

# With `n_jobs`, a trial must see what the others were given. A sampler has to survive pickling.
_TURN = threading.Lock()


class PalmSampler(BaseSampler):  # type: ignore[misc]
    """Fits a Gaussian process to the complete trials, and maximises log expected improvement.

    Running, failed and pruned trials are taken as observed at their predicted means, so they are
    not proposed again.

    Args:
        seed: Of the first trials and of each fit. A study repeats if no search is cut short.
        n_startup_trials: How many trials must be complete before a model is fitted.
        time_limit: Seconds for each search, after which its best point so far is taken.
        independent_sampler: For the first trials, and for parameters that only some trials have.
            By default they are random.

    Attributes:
        last_result: That of the latest search, with its gap and status.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int = 10,
        time_limit: float = 2.0,
        independent_sampler: Any = None,
    ) -> None:
        self._seed = None if seed is None else as_count(seed, "seed", least=0)
        self._startup = max(as_count(n_startup_trials, "n_startup_trials", least=0), 2)
        self._time_limit = as_non_negative(time_limit, "time_limit", finite=False)
        self._independent = independent_sampler or RandomSampler(seed=self._seed)
        self._promised: dict[tuple[str, int], dict[str, Any]] = {}  # to trials that are running
        self.last_result: Result | None = None

    def infer_relative_search_space(self, study: Any, trial: Any) -> dict[str, Any]:
        if len(study.directions) > 1:
            raise InputError(
                "PalmSampler takes one objective. Combine them into one, or fit a model of each "
                "and use palm.pareto."
            )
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
        with _TURN:
            done, unfinished = [], []
            for other in study.get_trials(deepcopy=False):
                if any(other.distributions.get(n, d) != d for n, d in search_space.items()):
                    continue
                params = self._promised.get((study.study_name, other.number), {}) | other.params
                if other.number != trial.number and params.keys() >= search_space.keys():
                    if other.state == TrialState.COMPLETE:
                        done.append((params, other.value))
                    else:
                        unfinished.append(params)
            if len(done) < self._startup:
                return {}
            maximize = study.direction == StudyDirection.MAXIMIZE
            proposal = self._propose(search_space, done, unfinished, maximize=maximize)
            self._promised[study.study_name, trial.number] = proposal
            return dict(proposal)

    def _propose(
        self,
        search_space: dict[str, Any],
        done: list[tuple[dict[str, Any], float]],
        unfinished: list[dict[str, Any]],
        *,
        maximize: bool,
    ) -> dict[str, Any]:
        # The model would ignore a parameter that has not varied yet, so that one stays random.
        axes = [_Axis(i, name, each) for i, (name, each) in enumerate(search_space.items())]
        axes = [axis for axis in axes if len({axis.encode(run) for run, _ in done}) > 1]
        values = np.array([value for _, value in done])
        finite = values[np.isfinite(values)]
        if not axes or not len(finite):
            return {}

        def points(runs: list[dict[str, Any]]) -> Floats:
            return np.array([[x for axis in axes for x in axis.encode(run)] for run in runs])

        # Scaling moves no optimum, and keeps a penalty such as 1e300 from overflowing.
        values = np.clip(values, finite.min(), finite.max()) / (np.abs(finite).max() or 1.0)
        model = fit_and_validate(
            points([run for run, _ in done]),
            values,
            feature_names=[column for axis in axes for column in axis.bounds],
            log=[column for axis in axes if axis.is_log for column in axis.bounds],
            seed=self._seed or 0,
            progress=False,
            exploring=True,
        ).model
        search = partial(
            suggest,
            model,
            {column: ends for axis in axes for column, ends in axis.bounds.items()},
            maximize=maximize,
            pending=points(unfinished),
            acquisition="ei",
            integrality=[axis.is_whole for axis in axes for _ in axis.bounds],
            time_limit=self._time_limit,
            progress=False,
        )
        result = as_step(lambda: next(iter(search()), None))
        if result is None or result.settings is None:  # the space is used up, as `suggest` has said
            return {}
        self.last_result = result
        return {axis.name: axis.decode(result.settings) for axis in axes}

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        promised = self._promised.get((study.study_name, trial.number))
        if promised and param_name not in self.infer_relative_search_space(study, trial):
            warn(
                f"{param_name!r} is sampled without the model, since it is not the same in every "
                f"trial or has over {MAX_LABELS} choices."
            )
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Any, trial: Any) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(self, study: Any, trial: Any, state: Any, values: Any) -> None:
        # A trial that failed before it asked for every parameter must still be avoided.
        if state == TrialState.COMPLETE:
            self._promised.pop((study.study_name, trial.number), None)
        self._independent.after_trial(study, trial, state, values)

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()


class _Axis:
    """A parameter as the model's inputs: one-hot columns, a count of steps, or itself."""

    def __init__(self, position: int, name: str, distribution: Any) -> None:
        self.name, self._distribution = name, distribution
        self._column = f"x{position}"  # a user's name could be taken for a label's
        self._is_category = isinstance(distribution, CategoricalDistribution)
        self.is_log = not self._is_category and distribution.log
        self.is_whole = self._is_category or distribution.step is not None
        self._is_stepped = self.is_whole and not (self._is_category or self.is_log)
        if self._is_category:
            labels = range(len(distribution.choices))
            self.bounds = {one_hot_name(self._column, str(i)): (0.0, 1.0) for i in labels}
        else:
            low, high = (
                self.encode({name: end})[0] for end in (distribution.low, distribution.high)
            )
            self.bounds = {self._column: (low, high)}

    def encode(self, params: Mapping[str, Any]) -> tuple[float, ...]:
        each = self._distribution
        number = each.to_internal_repr(params[self.name])
        if self._is_category:
            return tuple(float(i == number) for i in range(len(each.choices)))
        return (round((number - each.low) / each.step, 6) if self._is_stepped else number,)

    def decode(self, settings: Mapping[str, Any]) -> Any:
        each, setting = self._distribution, settings[self._column]
        if self._is_category:
            return each.choices[int(setting)]
        if isinstance(each, IntDistribution):
            setting = round(setting)
        return min(each.low + setting * each.step, each.high) if self._is_stepped else setting
