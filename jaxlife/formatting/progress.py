"""Saying what a wait is for, on a terminal or in a notebook. Anywhere else nothing is written."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE = 1.5  # seconds before anything is shown
_REFRESH = 0.25

Display = Callable[[str, float | None], None]  # takes a line of text, and the share that is done if that is known


class Wait:
    """What a call is doing, and how far it has come."""

    def __init__(self, doing: str, total: int | None) -> None:
        self.activities, self.total, self.done = [doing], total, 0
        self._start = time.monotonic()
        self._first_report: tuple[float, int] | None = None  # the pace is taken from there, after the compilation

    def report(self, done: int) -> None:
        self.done, self._first_report = done, self._first_report or (time.monotonic(), done)

    def describe(self) -> tuple[str, float | None]:
        now, (task, *steps) = time.monotonic(), self.activities
        doing = f"jaxlife is {task}" + (f": {steps[-1]}" if steps else "")
        if self.total is None or self._first_report is None:
            return f"{doing} ({_duration(now - self._start)})", None
        text, (then, before) = f"{doing}, {self.done:,} of {self.total:,} replications", self._first_report
        if before < self.done < self.total:
            text += f" ({_duration((now - then) * (self.total - self.done) / (self.done - before))} left)"
        return text, self.done / self.total


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


_current: Wait | None = None  # one for all threads, since a call's own workers say what they do for it


@contextlib.contextmanager
def waiting(doing: str, total: int | None = None, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """A context, or a decorator, for work that may take long. Inside another, it names a step of that one.

    It gives a function to call with the number of replications done, out of `total`. With `show`, the line appears
    at once and wherever the errors go, or never.
    """
    global _current
    if _current is not None:
        with step(doing):
            yield lambda done: None
        return
    wait, finished = Wait(doing, total), threading.Event()
    display = _display(show)
    # The context tells a notebook to which cell the thread's output belongs.
    arguments = _watch, wait, display, finished, 0 if show else PATIENCE
    watcher = display and threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)
    try:
        _current = wait
        if watcher:
            watcher.start()
        yield wait.report
    finally:
        _current = None
        finished.set()
        if watcher and watcher.is_alive():
            watcher.join()


@contextlib.contextmanager
def step(doing: str) -> Iterator[None]:
    """Name what the present wait is for, if there is one."""
    activities = _current.activities if _current else []
    activities.append(doing)
    try:
        yield
    finally:
        activities.remove(doing)


def _display(show: bool | None) -> Any:
    if show is not None and not show:
        return None
    shell = sys.modules["IPython"].get_ipython() if hasattr(sys.modules.get("IPython"), "get_ipython") else None
    if getattr(shell, "kernel", None) is not None:
        return _in_notebook
    return _on_stderr if show or _is_terminal() else None


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


def _watch(wait: Wait, display: Any, finished: threading.Event, patience: float) -> None:
    if patience and finished.wait(patience):
        return
    with display() as show:
        show(*wait.describe())
        while not finished.wait(_REFRESH):
            show(*wait.describe())
        show(*wait.describe())


@contextlib.contextmanager
def _on_stderr() -> Iterator[Display]:
    from rich import progress
    from rich.console import Console

    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn(bar_width=16)
    options: Any = {"transient": _is_terminal(), "auto_refresh": False, "redirect_stdout": False}
    bar = progress.Progress(*columns, console=Console(stderr=True), **options)
    task = bar.add_task("", total=None)
    with bar:
        yield lambda text, share: bar.update(
            task, description=text, completed=share, total=None if share is None else 1, refresh=True
        )


@contextlib.contextmanager
def _in_notebook() -> Iterator[Display]:
    handle = sys.modules["IPython.display"].display({"text/plain": ""}, raw=True, display_id=True)
    shown = [""]

    def show(text: str, share: float | None = None) -> None:
        if text != shown[0]:
            shown[0] = text
            handle.update({"text/plain": text}, raw=True)

    try:
        yield show
    finally:
        show("")
