"""The progress bar of a simulation."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A function to call with the number of replications done. By default a bar shows only on a terminal."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (on_terminal if show is None else show):
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    count = progress.TextColumn("{task.completed:,} of {task.total:,} replications")
    columns = progress.SpinnerColumn(), progress.BarColumn(), count, progress.TimeRemainingColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=on_terminal) as bar:
        task = bar.add_task("", total=total)
        yield lambda done: bar.update(task, completed=done)
