"""An exception of the caller's reaches the caller, wherever it is raised."""

import functools
import signal

import pytest

import palm
from palm._base.errors import ignoring

SQUARE = [(0, 1), (0, 1)]
ALARM = TimeoutError("the caller's own")


def give_up(*_):
    raise ALARM.with_traceback(None)


def forgetful(number, frame):
    del number, frame
    give_up()


class Watchdog:
    def __call__(self, reason, number, frame):
        give_up()


@pytest.fixture
def interrupt():
    """A stand-in for any function, during which the caller's signal handler raises."""
    previous = signal.signal(signal.SIGTERM, give_up)
    yield lambda *_, **__: signal.raise_signal(signal.SIGTERM)
    signal.signal(signal.SIGTERM, previous)


def assert_arrives(function, *arguments, **keywords):
    with pytest.raises(TimeoutError) as caught:
        function(*arguments, **keywords)
    assert caught.value is ALARM


@pytest.mark.parametrize("handler", [give_up, forgetful, functools.partial(Watchdog(), "late")])
def test_a_handlers_exception_is_found_inside_another_librarys(interrupt, handler):
    def library():
        try:
            interrupt()
        except OSError:
            raise RuntimeError("wrapped") from None

    signal.signal(signal.SIGTERM, handler)
    assert_arrives(ignoring(RuntimeError)(library))


def test_one_that_the_caller_has_caught_is_not_raised_again(interrupt, tmp_path):
    try:
        interrupt()
    except TimeoutError:
        with pytest.raises(palm.InputError, match="Cannot read"):
            palm.load(tmp_path / "missing.npz")


def test_from_a_callback_or_a_backend(bumpy):
    class Impatient(palm.NodeSolver):
        bound = give_up

    for settings in ({"callback": give_up}, {"backend": Impatient()}):
        assert_arrives(palm.minimize, bumpy, SQUARE, **settings)
        assert_arrives(palm.pareto, [bumpy, palm.linear([1, 1])], maximize=True, **settings)


@pytest.mark.parametrize("during", ["os.fsync", "shutil.copymode"])
def test_while_a_checkpoint_is_saved(bumpy, interrupt, monkeypatch, tmp_path, during):
    monkeypatch.setattr(during, interrupt)
    assert_arrives(palm.minimize, bumpy, SQUARE, checkpoint=tmp_path / "search.npz")
    assert not list(tmp_path.iterdir())


def test_while_a_model_is_read(bumpy, interrupt, monkeypatch, tmp_path):
    bumpy.save(tmp_path / "model.npz")
    monkeypatch.setattr("zipfile.ZipFile.open", interrupt)
    assert_arrives(palm.load, tmp_path / "model.npz")


def test_while_an_external_solver_runs(bumpy, interrupt, monkeypatch):
    monkeypatch.setattr("palm.backends.highs.run_aside", interrupt)
    options = palm.Options(screening=False)
    assert_arrives(palm.minimize, bumpy, SQUARE, backend="highs", options=options, node_limit=9)
