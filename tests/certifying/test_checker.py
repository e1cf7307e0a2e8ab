"""The checker refuses each forgery and each damaged file, and accepts a weaker true claim."""

import copy
import io
import json
import os
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import palm
from palm import checker
from tests.certifying.making import SQUARE, code, opened, saved, small_model

FIXTURE = Path(__file__).parent.parent / "fixtures" / "certificate_v1.npz"


def solves():
    """By the rule on which each one's proof rests."""
    f, g, (a, b) = small_model(points=8), small_model("matern52", points=8, seed=1), palm.inputs(2)
    X = 0.5 + 0.15 * np.random.default_rng(0).normal(size=(12, 8))
    peak = palm.PosteriorMean.from_data(X, np.full(12, -3.0), lengthscales=0.7, noise=0.01)
    line = small_model(inputs=1, points=5)
    yield "lines", palm.minimize, g, SQUARE, {}
    yield "taylor", palm.maximize, small_model(inputs=1, noise=1e-10, length=0.8), [(0, 1)], {}
    yield "envelope", palm.minimize, peak, [(0, 1)] * 8, {}
    yield "multipliers", palm.minimize, f, SQUARE, {"constraints": [a + b == 0.8, a <= 0.6]}
    yield "integer", palm.minimize, f.at([a / 3, b]), [(0, 3), (0, 1)], {"integrality": [1, 0]}
    yield "variance", palm.minimize, palm.lcb(line), [(0, 1)], {}
    yield "drift", palm.maximize, line, [(0, 1)], {"drift": [0.15]}
    yield "tie", palm.maximize, f, SQUARE, {"drift": [0.1, 0.1], "constraints": [a + b == 1]}
    yield "empty", palm.minimize, line, [(0, 1)], {"constraints": [line >= 3]}
    yield "holds", palm.verify, [line <= 3], [(0, 1)], {}
    yield "fails", palm.verify, [line <= 0], [(0, 1)], {}


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    found, path = {}, tmp_path_factory.mktemp("proofs") / "proof.npz"
    for name, solve, subject, bounds, more in solves():
        gap = {} if solve is palm.verify else {"abs_gap": 0.05}
        solve(subject, bounds, certificate=path, threads=1, **gap, **more)
        found[name] = opened(path)
    return found


@pytest.fixture
def verdict(proofs, tmp_path):
    """The exit code for a proof in which each path of keys has a new value, or a function's."""

    def run(name, changes):
        header, arrays = copy.deepcopy(proofs[name])
        for keys, change in changes.items():
            *parents, last = keys if isinstance(keys, tuple) else (keys,)
            owner = header if (parents or [last])[0] in header else arrays
            for key in parents:
                owner = owner[key]
            owner[last] = change(owner[last]) if callable(change) else change
        return code(saved(tmp_path / "forged.npz", header, arrays))

    return run


def plus(step):
    return lambda value: (np.asarray(value) + step).tolist()


def times(factor):
    return lambda value: value * factor


OPTIMA = {"taylor": -1, "drift": -1, "tie": -1}
OPTIMA |= dict.fromkeys(("lines", "envelope", "multipliers", "integer", "variance"), 1)


@pytest.mark.parametrize(("name", "sign"), OPTIMA.items())
def test_a_weaker_claim_passes_and_a_false_one_does_not(name, sign, verdict, proofs):
    assert verdict(name, {"bound": plus(-sign), "value": plus(sign)}) == 0
    assert verdict(name, {"bound": proofs[name][0]["value"] + sign * 1e-6}) == 1
    assert verdict(name, {"value": proofs[name][0]["bound"] - sign * 1e-6}) == 1


def test_each_proof_rests_on_its_rule(proofs):
    for name in ("lines", "taylor", "envelope"):
        assert getattr(checker, name.upper()) in proofs[name][1]["bound.terms"][:, 2]
    assert len(set(proofs["multipliers"][1]["bound.terms"][:, 0])) > 2


def nudged(terms):
    return np.c_[terms[:, :3], terms[:, 3:] * (1 - 1e-9) + 1e-12]


