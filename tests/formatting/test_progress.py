import io
import sys
import time
import types

import pytest

import jaxlife as jl
from jaxlife.formatting import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def until(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.01)
    monkeypatch.setenv("TERM", "xterm")


def test_a_short_wait_is_silent(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.waiting("fitting"):
        pass
    assert not terminal.getvalue()


@pytest.mark.parametrize(("stream", "show"), [(io.StringIO, None), (Terminal, False)])
def test_nothing_is_written_to_a_file_or_when_it_is_refused(impatient, monkeypatch, stream, show):
    monkeypatch.setattr(sys, "stderr", errors := stream())
    with progress.waiting("simulating", show=show), progress.waiting("fitting"):
        time.sleep(0.3)
    assert not errors.getvalue()


def test_a_terminal_is_told_of_a_fit_that_compiles(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())

    class Slow(jl.Distribution):
        rate: float

        def logsf(self, x):
            return -self.rate * x

    jl.mle(Slow, [1.0, 2.0])
    assert "jaxlife is fitting Slow" in terminal.getvalue()


def test_a_notebook_gets_one_line_that_changes_and_is_cleared(impatient, monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=lambda *_, **__: handle))
    with progress.waiting("simulating", 1000) as report:
        with progress.step("compiling the study"):
            assert until(lambda: any("simulating: compiling the study" in text for text in shown))
        report(100)
        time.sleep(0.01)
        report(400)
        assert until(lambda: "400 of 1,000 replications" in shown[-1] and "left" in shown[-1])
    assert shown[-1] == ""
