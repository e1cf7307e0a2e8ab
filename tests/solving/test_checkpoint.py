"""Stopping a search and continuing it from a file."""

import errno
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import palm
from palm._base.archive import read_archive, write_archive
from palm._model.mean import rebuild, record_of
from palm._model.record import exact_uncertainty
from palm._search.frontier import Frontier
from palm._search.search import Search
from palm._solving import checkpoint as _checkpoint
from palm._solving import checkpoint_format as _checkpoint_format
from palm.backends import NodeBounds
from palm.backends.native import NativeSolver

pytestmark = pytest.mark.usefixtures("closed_forms_only")

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1.npz"


def rough(inputs, lengthscale, seed=0):
    random = np.random.default_rng(seed)
    X, alpha = random.random((60, inputs)), random.normal(size=60)
    return palm.PosteriorMean(X, alpha, lengthscales=lengthscale)


MODEL = rough(6, 0.25)  # a few thousand nodes
# Least in one of 2^30 corners, and above its offset there, where no eigenvalue can prove it.
ENDLESS = palm.PosteriorMean(rough(30, 1.0).X, np.ones(60), lengthscales=1.0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.npz"


@pytest.fixture(scope="module")
def reference(closed_forms_only):
    return palm.minimize(MODEL, abs_gap=1e-7)


def saved(path):
    archive = read_archive(path, "palm checkpoint", 1)
    return archive.header | archive.arrays


def assert_covers(path, model, best):
    """The file's promise, checked on a sample and at the true optimum."""
    state, random = saved(path), np.random.default_rng(1)
    near = np.clip(best + 0.05 * random.normal(size=(200, len(best))), *record_of(model).domain)
    points = np.vstack(
        [best, near, random.uniform(*record_of(model).domain, size=(200, len(best)))]
    )
    for point, value in zip(points, model.predict(points), strict=True):
        inside = ((state["lower"] <= point) & (point <= state["upper"])).all(axis=1)
        assert state["bounds"][inside].min(initial=state["floor"]) <= value
        assert state["proved"] <= value


def test_many_short_runs_make_one_proof(path, reference):
    runs = [palm.minimize(MODEL, checkpoint=path, node_limit=300)]
    while not runs[-1].success:
        assert (runs[-1].status, runs[-1].nodes) == ("node_limit", 300 * len(runs))
        assert_covers(path, MODEL, reference.x)
        runs.append(palm.minimize(MODEL, checkpoint=path, node_limit=300))
        assert runs[-2].bound <= runs[-1].bound <= reference.fun
        assert runs[-1].nodes < 2 * reference.nodes
    assert len(runs) > 3
    assert runs[-1].fun == pytest.approx(reference.fun, abs=1e-3)
    assert os.listdir(path.parent) == [path.name]


def test_a_finished_search_is_not_repeated(path):
    first = palm.maximize(MODEL, abs_gap=1e-3, checkpoint=path)
    for gap in (1e-3, 0.5, 1e-3):
        again = palm.maximize(MODEL, abs_gap=gap, checkpoint=str(path))
        assert (again.status, again.nodes, again.bound) == ("optimal", first.nodes, first.bound)


@pytest.mark.parametrize("node_limit", [None, 700])
@pytest.mark.parametrize("wide", [{"abs_gap": 2.0}, {"abs_gap": 0, "rel_gap": 0.5}])
def test_a_tighter_gap_searches_closed_boxes_again(path, reference, wide, node_limit):
    loose = palm.minimize(MODEL, checkpoint=path, node_limit=node_limit, **wide)
    paused = palm.minimize(MODEL, checkpoint=path, abs_gap=1e-6, node_limit=3)
    assert paused.status == "node_limit"
    assert loose.bound <= paused.bound <= reference.fun <= paused.fun + 1e-7 <= loose.fun + 2e-7
    assert_covers(path, MODEL, reference.x)
    tight = palm.minimize(MODEL, checkpoint=path, abs_gap=1e-6)
    assert tight.success
    assert tight.bound <= reference.fun <= tight.bound + 1e-6


def test_a_gap_below_rounding_does_not_restart_every_run(path):
    model = rough(2, 0.2)
    first = palm.minimize(model, abs_gap=0, checkpoint=path)
    again = palm.minimize(model, abs_gap=0, checkpoint=path)
    assert (again.status, again.nodes) == ("precision_limit", first.nodes)


def test_a_proof_of_infeasibility_is_kept(path):
    arguments = {"constraints": [MODEL <= -50], "checkpoint": path}
    first = palm.minimize(MODEL, **arguments)
    again = palm.minimize(MODEL, **arguments)
    assert (again.status, again.x, again.nodes) == ("infeasible", None, first.nodes)


def test_the_method_may_change_between_runs(path, backend):
    model = rough(2, 0.15)
    palm.minimize(model, checkpoint=path, node_limit=5, options=palm.Options(partition=9))
    result = palm.minimize(model, checkpoint=path, backend=backend, threads=1)
    exact = palm.minimize(model)
    assert result.success
    assert max(result.bound, exact.bound) <= min(result.fun, exact.fun)


def test_more_boxes_than_the_new_memory_limit(path, reference):
    palm.minimize(MODEL, checkpoint=path, node_limit=600)
    boxes, options = len(saved(path)["bounds"]), palm.Options(memory_limit=0.002)
    assert boxes > Frontier(6, options.memory_limit).capacity
    palm.minimize(MODEL, checkpoint=path, options=options, node_limit=600)
    assert len(saved(path)["bounds"]) <= boxes
    assert_covers(path, MODEL, reference.x)
    result = palm.minimize(MODEL, checkpoint=path, options=options)
    assert result.success
    assert result.bound <= reference.fun


@pytest.mark.parametrize("call", [1, 2, 5])
@pytest.mark.parametrize("method", ["add", "take", "give_back", "release"])
@pytest.mark.parametrize("resumed", [False, True])
def test_ctrl_c_at_any_step(path, reference, monkeypatch, resumed, method, call):
    if resumed:
        palm.minimize(MODEL, checkpoint=path, node_limit=20)
    original, calls = getattr(Frontier, method), iter(range(1, 1000))

    def interrupting(*arguments):
        if next(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Frontier, method, interrupting)
        stopped = palm.minimize(MODEL, checkpoint=path)
    assert stopped.status == "interrupted"
    assert stopped.bound <= reference.fun
    result = palm.minimize(MODEL, checkpoint=path)
    assert result.success
    assert result.bound <= reference.fun


def test_a_failing_backend_loses_nothing(path, reference):
    class Failing(NativeSolver):
        def bound(self, batch):
            return NodeBounds(np.zeros(0)) if len(batch) > 100 else super().bound(batch)

    with pytest.raises(palm.BackendError):
        palm.minimize(MODEL, backend=Failing(), checkpoint=path)
    assert saved(path)["nodes"] > 100
    assert_covers(path, MODEL, reference.x)


def test_it_is_saved_while_the_search_runs(path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_FIRST_INTERVAL", 0.0)
    monkeypatch.setattr(_checkpoint, "_SEARCH_PER_SAVE", 0.0)
    seen = []
    palm.minimize(
        MODEL, checkpoint=path, callback=lambda now: seen.append((saved(path)["nodes"], now.nodes))
    )
    on_disk, searched = zip(*seen, strict=True)
    assert on_disk == (0, *searched[:-1])


# Files and paths that cannot be used


@pytest.mark.parametrize("name", ["absent/search.npz", ".", "", 3, True])
def test_a_bad_path_fails_before_the_search(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Search, "start", pytest.fail)
    with pytest.raises(palm.InputError, match="path"):
        palm.minimize(MODEL, checkpoint=name)
    assert not os.listdir()


def test_a_full_disk_keeps_the_last_file_and_the_answer(path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_FIRST_INTERVAL", 0.0)
    monkeypatch.setattr(_checkpoint, "_SEARCH_PER_SAVE", 0.0)
    good = []

    def no_room(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_disk(now):
        if now.nodes > 100 and not good:
            good.append(path.read_bytes())
            monkeypatch.setattr(os, "fsync", no_room)

    with pytest.warns(palm.PalmWarning, match="No space left") as warned:
        assert palm.minimize(MODEL, checkpoint=path, callback=fill_disk).success
    assert len(warned) == 1
    assert [path.read_bytes()] == good
    assert os.listdir(path.parent) == [path.name]


def test_a_saved_model_is_not_overwritten(path):
    MODEL.save(path)
    before = path.read_bytes()
    with pytest.raises(palm.InputError, match="not a palm checkpoint"):
        palm.minimize(MODEL, checkpoint=path)
    assert path.read_bytes() == before


# Which problem a file belongs to


def everything(**changes):
    """A problem with every kind of part, from numbers that are exact on any machine."""
    numbers = {"weight": 1.0, "kernel": "rbf", "length": 0.375, "noise": 0.125, "kappa": 0.5}
    numbers |= {"best": -1.0, "price": 0.25, "limit": 2.0, "row": 4.5}
    given = numbers | {name: changes.pop(name) for name in numbers if name in changes}
    index = np.arange(24)
    X = np.column_stack([index * 7 % 16 / 16, index * 5 % 13 / 16, index % 4, index % 3])
    gain = palm.PosteriorMean(
        X,
        given["weight"] * (index * 11 % 9 - 4) / 4,
        kernel=given["kernel"],
        lengthscales=[0.25, given["length"], 2, 2],
    )
    gain = rebuild(gain, uncertainty=exact_uncertainty(given["noise"], 24))
    waste = palm.PosteriorMean(X, index % 5 / 4 - 0.5, kernel="matern52", lengthscales=1, offset=1)
    return {
        "model": palm.lcb(gain, given["kappa"])
        - palm.expected_improvement(gain, given["best"])
        + palm.hinge(waste - 1)
        + palm.linear([0, 0, given["price"], 0]),
        "bounds": [(0, 1), (0, 1), (0, 3), palm.Choice([0, 0.5, 2])],
        "integrality": [0, 0, 1, 0],
        "constraints": [waste <= given["limit"], LinearConstraint([1, 1, 1, 1], 0.5, given["row"])],
    } | changes


def test_version_1_still_continues(path):
    """The file is `minimize(**everything(), node_limit=40)`. Never write it again."""
    shutil.copyfile(FIXTURE, path)
    paused = palm.minimize(**everything(), checkpoint=path, node_limit=0)
    assert (paused.nodes, paused.bound) == (40, saved(FIXTURE)["proved"])
    assert saved(path)["bounds"].size == saved(FIXTURE)["bounds"].size
    result, fresh = palm.minimize(**everything(), checkpoint=path), palm.minimize(**everything())
    assert result.success
    assert max(result.bound, fresh.bound) <= min(result.fun, fresh.fun)


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"weight": math.nextafter(1, 2)}, "objective"),
        ({"kernel": "matern32"}, "objective"),
        ({"length": 0.5}, "objective"),
        ({"noise": 0.25}, "objective"),
        ({"kappa": 1}, "objective"),
        ({"best": 0}, "objective"),
        ({"price": 0.5}, "objective"),
        ({"limit": 3}, "constraint set"),
        ({"row": 4}, "constraint set"),
        ({"constraints": []}, "constraint set"),
        ({"integrality": 0}, "box"),
        ({"bounds": [(0, 1), (0, 0.5), (0, 3), palm.Choice([0, 0.5, 2])]}, "box"),
        ({"bounds": [(0, 1), (0, 1), (0, 3), palm.Choice([0, 1, 2])]}, "box"),
        ({}, "direction"),
    ],
)
def test_another_problem_is_refused(path, changes, part):
    shutil.copyfile(FIXTURE, path)
    solve = palm.minimize if changes else palm.maximize
    with pytest.raises(palm.InputError, match=f"with a different {part}\\."):
        solve(**everything(**changes), checkpoint=path)
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_the_same_problem_written_another_way(path, tmp_path):
    other, limit = rough(6, 0.5, seed=1), palm.linear(np.ones(6)) <= 4
    arguments = {"checkpoint": path, "node_limit": 10}
    palm.minimize(MODEL + other, [(0, 1)] * 6, constraints=[limit, other <= 1], **arguments)
    MODEL.save(tmp_path / "model.npz")
    loaded, bounds = palm.load(tmp_path / "model.npz"), np.array([(-0.0, 1.0)] * 6)
    again = palm.minimize(other + loaded, bounds, constraints=(other <= 1, limit), **arguments)
    assert again.nodes == 20


