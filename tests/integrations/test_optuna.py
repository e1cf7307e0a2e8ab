import contextlib
import itertools
import math
import pickle
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

import palm
from palm.integrations.optuna import PalmSampler

pytestmark = pytest.mark.filterwarnings("error")


def study_of(direction="minimize", startup=4, **options):
    sampler = PalmSampler(seed=0, n_startup_trials=startup, time_limit=60, **options)
    return optuna.create_study(direction=direction, sampler=sampler)


def bowl(trial):
    return (trial.suggest_float("x", -2, 3) - 0.7) ** 2


def mixed(trial):
    rate = trial.suggest_float("rate = 1", 1e-5, 1.0, log=True)
    share = trial.suggest_float("share", 0.1, 0.7, step=0.2)
    depth = trial.suggest_int("depth", 2, 11, step=3)
    width = trial.suggest_int("width", 1, 512, log=True)
    kind = trial.suggest_categorical("kind", [None, "a", 2.5])
    trial.suggest_int("fixed", 3, 3)
    return (
        (math.log10(rate) + 3) ** 2
        - 5 * share
        + depth / 3
        - math.log(width)
        + 3 * (kind is not None)
    )


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_either_direction(direction, sign):
    study = study_of(direction)
    study.optimize(lambda trial: sign * bowl(trial), n_trials=8)
    assert study.best_params["x"] == pytest.approx(0.7, abs=0.02)
    assert study.sampler.last_result.success


def test_every_kind_of_parameter_comes_from_the_model():
    class Counting(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, *parameter):
            random_trials.add(trial.number)
            return super().sample_independent(study, trial, *parameter)

    random_trials = set()
    study = study_of(startup=14, independent_sampler=Counting(seed=0))
    study.optimize(mixed, n_trials=16)
    assert random_trials == set(range(14))
    assert study.best_trial.number >= 14
    assert [type(value) for value in study.trials[-1].params.values()][:4] == [
        float,
        float,
        int,
        int,
    ]


def test_a_seed_repeats_the_study_and_the_sampler_pickles():
    first, second = study_of(), study_of()
    first.optimize(bowl, n_trials=6)
    second.optimize(bowl, n_trials=5)
    second = pickle.loads(pickle.dumps(second))
    second.optimize(bowl, n_trials=1)
    assert [trial.params for trial in first.trials] == [trial.params for trial in second.trials]


def test_running_failed_and_pruned_trials_are_not_proposed_again():
    study = study_of()
    study.optimize(bowl, n_trials=4)
    for state in (None, TrialState.FAIL, TrialState.PRUNED, None):
        bowl(trial := study.ask())
        if state:
            study.tell(trial, state=state)
    proposed = sorted(trial.params["x"] for trial in study.trials[4:])
    assert min(b - a for a, b in itertools.pairwise(proposed)) >= 0.005


def test_a_discrete_space_is_not_repeated_until_it_is_used_up():
    def objective(trial):
        return trial.suggest_int("n", 0, 2) + trial.suggest_categorical("c", [0, 5])

    study = study_of(startup=2)
    study.enqueue_trial({"n": 0, "c": 0})
    study.enqueue_trial({"n": 2, "c": 5})
    study.optimize(objective, n_trials=6)
    assert sorted(trial.value for trial in study.trials) == [0, 1, 2, 5, 6, 7]
    with pytest.warns(palm.PalmWarning, match="used up.*'c', 'n'") as caught:
        study.optimize(objective, n_trials=3)
    assert len(caught) == 1


@pytest.mark.parametrize("values", [[0.0] * 5, [math.inf, 1, -math.inf, 1e300, 2], [math.inf] * 5])
def test_awkward_values(values):
    study = study_of()
    study.optimize(lambda trial: 0 * bowl(trial) + values[trial.number], n_trials=5)
    assert len({trial.params["x"] for trial in study.trials}) == 5


def test_a_conditional_space_gets_each_true_message_once():
    def objective(trial):
        shape = trial.suggest_categorical("shape", ["disc", "rod"])
        return trial.suggest_float({"disc": "radius", "rod": "length"}[shape], 0, 1)

    study = study_of(startup=2)
    study.enqueue_trial({"shape": "disc"})
    study.enqueue_trial({"shape": "rod"})
    with pytest.warns(palm.PalmWarning) as caught:
        study.optimize(objective, n_trials=20)
    assert sorted(str(each.message).partition(",")[0] for each in caught) == [
        "'length' is sampled without the model",
        "'radius' is sampled without the model",
        "Every setting of 'shape' has been tried",
    ]


@pytest.mark.parametrize(
    ("low", "high", "log"), [(0, 2**63 - 1, False), (1, 2**63 - 1, True), (1 - 10**30, 0, False)]
)
def test_huge_integers_are_modelled(low, high, log):
    def objective(trial):
        number = abs(trial.suggest_int("seed", low, high, log=log))
        return math.log(number) if log else float(number)

    study = study_of("maximize")
    study.optimize(objective, n_trials=6)
    assert all(low <= trial.params["seed"] <= high for trial in study.trials)
    assert abs(study.best_params["seed"]) > 0.99 * (high - low)


