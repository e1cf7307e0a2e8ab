"""What a terminal shows during a solve."""

import io
import sys

import palm
from palm._display.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_the_best_point_and_how_to_accept_it(monkeypatch):
    model = palm.PosteriorMean([[0, 2]], [1], lengthscales=1, feature_names=["[red]a", "\x1b[2Jb"])
    result = palm.maximize(model)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("TERM", "xterm")
    progress = Progress(None)
    progress.update(2.0, lambda: result)
    progress.close(result)
    shown = sys.stderr.getvalue()
    assert "[red]a = 0, b = 2" in shown
    assert "Ctrl-C accepts" in shown