def test_inputs_that_trade_names_are_another_problem(path):
    def cost(**prices):
        return palm.linear({"a": 0, "b": 0}) + palm.linear(prices)

    palm.minimize(cost(a=1, b=-1), [(0, 1)] * 2, checkpoint=path)
    with pytest.raises(palm.InputError, match="objective"):
        palm.minimize(cost(b=1, a=-1), [(0, 1)] * 2, checkpoint=path)


# Damage


@pytest.fixture
def stopped(path):
    """The result of a run that has left its file at `path`."""
    return palm.minimize(MODEL, checkpoint=path, node_limit=30)


def test_damaged_bytes_are_refused_or_harmless(path, stopped):
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(400):
        data, place, length = bytearray(whole), random.integers(len(whole)), random.integers(1, 40)
        match random.integers(4):
            case 0:
                data[place] ^= 1 << random.integers(8)
            case 1:
                del data[place:]
            case 2:
                data[place : place + length] = random.bytes(length)
            case 3:
                del data[place : place + length]
        path.write_bytes(data)
        try:
            result = palm.minimize(MODEL, checkpoint=path, node_limit=0)
        except palm.PalmError:
            assert path.read_bytes() == data
            refused += 1
        else:  # the damage was in a field that zip files do not use
            assert (result.nodes, result.bound) == (stopped.nodes, stopped.bound)
    assert refused > 300


