"""Tasks outlive a Ctrl-C, and must then leave nothing in the folders that were removed."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

import iggl_dask as ig
from iggl_dask.data.corpus.parts import Folder
from iggl_dask.data.files import Place, scratch_folder
from iggl_dask.data.store.chunks import ChunkedArray
from tests.data.s3 import s3_bucket  # noqa: F401


def write_until_refused(folder, started):
    folder.write(b"counts")
    started.wait()
    with pytest.raises(ig.StorageError):
        for _ in range(2000):
            folder.write(b"counts")


@pytest.mark.parametrize("kind", ["tmp_path", "s3_bucket"])
def test_tasks_that_write_on_leave_no_temporary_files(kind, request):
    parent, started = request.getfixturevalue(kind), Barrier(3)
    with ThreadPoolExecutor(2) as pool, scratch_folder(parent) as place:
        folder = Folder.new(place)
        tasks = [pool.submit(write_until_refused, folder, started) for _ in range(2)]
        started.wait()
    assert [task.result() for task in tasks] == [None, None]
    assert Place.of(parent).names() == []


def test_a_file_that_lands_during_the_removal_goes_too(tmp_path, monkeypatch):
    with scratch_folder(tmp_path) as place:
        Folder.new(place)
        plain = type(place.fs).rm_file

        def write_first(fs, path):
            if path.endswith("marker"):
                (place / "late").write(b"counts")
            plain(fs, path)

        monkeypatch.setattr(type(place.fs), "rm_file", write_first)
    assert list(tmp_path.iterdir()) == []


def test_a_late_chunk_does_not_bring_back_the_draft_of_a_store(tmp_path, monkeypatch):
    plain, late = ChunkedArray.write, []

    def interrupted(*arguments):
        late.append(arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(ChunkedArray, "write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ig.ingest(["red apple", "green apple"], tmp_path / "store", scratch=str(tmp_path))
    with pytest.raises(ig.StorageError):
        plain(*late[0])
    assert list(tmp_path.iterdir()) == []
