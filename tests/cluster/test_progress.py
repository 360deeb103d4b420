"""What a run shows in a log and in a terminal."""

import os
import pty
import re
import subprocess
import sys
import time
from contextlib import suppress

from iggl_dask.engine.progress import open_progress


def test_a_log_reports_only_long_steps_and_their_own_pace(monkeypatch, capsys):
    with open_progress(True) as progress:
        # 500 replicates come from a checkpoint at once, and then 10 take a second.
        for second in range(26):
            monkeypatch.setattr(time, "monotonic", lambda now=second: now)
            progress.update("Study", 500 + 10 * second if second else 0, 1000)
            progress.update("Round", 0, 1)
            progress.finish("Round")
    lines = capsys.readouterr().err.splitlines()
    assert [re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (.*)", line)[1] for line in lines] == [
        "Study",
        "Round",
        "Study: 600 of 1,000",
        "Study: 700 of 1,000, about 30 s left",
    ]


def test_a_terminal_gets_bars(csv, tmp_path):
    ours, theirs = pty.openpty()
    flags = "--lam=0.1", "--replicates=10", f"--out={tmp_path / 'out'}"
    command = "-m", "iggl_dask", "bootstrap", csv, *flags
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([sys.executable, *command], stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0
    assert re.search(r"Fitting replicates.*━.*\d+%", shown.decode())