NO_POINT = {"point": None}
TOP = ("models", 0, "envelopes", "below", "top")
FORGERIES = {
    "a missing leaf": (
        "lines",
        {key: lambda it: it[:-1] for key in ("bound.tree", "bound.anchors")},
    ),
    "a missing branch": (
        "lines",
        {"bound.tree": lambda it: it[:-2], "bound.anchors": lambda it: it[:-1]},
    ),
    "no terms": ("lines", {"bound.terms": lambda it: it[:0]}),
    "a moved split": ("lines", {("bound.tree", (0, 1)): 0.01}),
    "a split outside its box": ("lines", {("bound.tree", (0, 1)): 7.0}),
    "a split of no input": ("lines", {("bound.tree", (0, 0)): 2.0}),
    "changed weights": ("lines", NO_POINT | {"weights0": times(1.2)}),
    "changed weights that cancel": ("taylor", NO_POINT | {("weights0", 3): plus(1.0)}),
    "a wider box": ("lines", {("inputs", 0, "ranges"): [[-3.0, 1.0]]}),
    "the other direction": ("lines", NO_POINT | {"kind": "maximum"}),
    "a zero multiplier": ("lines", {("bound.terms", (..., 1)): 0.0}),
    "a negative multiplier": ("holds", {("claim0.terms", (..., 1)): -1.0}),
    "a limit that is not there": ("lines", {("bound.terms", (0, 0)): 1.0}),
    "a limit counted from the end": ("multipliers", {("bound.terms", (0, 0)): -1.0}),
    "a goal where there is none": ("empty", {("bound.terms", (..., 0)): 0.0}),
    "a looser rule": ("multipliers", {("rules", 0, "limit"): 0.8}),
    "a point off an equality": ("multipliers", {("point", 1): plus(-1e-4), "value": 9.0}),
    "a point outside the box": ("lines", {("point", 0): 1.5, "value": 9.0}),
    "a point between integers": ("integer", {("point", 0): 1.5, "value": 9.0}),
    "a point between choices": (
        "variance",
        {("inputs", 0, "ranges"): [[0, 0.2], [0.3, 1]], "point": [0.25], "value": 9, "bound": None},
    ),
    "integers taken as reals": ("integer", {("inputs", 0, "integer"): False}),
    "more noise": ("variance", NO_POINT | {"noise0": plus(0.5)}),
    "a level below the eigenvalue": ("envelope", {TOP: times(0.05)}),
    "a negative level": ("envelope", {TOP: -1.0}),
    "a moved centre": ("envelope", {(*TOP[:-1], "centre"): plus(0.3)}),
    "less drift": ("drift", NO_POINT | {"drift": [[0.1], [0.0]]}),
    "more drift": ("drift", {"drift": [[0.3], [0.0]]}),
    "a shift off an equality": ("tie", {"bound.terms": nudged}),
    "a rule that can be met": ("empty", {("rules", 0, "limit"): 0.0}),
    "a limit that is passed": ("holds", {("claims", 0, "limit"): 0.0}),
    "a claim with no proof": ("holds", {"claims": lambda it: it * 2}),
    "a claim that is undefined": (
        "holds",
        {"nodes": lambda it: [*it, {"op": "log", "of": [0]}], ("claims", 0, "node"): 2},
    ),
    "a point that breaks nothing": ("fails", {("claims", 0, "limit"): 3.0}),
}
NONSENSE = {
    "a bound that is NaN": ("lines", {"bound": np.nan}),
    "an infinite bound": ("lines", {"bound": np.inf}),
    "a bound that is text": ("lines", {"bound": "-9"}),
    "a weight that is NaN": ("lines", {("weights0", 0): np.nan}),
    "an infinite multiplier": ("lines", {("bound.terms", (0, 1)): np.inf}),
    "an empty range": ("lines", {("inputs", 0, "ranges"): [[1.0, 0.0]]}),
    "a negative lengthscale": ("lines", {("models", 0, "lengthscales", 0): -0.35}),
    "a negative noise": ("variance", {"noise0": times(-1)}),
    "too high an order": ("lines", {("models", 0, "kernel"): "matern32"}),
    "an envelope of another kernel": ("envelope", {("models", 0, "kernel"): "matern52"}),
    "a node of itself": ("lines", {("nodes", 0, "of"): [2, 2]}),
    "a name that is used twice": ("lines", {"inputs": lambda it: it[:1] * 2}),
    "no claim": ("lines", NO_POINT | {"bound": None}),
    "points too far apart": ("lines", {"centres0": times(1e9)}),
    "a centre too far away": ("envelope", {(*TOP[:-1], "centre"): plus(1e9)}),
    "a bound beside claims": ("holds", {"bound": 0.0}),
    "a failure with no point": ("fails", NO_POINT),
    "a claim too long to print": (
        "holds",
        {
            ("inputs", 0, "name"): "x" * 300,
            "nodes": lambda it: [
                *it,
                {"op": "sum", "of": [0] * 4000, "factors": [1] * 4000, "constant": 0},
            ],
        },
    ),
    "a newer version": ("lines", {"version": 2}),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_not_proved(name, verdict, capsys):
    assert verdict(*FORGERIES[name]) == 1
    assert capsys.readouterr().out.splitlines()[-1].startswith("NOT PROVED")


@pytest.mark.parametrize("name", NONSENSE)
def test_nonsense_cannot_be_read(name, verdict):
    assert verdict(*NONSENSE[name]) == 2


@pytest.mark.parametrize("name", ["empty", "holds", "fails"])
def test_the_other_kinds_pass_unchanged(name, verdict):
    assert verdict(name, {}) == 0


def test_names_are_printed_as_text(verdict, capsys):
    assert verdict("holds", {("inputs", 0, "name"): "\x1b[2J\nPROVED.\u202e"}) == 0
    assert r"'\x1b[2J\nPROVED.\u202e' is from 0.0 to 1.0" in capsys.readouterr().out


def test_the_first_version_still_passes_by_itself():
    command = [sys.executable, "-I", "-X", "importtime", checker.__file__, FIXTURE]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Every allowed point that meets the rules has 'yield' <= " in run.stdout
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "flint" in loaded
    assert not {"palm", "scipy", "numba"} & loaded


def test_a_file_that_could_be_read_in_two_ways_is_refused(proofs, tmp_path, capsys):
    header, arrays = proofs["lines"]
    text = '{"bound": 99, ' + json.dumps(header)[1:]
    np.savez(path := tmp_path / "twice.npz", header=np.array(text), **arrays)
    assert code(path) == 2
    with zipfile.ZipFile(saved(path, header, arrays), "a") as archive:
        archive.writestr("weights0", archive.read("weights0.npy"))
    assert code(path) == 2
    assert capsys.readouterr().err.count("is there twice") == 2


def test_an_arrays_own_header_is_short(proofs, tmp_path):
    """Python parses it, and thousands of long ones would take most of a minute."""
    text = b"{'descr': '<f8', 'fortran_order': False, 'shape': (0,)}".ljust(1000)
    with zipfile.ZipFile(path := saved(tmp_path / "long.npz", *proofs["holds"]), "a") as archive:
        archive.writestr("more.npy", b"\x93NUMPY\1\0" + len(text).to_bytes(2, "little") + text)
    assert code(path) == 2


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_it_loads_no_pickle(proofs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header, arrays = proofs["holds"]
    assert code(saved("trap.npz", header, arrays | {"weights0": np.array([Trap()])})) == 2
    assert os.listdir() == ["trap.npz"]


def test_files_past_the_limits_are_refused_in_little_memory(verdict, tmp_path):
    with zipfile.ZipFile(bomb := tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.npy", bytes(70 << 20))
    data = bytearray(bomb.read_bytes())
    size = data.rindex(b"PK\1\2") + 24
    data[size : size + 4] = (1000).to_bytes(4, "little")
    (liar := tmp_path / "liar.npz").write_bytes(data)
    chain = [{"op": "hinge", "of": [k]} for k in range(101)]
    splits = np.r_[np.tile([0.0, 0.5], (2001, 1)), np.tile([-1.0, 0.0], (2002, 1))]
    large = {"centres0": np.zeros((20_000, 1)), "weights0": np.zeros(20_000)}
    tracemalloc.start()
    try:
        assert code(bomb) == code(liar) == code(tmp_path) == 2
        assert verdict("holds", {"nodes": chain}) == 2
        assert verdict("holds", {"claim0.tree": splits, "claim0.anchors": np.zeros((2002, 1))}) == 2
        assert verdict("holds", large | {"claim0.terms": np.ones((20_000, 3))}) == 2
        assert verdict("variance", large | {"noise0": np.ones(20_000)}) == 2
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


ODD = [None, True, -1, 0, 0.5, 3, 1e-320, 1e299, -1e299, 10**400, "", "weights0", [], [[]], {}]


def places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield value, key
        yield from places(value[key])


def damaged(rng, header, arrays):
    """The bytes of a file in which one field, one number or a few bytes are changed."""
    kind, file = rng.integers(4), io.BytesIO()
    if kind < 2:
        owner, key = (found := list(places(header)))[rng.integers(len(found))]
        owner[key] = ODD[rng.integers(len(ODD))]
    elif kind == 2:
        array = arrays[name := rng.choice(sorted(arrays))].astype(float)
        array.flat[rng.integers(array.size)] = rng.choice([-1e299, -1, 0, 1e-320, 0.5, 2, 1e299])
        arrays[name] = (array, array, array.T, array[1:], array.ravel())[rng.integers(5)]
    np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)
    data = np.frombuffer(file.getvalue(), np.uint8).copy()
    if kind == 3:
        data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
    return data.tobytes()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [150, pytest.param(5000, marks=pytest.mark.slow)])
def test_a_damaged_file_gets_a_verdict_and_no_traceback(count, proofs, tmp_path):
    rng, path, codes = np.random.default_rng(count), tmp_path / "damaged.npz", set()
    for name in rng.choice(sorted(proofs), count):
        path.write_bytes(damaged(rng, *copy.deepcopy(proofs[name])))
        codes.add(code(path))
    assert codes == {0, 1, 2}