def test_every_edited_field_is_refused(path, stopped):
    _, header, arrays = read_archive(path, "palm checkpoint", 1)
    edits = [
        (header | {key: odd}, arrays) for key in header for odd in (None, 7, "x", [], {"a": 1})
    ]
    edits += [({k: v for k, v in header.items() if k != key}, arrays) for key in header]
    for name, array in arrays.items():
        edits.append((header, {k: v for k, v in arrays.items() if k != name}))
        for odd in (np.ones_like(array), array * np.nan, array[None], np.array("x"), np.zeros(0)):
            edits.append((header, arrays | {name: odd}))
    for edit in edits:
        write_archive(path, "palm checkpoint", 1, *edit)
        before = path.read_bytes()
        with pytest.raises(palm.InputError, match="damaged"):
            palm.minimize(MODEL, checkpoint=path)
        assert path.read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        lambda state: replace(state, points=state.points + 5),
        lambda state: replace(state, points=state.points[:, 1:]),
        lambda state: replace(state, floor=np.zeros(2)),
        lambda state: replace(state, boxes=state.boxes._replace(axes=state.boxes.axes + 6)),
        lambda state: replace(state, boxes=state.boxes._replace(lower=state.boxes.lower - 1)),
        lambda state: replace(state, boxes=state.boxes._replace(bounds=state.boxes.bounds[1:])),
    ],
)
def test_nonsense_with_a_right_checksum_is_refused(path, monkeypatch, change):
    def write(path, state, identity):
        _checkpoint_format.write_snapshot(path, change(state), identity)

    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint, "write_snapshot", write)
        palm.minimize(MODEL, checkpoint=path, node_limit=30)
    with pytest.raises(palm.InputError, match="damaged"):
        palm.minimize(MODEL, checkpoint=path)


