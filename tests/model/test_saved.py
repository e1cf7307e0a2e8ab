import errno
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import palm
from palm._algebra.categories import coded
from palm._base.archive import read_archive, write_archive
from palm._model.components import Uncertainty
from palm._model.curves import Sinusoid, Warp
from palm._model.encoding import Encoding, Feature, LogOutcome
from palm._model.mean import assemble, record_of
from palm._model.quality import Quality

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model_v1.npz"
FIXTURE_2 = FIXTURE.with_name("model_v2.npz")
FIXTURE_3 = FIXTURE.with_name("model_v3.npz")


def full_model():
    """A model with every optional part, as the fixture holds it."""
    return assemble(
        [[0.0, 0.0], [0.5, 1.0], [1.0, 0.25]],
        [1.0, -2.0, 0.5],
        [
            palm.Component("matern52", [0.5, 2.0], 1.5),
            palm.Component("rational_quadratic", [np.inf, 0.75], 0.25, shape=2.0),
        ],
        offset=3.0,
        slope=[0.5, -1.0],
        origin=[1e6, 0.0],
        feature_names=["temp °C", "[red]\0"],
        domain=[[1e6 - 1, 0.0], [1e6 + 2, 1.0]],
        uncertainty=Uncertainty(
            np.array([0.1, 0.2, 0.3]), 0.125, np.eye(3)[:, :2], np.eye(3) / 2, np.ones((3, 3)) / 4
        ),
        y=[4.0, 2.0, 3.5],
        target_name="yield",
        quality=Quality(0.75, 0.5, 5, 3),
    )


def encoded_model():
    """A model with every part that version 2 adds, as its fixture holds it."""
    features = (Feature(0, log=True, shift=1.0), Feature(1, code=1.0), Feature(2))
    encoding = Encoding(3, features, np.array([[1.0, 0.0], [0.5, 1.0], [0.0, 0.25]]))
    return assemble(
        [[0.0, 0.25], [1.5, 1.5]],
        [1.0, -0.5],
        [palm.Component("rbf", [1.0, 2.0])],
        curvature=[[0.25, 0.0], [0.125, -0.5]],
        uncertainty=Uncertainty(np.array([0.1, 0.2]), 0.125),
        encoding=encoding,
        log_outcome=LogOutcome(0.5, mean=True),
        coded=[coded(1, ["water", "oil"])],
        integers=[False, False, True],
        points=[[0.0, 0.0, 1.0], [1.75, 1.0, 2.0]],
        feature_names=["dose", "solvent", "stages"],
    )


def curved_members():
    """An ensemble's members with every curve that version 3 adds, as its fixture holds them."""
    curves = [Warp(1.0, 2.0, 0.5, 2.0, 0.0), Sinusoid(0.5, 1.0, -0.25)]
    return [
        assemble(
            [[0.25], [0.5]],
            [1.0, -0.5],
            [palm.Component("rbf", 1.0)],
            uncertainty=Uncertainty(np.array([0.1, 0.2]), 0.125),
            encoding=Encoding(1, (Feature(0, curve=curve),)),
            points=[[1.25], [2.5]],
        )
        for curve in curves
    ]


