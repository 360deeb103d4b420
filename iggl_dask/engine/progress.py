"""Progress: bars in a terminal or a notebook, and timestamped lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_LINES = 10.0  # shows life, and keeps a day's log readable


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class Progress:
    """Shows nothing. Its subclasses show each named step."""

    @property
    def is_shown(self) -> bool:
        return type(self) is not Progress

    def update(self, step: str, done: float, total: float | None) -> None:
        """Say how far `step` has come."""

    def finish(self, step: str) -> None:
        """Say that `step` is over."""

    def say(self, message: str, link: str = "") -> None:
        """Show a line of its own."""


class _Lines(Progress):
    """Names each step once, and then reports only on those that last."""

    def __init__(self) -> None:
        self._named: set[str] = set()
        self._last_line, self._began = time.monotonic(), dict[str, float]()
        self._quiet_since: dict[str, float] = {}
        self._first_report: dict[str, tuple[float, float]] = {}

    def update(self, step: str, done: float, total: float | None) -> None:
        now = time.monotonic()
        self._began.setdefault(step, now)
        if step not in self._named:
            self._named.add(step)
            self.say(step)
        if now - self._quiet_since.setdefault(step, now) < _SECONDS_BETWEEN_LINES:
            return
        self._quiet_since[step] = now
        line = f"{step}: {done:,.0f} " + (f"of {total:,.0f}" if total else "done")
        # The pace counts from the first report, because work that is resumed takes no time.
        then, done_then = self._first_report.setdefault(step, (now, done))
        if total and done_then < done < total:
            line += f", about {(now - then) * (total - done) / (done - done_then):,.0f} s left"
        self.say(line)

    def finish(self, step: str) -> None:
        self._began.pop(step, None)
        self._quiet_since.pop(step, None)
        self._first_report.pop(step, None)

    def say(self, message: str, link: str = "") -> None:
        self._last_line = time.monotonic()
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message} {link}"
        print(line.rstrip(), file=sys.stderr, flush=True)

    def show_life(self, stop: threading.Event) -> None:
        """Break the silence of a step that cannot report, such as a solve on another machine."""
        while not stop.wait(_SECONDS_BETWEEN_LINES / 2):
            now = time.monotonic()
            for step, began in list(self._began.items())[-1:]:
                if now - self._last_line > 2 * _SECONDS_BETWEEN_LINES:
                    self.say(f"{step}: still at work, after {now - began:,.0f} s")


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
            speed_estimate_period=300,  # a round of replicates can outlast the default, 30 s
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
        lines, stop = _Lines(), threading.Event()
        threading.Thread(target=lines.show_life, args=[stop], daemon=True).start()
        try:
            yield lines
        finally:
            stop.set()
