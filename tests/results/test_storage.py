import errno
import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from iggl_dask import load
from iggl_dask.errors import InputError, StorageError
from iggl_dask.results.io.storage import check_destination, is_result
from tests.results.samples import SAMPLES, assert_same, make_graph, make_path, make_study

FROZEN = Path(__file__).parents[1] / "fixtures" / "result_v1"


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def listing(folder):
    return {path.name for path in folder.iterdir()}


@pytest.mark.parametrize("kind", SAMPLES)
def test_round_trip(kind, tmp_path):
    result, out = SAMPLES[kind](), tmp_path / "new [1]" / "out"
    result.save(out)
    extra = {"GraphPath": ["scores.csv"], "Stability": ["stable_edges.csv"], "Graph": []}
    extra["Comparison"] = ["changed_edges.csv"]
    assert listing(out) == {
        "edges.csv",
        "nodes.csv",
        "report.html",
        "result.zarr",
        *extra[type(result).__name__],
    }
    assert listing(out.parent) == {"out"}
    assert_same(result, load(out))
    assert_same(result, load(f"file://{out}/result.zarr/"))
    result.save(out, overwrite=True)


def test_any_name_comes_back_unchanged(tmp_path):
    names = ["", " a ", "nul\0", "two\nlines", "\udc80", "'=x", "NaN", "😀", "1"]
    graph = make_graph(names, settings={"seed": np.int64(3), "input": Path("a.csv")})
    graph.save(tmp_path)
    loaded = load(tmp_path)
    assert loaded.names == names
    assert loaded.settings == {"seed": 3, "input": "a.csv"}


def test_frozen_results_still_load():
    path, study = load(FROZEN / "path"), load(FROZEN / "study")
    assert [graph.n_edges for graph in path] == [0, 5, 16, 30]
    assert path.best.names[:2] == ["<script>window.hacked=1</script>", "=1+1"]
    assert path.scores["pic"][2] == 10.5
    assert path.best.edges.iloc[0, :2].tolist() == ["007", "$\\frac$"]
    assert path.best.edges.partial_correlation[0] == pytest.approx(-0.188, abs=1e-3)
    assert study.failures == {3: "a <worker> died"}
    assert study.cs_coefficient == {"edge": 0.5, "strength": 0.25}


def test_zarr_itself_reads_the_store(tmp_path):
    graph = make_graph()
    graph.save(tmp_path)
    group = zarr.open_group(tmp_path / "result.zarr", mode="r")
    np.testing.assert_array_equal(group["precision_data"][:], graph.precision.data)


def test_a_path_stores_shared_parts_once(tmp_path):
    make_path(sizes=range(20)).save(tmp_path)
    group = zarr.open_group(tmp_path / "result.zarr", mode="r")
    assert group["coefficients"].shape == (12,)
    assert group["document"][:].tobytes().count(b"__proto__") <= 2


def test_overwrite_is_asked_for_and_spares_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    make_path().save(tmp_path)
    before = contents(tmp_path)
    for attempt in (make_study().save, check_destination):
        with pytest.raises(StorageError, match=r"already holds a result.*--overwrite"):
            attempt(tmp_path)
    check_destination(tmp_path, True)
    assert contents(tmp_path) == before
    make_graph().save(tmp_path, overwrite=True)
    assert listing(tmp_path) == {
        "edges.csv",
        "nodes.csv",
        "report.html",
        "result.zarr",
        "notes.txt",
    }
    assert_same(make_graph(), load(tmp_path))


