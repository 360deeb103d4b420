"""Progress: bars in a terminal or a notebook, and timestamped lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_LINES = 10.0


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class Progress:
    """Shows nothing. Its subclasses show each named step."""

    def update(self, step: str, done: float, total: float | None) -> None:
        """Say how far `step` has come."""

    def finish(self, step: str) -> None:
        """Say that `step` is over."""

    def say(self, message: str, link: str = "") -> None:
        """Show a line of its own."""


class _Lines(Progress):
    def __init__(self) -> None:
        self._shown: dict[str, float] = {}
        self._started: dict[str, float] = {}

    def update(self, step: str, done: float, total: float | None) -> None:
        now = time.monotonic()
        started = self._started.setdefault(step, now)
        if step not in self._shown:
            self.say(step)
        elif now - self._shown[step] < _SECONDS_BETWEEN_LINES:
            return
        elif total and done:
            left = (now - started) * (total - done) / done
            self.say(f"{step}: {done:,.0f} of {total:,.0f}, about {left:,.0f} s left")
        else:
            self.say(f"{step}: {done:,.0f} done")
        self._shown[step] = now

    def finish(self, step: str) -> None:
        self._started.pop(step, None)

    def say(self, message: str, link: str = "") -> None:
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message} {link}"
        print(line.rstrip(), file=sys.stderr, flush=True)


class _Bars(Progress):
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.bars = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._tasks: dict[str, Any] = {}

    def update(self, step: str, done: float, total: float | None) -> None:
        if step not in self._tasks:
            self._tasks[step] = self.bars.add_task(step, total=total)
        self.bars.update(self._tasks[step], completed=done, total=total)

    def finish(self, step: str) -> None:
        if step in self._tasks:
            self.bars.remove_task(self._tasks.pop(step))

    def say(self, message: str, link: str = "") -> None:
        from rich.text import Text

        self.bars.console.print(Text.assemble(message, " ", (link, f"link {link}" if link else "")))


@contextmanager
def open_progress(wanted: bool | None) -> Iterator[Progress]:
    """With None, progress shows only where someone is watching."""
    watched = in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
    if wanted is False or not (wanted or watched):
        yield Progress()
    elif watched:
        bars = _Bars()
        with bars.bars:
            yield bars
    else:
        yield _Lines()
