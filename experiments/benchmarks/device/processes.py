"""Measurements side by side, each in a process of its own, so that a crash or a hang costs only that one."""

import collections
import contextlib
import multiprocessing
import os
import signal
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

Record = dict[str, object]
_LONGEST_PAUSE = 90  # seconds for which one process may hold up the others
_parent: Connection | None = None


class Task(NamedTuple):
    """`measure` yields records, which are reported with the `labels`."""

    labels: Record
    measure: Callable[[], Iterator[Record]]


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Around what is timed. The processes of the other tasks are stopped meanwhile."""
    if _parent:
        _parent.send("pause")
        _parent.recv()
    try:
        yield
    finally:
        if _parent:
            _parent.send("resume")


def run_tasks(tasks: Iterable[Task], processes: int, deadline: float, log: Path) -> Iterator[Record]:
    """The records as they come. One of a task that did not finish has an `outcome` and its `reason`.

    Args:
        tasks: they start in this order.
        processes: how many run at once.
        deadline: by `time.monotonic`.
        log: the file for what the processes print.
    """
    context, waiting = multiprocessing.get_context("spawn"), collections.deque(tasks)
    running: dict[Connection, tuple[Task, multiprocessing.Process]] = {}
    timed: Connection | None = None
    limit = deadline

    def signal_others(number: int) -> None:
        for pipe, (_, process) in running.items():
            if pipe is not timed:
                os.kill(process.pid, number)

    try:
        while (waiting or running) and time.monotonic() < deadline:
            while waiting and len(running) < processes and not timed:
                task, (ours, theirs) = waiting.popleft(), context.Pipe()
                running[ours] = task, context.Process(target=_serve, args=(task, theirs, log))
                running[ours][1].start()
                theirs.close()
            ready = wait([timed] if timed else list(running), limit - time.monotonic())
            if not ready:
                if timed and limit < deadline:
                    running[timed][1].kill()
                    limit = deadline
                continue
            pipe, (task, process) = ready[0], running[ready[0]]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                message = "ended"
            if pipe is timed and message in ("resume", "ended"):
                signal_others(signal.SIGCONT)
                timed, limit = None, deadline
            if message == "pause":
                timed, limit = pipe, min(deadline, time.monotonic() + _LONGEST_PAUSE)
                signal_others(signal.SIGSTOP)
                pipe.send(None)
            elif message == "ended":
                process.join()
                del running[pipe]
                if process.exitcode:
                    yield task.labels | _unfinished("failed", f"the process ended with status {process.exitcode}")
            elif message != "resume":
                yield task.labels | message
    finally:
        for _, process in running.values():
            process.kill()
    for task in (*(task for task, _ in running.values()), *waiting):
        yield task.labels | _unfinished("out of time", "the time limit came first")


def _unfinished(outcome: str, reason: str) -> Record:
    return {"outcome": outcome, "reason": reason}


def _serve(task: Task, parent: Connection, log: Path) -> None:
    global _parent
    _parent = parent
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    warnings.simplefilter("ignore")  # fits that fail are counted instead
    try:
        for record in task.measure():
            parent.send({"outcome": "ok"} | record)
    except ModuleNotFoundError as error:
        parent.send(_unfinished("skipped", f"it needs {error.name}"))
    except Exception as error:
        print(task.labels, traceback.format_exc(), sep="\n", flush=True)
        parent.send(_unfinished("failed", f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"))
    os._exit(0)  # closing a GPU's runtime takes seconds