@pytest.mark.parametrize("name", ["edges.csv", "report.html", "result.zarr/zarr.json"])
def test_a_users_file_of_the_same_name_is_never_replaced(name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    for attempt in (make_graph().save, check_destination):
        with pytest.raises(StorageError, match="did not write"):
            attempt(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


def test_a_users_file_that_is_not_in_the_way_stays(tmp_path):
    (tmp_path / "scores.csv").write_text("mine")
    make_graph().save(tmp_path, overwrite=True)
    assert (tmp_path / "scores.csv").read_text() == "mine"


def test_impossible_destinations_are_refused_early(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(StorageError, match="is a file"):
        check_destination(tmp_path / "file", True)
    with pytest.raises(StorageError, match="Cannot write"):
        check_destination(tmp_path / "file" / "out", True)
    with pytest.raises(StorageError, match="Check the URL"):
        check_destination("nonsense://out", True)
    with pytest.raises(InputError, match="empty"):
        check_destination("", True)
    check_destination(tmp_path / "a" / "b", False)
    assert listing(tmp_path) == {"file"}


def fail_once(monkeypatch, owner, name, call, error):
    real, calls = getattr(owner, name), iter(range(1, 10_000))

    def failing(*arguments):
        if next(calls) == call:
            raise error
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.mark.parametrize("occupied", [False, True])
@pytest.mark.parametrize("call", [1, 9])
def test_a_full_disk_changes_nothing(occupied, call, tmp_path, monkeypatch):
    if occupied:
        make_path().save(tmp_path / "out")
    before = contents(tmp_path)
    fail_once(monkeypatch, os, "fsync", call, OSError(errno.ENOSPC, "No space left on device"))
    with pytest.raises(StorageError, match=r"No space left.*free space"):
        make_graph().save(tmp_path / "out", overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("call", range(1, 7))
def test_an_interrupted_overwrite_puts_the_old_result_back(call, tmp_path, monkeypatch):
    make_graph(seed=1).save(tmp_path)
    before = contents(tmp_path)
    fail_once(monkeypatch, Path, "rename", call, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        make_graph().save(tmp_path, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["flip", "truncate", "remove"])
def test_damage_to_any_file_is_reported(damage, tmp_path):
    make_study().save(tmp_path)
    files = [path for path in (tmp_path / "result.zarr").rglob("*") if path.is_file()]
    assert len(files) > 20
    for path in files:
        whole = path.read_bytes()
        half = len(whole) // 2
        if damage == "remove":
            path.unlink()
        else:
            tail = bytes([whole[half] ^ 1]) + whole[half + 1 :] if damage == "flip" else b""
            path.write_bytes(whole[:half] + tail)
        assert is_result(tmp_path)
        with pytest.raises(StorageError, match="damaged or incomplete"):
            load(tmp_path)
        path.write_bytes(whole)


def edited_store(tmp_path, edit):
    store = shutil.copytree(FROZEN / "path" / "result.zarr", tmp_path / "result.zarr")
    manifest = json.loads((store / "zarr.json").read_text())
    edit(store, manifest["attributes"])
    (store / "zarr.json").write_text(json.dumps(manifest))
    return store


def test_a_newer_format_is_refused(tmp_path):
    with pytest.raises(StorageError, match=r"format 5.*Upgrade"):
        load(edited_store(tmp_path, lambda _, attributes: attributes.update(version=5)))


def test_an_unlisted_chunk_does_not_read_as_zeros(tmp_path):
    with pytest.raises(StorageError, match="chunk of history is missing"):
        load(edited_store(tmp_path, lambda _, attributes: attributes["sha256"].pop("history/c/0")))


def test_an_array_that_asks_for_pickle_is_refused(tmp_path, monkeypatch):
    def ask_for_pickle(store, attributes):
        metadata = {"zarr_format": 2, "shape": [3], "chunks": [3], "dtype": "|O", "order": "C"}
        metadata |= {"filters": [{"id": "pickle"}], "compressor": None, "fill_value": None}
        content = json.dumps(metadata).encode()
        (store / "history/zarr.json").write_bytes(content)
        attributes["sha256"]["history/zarr.json"] = hashlib.sha256(content).hexdigest()

    monkeypatch.setattr("pickle.loads", lambda *_, **__: pytest.fail("unpickled"))
    with pytest.raises(StorageError, match="damaged"):
        load(edited_store(tmp_path, ask_for_pickle))


def test_what_is_no_result(tmp_path):
    (tmp_path / "data.csv").write_text("a,b")
    zarr.create_group(tmp_path / "data.zarr")
    for name in ("", "data.csv", "data.zarr", "absent"):
        assert not is_result(tmp_path / name)
        with pytest.raises(StorageError, match="not exist" if name == "absent" else "no result"):
            load(tmp_path / name)