def test_a_later_version_asks_for_an_upgrade(path, stopped):
    write_archive(path, "palm checkpoint", 2, *read_archive(path, "palm checkpoint", 1)[1:])
    with pytest.raises(palm.InputError, match="Upgrade palm"):
        palm.minimize(MODEL, checkpoint=path)


# Real processes


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has neither signal")
def test_the_command_survives_kill_and_then_sigterm(path, tmp_path):
    ENDLESS.save(tmp_path / "model.npz")
    command = [sys.executable, "-m", "palm", "minimize", tmp_path / "model.npz", "--json"]
    command += ["--checkpoint", path, "--threads", "1", "--time-limit", "120"]

    def stop_after_a_save(signal_number, nodes):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            try:
                while process.poll() is None and not (
                    path.exists() and saved(path)["nodes"] > nodes
                ):
                    time.sleep(0.1)
            finally:
                process.send_signal(signal_number)
            return process.communicate()[0], process.returncode

    assert stop_after_a_save(signal.SIGKILL, 0) == (b"", -signal.SIGKILL)
    killed = saved(path)
    assert_covers(path, ENDLESS, killed["points"][0])

    output, status = stop_after_a_save(signal.SIGTERM, killed["nodes"])
    answer = json.loads(output)
    assert (status, answer["status"]) == (1, "interrupted")
    assert answer["nodes"] == saved(path)["nodes"] > killed["nodes"]
    assert killed["proved"] <= answer["bound"] == saved(path)["proved"]
    assert_covers(path, ENDLESS, np.array(answer["x"]))
