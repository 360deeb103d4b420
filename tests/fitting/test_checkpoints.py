import dataclasses
import errno
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fsspec.implementations.local import LocalFileSystem
from scipy import sparse

import iggl_dask as ig
from iggl_dask.engine.checkpoint import Checkpoint, remove_checkpoint
from iggl_dask.fitting import records
from iggl_dask.fitting.sequence import FitSequence
from iggl_dask.passes.sums import Sums
from tests.samples import UNCORRECTED, data_for

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1"
DATA = data_for("tukey", n=200)
CALLS = {
    "fit": lambda **k: ig.fit(DATA, n_edges=7, **k),
    "path": lambda **k: ig.fit_path(DATA, n_lams=8, **k).best,
    "study": lambda **k: ig.bootstrap(DATA, lam=0.1, n_replicates=5, **k),
    "default": lambda **k: ig.bootstrap(DATA, n_replicates=3, factors=1, **k),
    "noise": lambda **k: ig.bootstrap(
        data_for("poisson", n=3000), n_replicates=4, count_noise=1, **k
    ),
    "mm": lambda **k: (
        ig.fit_path(DATA > 0, lams=np.linspace(0.05, 0.5, 6), algorithm="mm", **k).best
    ),
}


def count_writes(monkeypatch, interrupt_at=None):
    writes, original = [], Checkpoint.put

    def put(self, name, record):
        original(self, name, record)
        writes.append(name)
        if len(writes) == interrupt_at:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "put", put)
    return writes