def test_flat_outcomes_keep_the_study_exploring():
    def hill(trial):
        a, b = (trial.suggest_float(name, 0, 10) for name in "ab")
        return max(0.0, 1.5 - math.hypot(a - 7, b - 3.5))

    study = study_of("maximize")
    for a, b in itertools.product([1, 3], [2, 8]):
        study.enqueue_trial({"a": a, "b": b})
    while len(study.trials) < 30 and not any(trial.value for trial in study.trials):
        study.optimize(hill, n_trials=1)
    assert study.best_value > 0
    places = [list(trial.params.values()) for trial in study.trials]
    assert min(itertools.starmap(math.dist, itertools.combinations(places, 2))) > 0.5


def test_an_optimum_at_the_edge_is_run_once():
    study = study_of()
    study.optimize(lambda trial: trial.suggest_float("x", 2, 3), n_trials=8)
    assert study.best_value == 2
    assert len({trial.value for trial in study.trials}) == 8


def two_studies():
    storage = optuna.storages.InMemoryStorage()
    name = optuna.create_study(storage=storage).study_name
    samplers = [PalmSampler(seed=0, n_startup_trials=4, time_limit=60) for _ in range(2)]
    studies = [optuna.load_study(study_name=name, storage=storage, sampler=s) for s in samplers]
    studies[0].optimize(lambda trial: bowl(trial) + trial.suggest_float("y" * 1200, 0, 1), 4)
    return studies


def test_two_samplers_on_one_storage_see_each_others_proposals():
    """Neither trial has asked for its second parameter, whose name takes two attributes."""
    trials = [study.ask() for study in two_studies()]
    first, second = (list(trial.relative_params.values()) for trial in trials)
    assert math.dist(first, second) >= 1e-3


def test_a_point_that_another_process_takes_meanwhile_is_given_up(monkeypatch):
    ours, theirs = two_studies()
    trial, rival, propose, taken = ours.ask(), theirs.ask(), ours.sampler._propose, []

    def overtaken(*arguments):
        proposal = propose(*arguments)
        if not taken:
            taken.extend(rival.relative_params.values())
        return proposal

    monkeypatch.setattr("palm.integrations.optuna._TURN", contextlib.nullcontext())
    monkeypatch.setattr(ours.sampler, "_propose", overtaken)
    assert math.dist(list(trial.relative_params.values()), taken) >= 1e-3


def test_two_objectives_under_a_constraint():
    """The front has `y = 0` and `0.2 <= x <= 0.8`, of which the constraint leaves `x <= 0.6`."""

    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in "xy")
        return (x - 0.2) ** 2 + y, -((x - 0.8) ** 2) - y

    def constraints(trial):
        return [trial.params["x"] - 0.6]

    sampler = PalmSampler(seed=0, n_startup_trials=8, constraints_func=constraints)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(objective, n_trials=12)
    x, y = np.array([list(trial.params.values()) for trial in study.trials[8:]]).T
    assert y.max() < 0.05
    assert x.max() < 0.62
    assert np.ptp(x) > 0.2
    assert sampler.last_result.success
    assert all(trial.params["x"] <= 0.6 for trial in study.best_trials)


@pytest.mark.parametrize("count", [3, 5])
def test_more_objectives_of_which_one_is_constant(count):
    def objective(trial):
        return [7.0, *(bowl(trial) * (1 + own) for own in range(count - 1))]

    sampler = PalmSampler(seed=0, n_startup_trials=5)
    study = optuna.create_study(directions=["minimize"] * count, sampler=sampler)
    study.optimize(objective, n_trials=8)
    assert study.best_trials[0].params["x"] == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(
    ("excess", "within"),
    [
        (lambda x: x + 1, 0.02),
        (lambda x: float(x > -1), 0.5),
        (lambda x: math.inf if x > -1 else -1e300, 0.5),
    ],
)
def test_a_constraint_that_no_first_trial_meets(excess, within):
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("cost", excess(trial.params["x"]))
        return value

    study = study_of(startup=3)
    for x in (0.5, 1.5, 2.5):
        study.enqueue_trial({"x": x})
    study.optimize(objective, n_trials=10)
    assert -1 - within <= study.best_params["x"] <= -1


@pytest.mark.parametrize("returned", [[math.nan], 1.0, None, ["low"]])
def test_what_is_no_list_of_constraints(returned):
    with pytest.raises(palm.InputError, match="constraints_func"):
        study_of(constraints_func=lambda trial: returned).optimize(bowl, n_trials=1)


def test_importing_palm_loads_neither_library():
    code = "import sys, palm.integrations; assert not {'optuna', 'torch'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
