"""What a terminal shows during a solve."""

import io
import sys
import threading

import palm


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.has_offer = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "Ctrl-C accepts" in text:
            self.has_offer.set()
        return super().write(text)


def test_a_terminal_shows_the_best_point_while_the_search_is_busy(monkeypatch):
    names = ["[red]a", "\x1b[2Jb"]
    model = palm.PosteriorMean([[0, 2], [1, 2]], [1, -1], lengthscales=1, feature_names=names)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    palm.maximize(model, [(0, 1), (2, 2)], callback=lambda _: terminal.has_offer.wait(30))
    assert "Best so far: [red]a = 0, b = 2" in terminal.getvalue()