def plain(value):
    """Nested parts as lists and dicts, which compare exactly."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return plain(vars(value)) if hasattr(value, "__dict__") else value


def parts(model):
    return plain(record_of(model).parts)


def members(fixture=FIXTURE):
    with np.load(fixture, allow_pickle=False) as file:
        return dict(file)


def plain_members():
    return {
        "X": np.array([[0.2, 0.4], [0.6, 0.8]]),
        "y": np.array([1.0, 2.0]),
        "alpha": np.array([1.0, -1.0]),
        "lengthscales": np.array([0.5, 0.25]),
        "variance": np.array(2.0),
        "noise": np.array(0.1),
        "kernel": np.array("matern12"),
        "lower": np.zeros(2),
        "upper": np.array([1.0, 3.0]),
    }


def write_folder(folder, **extra):
    np.save(folder / "X.npy", [[0.25, 0.5]])
    np.save(folder / "Y.npy", [[3.0]])
    parameters = {".kernel.variance": 2, ".kernel.lengthscales": [1, 2], ".likelihood.variance": 1}
    (folder / "params.json").write_text(json.dumps(parameters | extra))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


@pytest.mark.parametrize(
    "model",
    [
        full_model(),
        encoded_model(),
        palm.PosteriorMean([1.0], [2.0], lengthscales=1.0),
        palm.PosteriorMean.from_components([[1.0, 2.0]], [0.0], [], slope=[1.0, 2.0]),
        palm.PosteriorMean.from_data([0.0, 1.0], [1.0, 2.0], lengthscales=1.0, noise=0.0),
    ],
    ids=repr,
)
def test_every_part_survives_exactly(model, tmp_path):
    model.save(str(tmp_path / "no suffix"))
    assert os.listdir(tmp_path) == ["no suffix"]
    assert parts(palm.load(tmp_path / "no suffix")) == parts(model)


def test_version_1_still_loads():
    assert parts(palm.load(FIXTURE)) == parts(full_model())


def test_version_2_still_loads():
    model = palm.load(FIXTURE_2)
    assert parts(model) == parts(encoded_model())
    # From the formulas of docs/formats.md, at the coordinates (0.5, 1.5).
    own, cross = np.exp(-0.5 * (1.5**2 + 0.625**2)), np.exp(-0.5 * np.array([0.640625, 1.0]))
    mean = cross @ [1.0, -0.5] + 0.25 * 0.25 + 0.125 * 0.75 - 0.5 * 2.25
    variance = 1 - cross @ np.linalg.solve([[1.1, own], [own, 1.2]], cross)
    found = model.predict({"dose": 0.0, "solvent": "oil", "stages": 2})
    assert found == pytest.approx(np.exp(mean + variance / 2) - 0.5)


def test_version_3_still_loads():
    model = palm.load(FIXTURE_3)
    assert list(map(parts, model.members)) == list(map(parts, curved_members()))
    coordinates = np.array([[0.75], [1.0]])  # from the formulas of docs/formats.md
    means = np.exp(-0.5 * (coordinates - [0.25, 0.5]) ** 2) @ [1.0, -0.5]
    assert model.predict([1.5]) == pytest.approx(means.mean())


def test_a_model_is_written_in_the_oldest_version_that_holds_it(path):
    for model, version in [(full_model(), 1), (encoded_model(), 2), (curved_members()[0], 3)]:
        model.save(path)
        assert read_archive(path, "palm model", 3).version == version


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(palm.InputError, match="No space left"):
        full_model().save(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (b"old", [path.name])


def test_saving_keeps_links_and_permissions(path):
    path.touch(mode=0o600)
    link = path.with_name("link.npz")
    link.symlink_to(path)
    full_model().save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    assert palm.load(path).target_name == "yield"


def test_bad_paths(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for bad in [tmp_path / "absent" / "\x1b[2J", tmp_path / "pipe", tmp_path, "a\0", 3, None]:
        for action in (full_model().save, palm.load):
            with pytest.raises(palm.InputError) as caught:
                action(bad)
            assert str(caught.value).isprintable()


def test_formats_and_versions_are_told_apart(path):
    write_archive(path, "palm model", 4, {}, {})
    with pytest.raises(palm.InputError, match=r"version 4.*Upgrade"):
        palm.load(path)
    write_archive(path, "other", 1, {"note": [1]}, {"flags": [True]})
    with pytest.raises(palm.InputError, match="not a palm model"):
        palm.load(path)
    version, header, arrays = read_archive(path, "other", 3)
    assert (version, header, plain(arrays)) == (1, {"note": [1]}, {"flags": [True]})


def test_plain_arrays(path):
    np.savez_compressed(path, **plain_members() | {"X": np.asfortranarray(plain_members()["X"])})
    model = palm.load(path)
    assert model.predict([0.2, 0.4]) == pytest.approx(2 - 2 * np.exp(-np.hypot(0.8, 1.6)))
    assert plain(record_of(model).domain) == [[0, 0], [1, 3]]
    assert (plain(record_of(model).uncertainty.noise), plain(model.y)) == ([0.1, 0.1], [1, 2])


def test_three_files(tmp_path):
    write_folder(tmp_path)
    model = palm.load(tmp_path)
    assert model.predict([1.25, 2.5]) == pytest.approx(2 * np.exp(-1.0))
    assert palm.std(model).predict([0.25, 0.5]) == pytest.approx(np.sqrt(2 - 4 / 3))
    assert plain(record_of(model).domain) == [[0, 0], [1, 1]]
    write_folder(tmp_path, **{".mean_function.c": 1.0})
    with pytest.raises(palm.InputError, match="mean_function"):
        palm.load(tmp_path)


def test_the_papers_example_and_a_reference_model(shared):
    example = palm.load(shared / "data" / "reference_example")
    assert example.predict([0.44570, 0.45680, 0.67620]) == pytest.approx(-1.660719, abs=1e-6)
    model = palm.load(shared / "instances" / "autoam_matern52.npz")
    fitted = model.y - record_of(model).uncertainty.noise * model.alpha
    np.testing.assert_allclose(model.predict(model.X), fitted, atol=1e-6)


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (self.marker,)


def test_a_pickle_is_never_run(path):
    marker = path.with_name("ran")
    np.savez(path, **members() | {"alpha": np.array([Trap(str(marker))])})
    with pytest.raises(palm.InputError, match="never unpickles"):
        palm.load(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    ("shape", "dtype"), [((10**12,), "<f8"), ((10**12,), "<U0"), ((-1,), "<f8")]
)
def test_a_shape_is_not_believed(path, shape, dtype):
    with zipfile.ZipFile(path, "w") as archive, archive.open("X.npy", "w") as member:
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(palm.InputError, match="Cannot read"):
        palm.load(path)


def test_a_file_that_unpacks_too_far_is_refused(path):
    np.savez_compressed(path, X=np.zeros(40 << 20, dtype=np.uint8))
    with pytest.raises(palm.InputError, match="implausible size"):
        palm.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"alpha": np.ones(2)}, "alpha"),
        ({"domain": np.array([[1.0, 1.0], [0.0, 0.0]])}, "domain"),
        ({"noise": -np.ones(3)}, "noise"),
        ({"trend_mixing": np.ones((3, 2))}, "trend_mixing"),
        ({"lengthscales": np.ones((1, 2))}, "lengthscales"),
        ({"header": np.array("{")}, "damaged JSON"),
    ],
)
def test_inconsistent_parts_are_named(path, change, message):
    np.savez(path, **members() | change)
    with pytest.raises(palm.InputError, match=message):
        palm.load(path)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def load_or_none(path):
    try:
        return palm.load(path)
    except palm.PalmError:
        return None


def assert_usable_or_refused(path):
    if (model := load_or_none(path)) is not None:
        with np.errstate(all="ignore"):
            assert model.predict(model.X).shape == model.alpha.shape


@given(
    st.lists(
        st.tuples(st.integers(0, 1 << 16), st.binary(max_size=4), st.integers(0, 4)), max_size=4
    )
)
def test_damaged_bytes_give_an_error_or_the_same_predictions(scratch, edits):
    content = bytearray(FIXTURE.read_bytes())
    for place, new, removed in edits:
        start = place % len(content)
        content[start : start + removed] = new
    (scratch / "bytes.npz").write_bytes(content)
    model = load_or_none(scratch / "bytes.npz")
    assert model is None or plain(vars(model)) == plain(vars(full_model()))


def test_every_damaged_byte_of_the_directory_is_noticed(path):
    """The directory has no checksum, so damage there could make an optional array vanish."""
    content, expected = FIXTURE.read_bytes(), plain(vars(full_model()))
    for place in range(content.index(b"PK\x01\x02"), len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x41]) + content[place + 1 :])
        model = load_or_none(path)
        assert model is None or plain(vars(model)) == expected, place


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["rbf", "", 10**400]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kernel", "variance", "shape", "rows"]), inner)
    ),
    max_leaves=6,
)
ARRAYS = st.builds(
    np.full,
    st.lists(st.integers(0, 3), max_size=3),
    st.floats() | st.sampled_from([1, True, "rbf", "1", b"\xff", 1j, np.float16(2)]),
)


@given(st.data())
def test_any_header_gives_a_model_or_an_error(scratch, data):
    header = json.loads(members()["header"].item())
    part = data.draw(st.sampled_from([header, header["quality"], *header["components"]]))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(JSON)
    np.savez(scratch / "header.npz", **members() | {"header": json.dumps(header)})
    assert_usable_or_refused(scratch / "header.npz")


@given(st.data())
def test_any_header_of_version_2_gives_a_model_or_an_error(scratch, data):
    header = json.loads(members(FIXTURE_2)["header"].item())
    entries = [header, header["log_outcome"], *header["features"], *header["categories"]]
    part = data.draw(st.sampled_from(entries))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(JSON)
    np.savez(scratch / "header.npz", **members(FIXTURE_2) | {"header": json.dumps(header)})
    assert_usable_or_refused(scratch / "header.npz")


@given(st.data())
def test_any_header_of_version_3_gives_a_model_or_an_error(scratch, data):
    header = json.loads(members(FIXTURE_3)["header"].item())
    features = [member["features"][0] for member in header["members"]]
    part = data.draw(st.sampled_from([header, *features, *(it["curve"] for it in features)]))
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(JSON)
    np.savez(scratch / "header.npz", **members(FIXTURE_3) | {"header": json.dumps(header)})
    if (model := load_or_none(scratch / "header.npz")) is not None:
        assert np.isfinite(model.predict([1.5]))


@pytest.mark.parametrize("original", [members, lambda: members(FIXTURE_2), plain_members])
@given(data=st.data())
def test_any_arrays_give_a_model_or_an_error(scratch, original, data):
    arrays = original()
    arrays |= data.draw(
        st.dictionaries(st.sampled_from(sorted(arrays)), st.none() | ARRAYS, max_size=2)
    )
    np.savez(scratch / "arrays.npz", **{k: v for k, v in arrays.items() if v is not None})
    assert_usable_or_refused(scratch / "arrays.npz")


@given(
    st.dictionaries(st.sampled_from([".kernel.variance", ".kernel.lengthscales"]), JSON),
    st.dictionaries(st.sampled_from(["X.npy", "Y.npy"]), ARRAYS, max_size=1),
)
def test_any_folder_gives_a_model_or_an_error(scratch, parameters, arrays):
    write_folder(scratch, **parameters)
    for name, array in arrays.items():
        np.save(scratch / name, array)
    assert_usable_or_refused(scratch)