@pytest.mark.filterwarnings("ignore:PIC chose")
@pytest.mark.parametrize("call", CALLS)
def test_an_interrupted_run_resumes_to_the_same_result(call, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        whole = count_writes(patch)
        expected = CALLS[call](checkpoint=tmp_path / "whole")
    done = 0
    for share in (0.4, 0.8):
        with monkeypatch.context() as patch:
            count_writes(patch, max(1, int(share * len(whole)) - done))
            with pytest.raises(KeyboardInterrupt):
                CALLS[call](checkpoint=tmp_path / "cut", scratch=tmp_path / "scratch")
        done = int(share * len(whole))
    rest = count_writes(monkeypatch)
    resumed = CALLS[call](checkpoint=tmp_path / "cut")
    pd.testing.assert_frame_equal(
        resumed.edges, expected.edges, atol=1e-4 if call == "mm" else 1e-12
    )
    assert 0 < len(rest) < len(whole)
    assert not list((tmp_path / "scratch").glob("*"))


def test_a_finished_study_is_extended_and_the_storage_may_change(tmp_path, monkeypatch):
    ig.bootstrap(DATA, lam=0.1, n_replicates=4, checkpoint=tmp_path)
    expected = ig.bootstrap(DATA, lam=0.1, n_replicates=6)
    writes = count_writes(monkeypatch)
    options = {"checkpoint": tmp_path, "block_bytes": 2000}
    study = ig.bootstrap(sparse.csr_array(DATA), lam=0.1, n_replicates=6, **options)
    assert set(writes) == {"replicate-4", "replicate-5"}
    np.testing.assert_array_equal(study.frequency, expected.frequency)


def shifted(by):
    return ig.CustomLoss(lambda t, y: (t - y - by) ** 2 / 2, lambda t, y: t - y - by)


@pytest.mark.parametrize(
    ("before", "change", "message"),
    [
        ({}, {"lam": 0.2}, "lam was 0.1 and is now 0.2"),
        ({}, {"loss": "huber"}, "loss was 'auto' and is now 'huber'"),
        ({}, {"data": DATA[::-1]}, "the data's digest"),
        ({}, {"data": DATA[1:]}, "the data's shape"),
        ({}, {"stop_words": ["3"]}, "the variables"),
        ({"weights": np.ones(200)}, {"weights": np.arange(200)}, "weights was"),
        ({"loss": ig.losses.Tukey()}, {"loss": ig.losses.Tukey(c=4)}, "loss was"),
        ({"loss": shifted(0.0)}, {"loss": shifted(1.0)}, "loss was"),
    ],
)
def test_another_run_is_refused_with_the_difference(before, change, message, tmp_path):
    options = {"data": DATA, "lam": 0.1, "checkpoint": tmp_path, **before}
    ig.fit(**options)
    ig.fit(**options)
    with pytest.raises(ig.InputError, match=message):
        ig.fit(**options | change)


def test_a_damaged_record_is_named(tmp_path):
    ig.fit(DATA, lam=0.1, checkpoint=tmp_path)
    content = bytearray((tmp_path / "fit.npz").read_bytes())
    content[300] ^= 1
    (tmp_path / "fit.npz").write_bytes(content)
    with pytest.raises(ig.StorageError, match=r"fit\.npz is damaged"):
        ig.fit(DATA, lam=0.1, checkpoint=tmp_path)


def test_a_full_disk_leaves_the_checkpoint_usable(tmp_path, monkeypatch):
    ig.bootstrap(DATA, lam=0.1, n_replicates=2, checkpoint=tmp_path)

    def fill(_files, path, content):
        Path(path).write_bytes(content[:50])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(LocalFileSystem, "pipe_file", fill)
        with pytest.raises(ig.StorageError, match=r"No space left.*Free some space"):
            ig.bootstrap(DATA, lam=0.1, n_replicates=4, checkpoint=tmp_path)
    assert not list(tmp_path.glob("*.partial"))
    assert ig.bootstrap(DATA, lam=0.1, n_replicates=4, checkpoint=tmp_path).n_replicates == 4


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(ig.StorageError, match="not a checkpoint"):
        ig.fit(DATA, lam=0.1, checkpoint=tmp_path)
    with pytest.raises(ig.StorageError, match="not a checkpoint"):
        remove_checkpoint(str(tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


def test_the_frozen_version_1_checkpoint_resumes(tmp_path, monkeypatch):
    """It holds a fit, finished replicates, and replicates that were cut short."""
    folder = shutil.copytree(FIXTURE / "checkpoint", tmp_path / "checkpoint")
    options = {
        "data": np.load(FIXTURE / "data.npy"),
        "loss": "tukey",
        "lam": 0.1,
        "n_replicates": 4,
    }
    expected = ig.bootstrap(**options)
    writes = count_writes(monkeypatch)
    resumed = ig.bootstrap(**options, checkpoint=folder)
    pd.testing.assert_frame_equal(resumed.edges, expected.edges, atol=1e-4)
    assert set(writes) == {"replicate-2", "replicate-3"}

    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(ig.StorageError, match="newer iggl-dask"):
        ig.bootstrap(**options, checkpoint=folder)


def test_records_keep_the_keys_of_the_fixture_whatever_the_fields_are_called(monkeypatch):
    def keys(record, path=""):
        if isinstance(record, dict):
            return set().union(
                *({f"{path}/{k}", *keys(v, f"{path}/{k}")} for k, v in record.items())
            )
        return (
            set().union(*(keys(each, path) for each in record))
            if isinstance(record, list)
            else set()
        )

    stored = Checkpoint(FIXTURE / "checkpoint")
    for name, kind in [("fit", FitSequence), ("replicate-3", FitSequence), ("first-pass", Sums)]:
        record = stored.get(name)
        assert keys(records.to_record(records.from_record(kind, record))) >= keys(record)

    renamed = dataclasses.make_dataclass("Renamed", ["level"])
    monkeypatch.setitem(records._KEYS, renamed, "lam=level")
    assert records.to_record(records.from_record(renamed, {"lam": 0.5})) == {"lam": 0.5}


def test_the_frozen_version_2_checkpoint_and_result(tmp_path, monkeypatch):
    """Both hold a default graph with a factor and counting noise, and two replicates of it."""
    fixtures = FIXTURE.parent
    folder = shutil.copytree(fixtures / "checkpoint_v2", tmp_path / "checkpoint")
    saved, writes = ig.load(fixtures / "result_v2"), count_writes(monkeypatch)
    options = {"factors": 1, "count_noise": 0.5, "n_replicates": 3, "checkpoint": folder}
    study = ig.bootstrap(np.load(fixtures / "counts_v1" / "data.npy"), **options)
    # Its pass is reused, and the graphs of the earlier search are not.
    assert set(writes) == {"counting", "fit", "replicate-0", "replicate-1", "replicate-2"}
    assert "computed again" in " ".join(study.notes)
    assert json.loads((folder / "checkpoint.json").read_text())["version"] == 4
    fresh = ig.bootstrap(
        np.load(fixtures / "counts_v1" / "data.npy"), **options | {"checkpoint": None}
    )
    pd.testing.assert_frame_equal(study.edges, fresh.edges, atol=1e-6)
    assert list(saved.graph.edges)[3:5] == ["standard_error", "p_value"]
    pd.testing.assert_frame_equal(study.graph.loadings, saved.graph.loadings)
    assert study.graph.n_edges and saved.graph.n_edges and saved.estimates.nnz


def test_the_frozen_version_3_checkpoint_and_result(tmp_path, monkeypatch):
    """As those of version 2, with a graph whose sizes are the regressions'."""
    fixtures = FIXTURE.parent
    folder = shutil.copytree(fixtures / "checkpoint_v3", tmp_path / "checkpoint")
    saved, writes = ig.load(fixtures / "result_v3"), count_writes(monkeypatch)
    options = {"factors": 1, "count_noise": 0.5, "n_replicates": 3, "checkpoint": folder}
    study = ig.bootstrap(np.load(fixtures / "counts_v1" / "data.npy"), **options)
    assert set(writes) == {"replicate-2"} and saved.graph.nodewise is not None
    pd.testing.assert_frame_equal(study.graph.edges.iloc[:, :5], saved.graph.edges.iloc[:, :5])
    assert study.graph.n_edges and study.estimates[:2].nnz == saved.estimates.nnz


def test_a_first_release_checkpoint_keeps_its_losses_and_its_lack_of_an_offset(tmp_path):
    """It holds two replicates of counts beside a rating, which would now be fitted otherwise."""
    fixture = FIXTURE.with_name("mixed_v1")
    data, folder = (
        np.load(fixture / "data.npy"),
        shutil.copytree(fixture / "checkpoint", tmp_path / "c"),
    )
    resumed = ig.bootstrap(data, lam=0.2, n_replicates=4, checkpoint=folder)
    losses = ["poisson"] * 7 + ["gaussian"]
    expected = ig.bootstrap(data, losses, lam=0.2, n_replicates=4, offset="none", **UNCORRECTED)
    assert resumed.graph.losses == losses != ig.fit(data, lam=0.2).losses
    pd.testing.assert_frame_equal(resumed.edges, expected.edges, atol=1e-4)
