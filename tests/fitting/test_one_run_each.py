"""A checkpoint belongs to one run, and is used by one at a time."""

import json
import shutil
import threading
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import iggl_dask as ig
from iggl_dask.data.files import Place
from iggl_dask.engine import lease
from iggl_dask.engine.checkpoint import remove_checkpoint
from tests.cluster.harness import Processes, wait_until
from tests.samples import latent

DATA, NAMES = latent(200, 4), list("0123")
WEIGHTS = np.array([[1, 9, 1, 1], [9, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1.0]])


def test_a_live_run_is_refused_and_a_killed_one_is_not(tmp_path):
    np.save(data := tmp_path / "x.npy", DATA)
    options = {"lam": 0.1, "checkpoint": (folder := tmp_path / "out.checkpoint")}
    with Processes(tmp_path) as started:
        run = started.iggl("bootstrap", data, "-o", "out", "--lam=0.1", "--replicates=1000000")
        wait_until(lambda: list(folder.glob("replicate-*")) or run.poll(), "a replicate")
        with pytest.raises(ig.InputError, match=f"Another run .* process {run.pid}"):
            ig.bootstrap(data, **options | {"lam": 0.3})
        with pytest.raises(ig.InputError, match="Another run"):
            remove_checkpoint(str(folder))
    assert list(folder.glob(".live-*"))
    assert ig.bootstrap(data, n_replicates=3, **options).n_replicates == 3
    assert not list(folder.glob(".live-*"))


def test_a_run_on_another_machine_is_known_by_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.2)
    monkeypatch.setattr(lease, "_this_process", lambda: {"host": "far", "system": None, "pid": 1})
    with lease.leased(Place.of(tmp_path)):
        with pytest.raises(ig.InputError, match="process 1 on far"):
            ig.fit(DATA, lam=0.1, checkpoint=tmp_path)
        (left,) = tmp_path.iterdir()
        content = left.read_bytes()
    left.write_bytes(content)
    assert ig.fit(DATA, lam=0.1, checkpoint=tmp_path).converged


def test_of_runs_that_start_together_at_most_one_goes_on(tmp_path):
    inside, start, done = [], threading.Barrier(4), threading.Barrier(4)

    def run():
        start.wait()
        try:
            with lease.leased(Place.of(tmp_path)):
                inside.append(1)
                done.wait()
        except lease.BusyError:
            done.wait()

    threads = [threading.Thread(target=run) for _ in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert len(inside) == 1


def test_a_record_of_another_run_is_refused(tmp_path):
    for lam in (0.1, 0.3):
        ig.bootstrap(DATA, lam=lam, n_replicates=2, checkpoint=tmp_path / str(lam))
    shutil.copy(tmp_path / "0.3/replicate-1.npz", tmp_path / "0.1")
    with pytest.raises(ig.StorageError, match=r"replicate-1\.npz was written by a run with other"):
        ig.bootstrap(DATA, lam=0.1, n_replicates=2, checkpoint=tmp_path / "0.1")


def square(t, y, by):
    return (t - y - by) ** 2 / 2


def slope(t, y, by):
    return t - y - by


def capturing(by):
    shift = np.array([by])
    return ig.CustomLoss(lambda t, y: square(t, y, shift[0]), lambda t, y: slope(t, y, shift[0]))


class Slope:
    def __init__(self, by):
        self.by = by

    def __call__(self, t, y):
        return slope(t, y, self.by)


@pytest.mark.parametrize(
    ("option", "make"),
    [
        ("loss", lambda k: ig.CustomLoss(partial(square, by=k), partial(slope, by=k))),
        ("loss", capturing),
        ("loss", lambda k: {...: ig.CustomLoss(lambda t, y: Slope(k)(t, y) ** 2 / 2, Slope(k))}),
        ("penalty_weights", lambda k: pd.DataFrame(WEIGHTS, *[np.roll(NAMES, k)] * 2)),
        ("penalty_weights", lambda k: da.from_array(WEIGHTS + k)),
        ("columns", lambda k: pd.Series([True] * 3 + [False], np.roll(NAMES, k))),
    ],
)
def test_what_a_setting_does_not_show_counts_too(tmp_path, option, make):
    fit = partial(ig.fit, DATA, lam=0.1, checkpoint=tmp_path)
    assert fit(**{option: make(0)}).n_edges == fit(**{option: make(0)}).n_edges
    with pytest.raises(ig.InputError, match=f"content of {option}"):
        fit(**{option: make(1)})


def test_an_option_that_the_checkpoint_predates_had_its_default(tmp_path):
    fixtures = Path(__file__).parents[1] / "fixtures"
    folder = shutil.copytree(fixtures / "checkpoint_v2", tmp_path / "c")
    assert "resample_by" not in json.loads((folder / "checkpoint.json").read_text())["identity"]
    options = {"factors": 1, "count_noise": 0.5, "checkpoint": folder, "resample_by": "batches"}
    with pytest.raises(ig.InputError, match="resample_by was 'auto'"):
        ig.bootstrap(np.load(fixtures / "counts_v1" / "data.npy"), **options)
