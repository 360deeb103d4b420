"""Remote files are fetched about once, and a file that changes under its reader is refused."""

import gzip
import json
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import s3fs

import iggl_dask as ig
from iggl_dask.data import changes
from iggl_dask.data.corpus import counting
from iggl_dask.data.files import Place
from tests.data.reading import read

MB = 2**20


def json_lines(n_lines, width, word="apple"):
    lines = (json.dumps({"body": f"{word} pear{k % 7}".ljust(width)}) for k in range(n_lines))
    return "\n".join(lines).encode() + b"\n"


@pytest.fixture
def fetched(monkeypatch):
    """The size of each range that is fetched from S3."""
    sizes, plain = [], s3fs.S3File._fetch_range

    def fetch(file, start, end):
        sizes.append(end - start)
        return plain(file, start, end)

    monkeypatch.setattr(s3fs.S3File, "_fetch_range", fetch)
    return sizes


def test_s3_is_asked_for_little_more_than_is_read(s3_bucket, fetched, tmp_path):
    posts = Place.of(f"{s3_bucket}/posts.jsonl")
    posts.write(json_lines(4096, 4096))
    assert ig.ingest(str(posts), tmp_path / "store", text="body").n_rows == 4096
    assert 16 * MB < sum(fetched) < 26 * MB  # the file, and a few looks at its head

    fetched.clear()
    packed = Place.of(f"{s3_bucket}/noise.gz")
    packed.write(gzip.compress(np.random.default_rng(0).bytes(8 * MB), 1))
    with packed.open() as (content, _):
        content.read(100)
        assert sum(fetched) < MB / 4
        while content.read(8192):
            pass
    assert sum(fetched) < 8.1 * MB and len(fetched) < 16


def test_a_small_file_comes_from_a_web_server_that_ignores_ranges(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8000, 4))).add_prefix("v")
    table.to_parquet(tmp_path / "table.parquet")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            found = read(f"http://127.0.0.1:{server.server_port}/table.parquet", max_bytes=MB)
        finally:
            server.shutdown()
    np.testing.assert_array_equal(found.values, table)


def once(action):
    """A progress function that acts at its first call."""
    waiting = [action]

    def progress(*_):
        while waiting:
            waiting.pop()()

    return progress


def replace_with(path, content):
    path.with_name("new").write_bytes(content)
    path.with_name("new").replace(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda path: replace_with(path, json_lines(300, 60, "melon")),  # of the same size
        lambda path: path.write_bytes(json_lines(400, 60)),
        lambda path: os.truncate(path, 10_000),  # which also leaves half a line
        lambda path: path.unlink(),
    ],
)
def test_a_file_that_changes_between_its_ranges_is_refused(change, save, tmp_path, monkeypatch):
    monkeypatch.setattr(counting, "_SHARD_BYTES", (1000, 1000))
    path = save(json_lines(300, 60), "posts.jsonl")
    os.utime(path, (0, 0))
    with pytest.raises(ig.StorageError, match=r"posts\.jsonl was changed, replaced or removed"):
        ig.ingest(path, tmp_path / "store", text="body", progress=once(partial(change, path)))
    assert not (tmp_path / "store").exists()


def test_an_array_that_is_overwritten_while_it_is_copied_is_refused(tmp_path, tiny_pieces):
    path = tmp_path / "x.npy"
    np.save(path, np.ones((3000, 4)))
    os.utime(path, (0, 0))
    overwrite = partial(np.save, path, np.zeros((3000, 4)))
    with pytest.raises(ig.StorageError, match=r"x\.npy was changed"):
        ig.ingest(path, tmp_path / "store", progress=once(overwrite))
    assert not (tmp_path / "store").exists()


def test_an_object_that_another_process_replaces_is_refused(s3_bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "_WORTH_A_LISTING", 2)
    other = s3fs.S3FileSystem(skip_instance_cache=True)
    for name in "ab":
        other.pipe_file(f"{s3_bucket}/posts/{name}.jsonl", json_lines(30, 60))
    assert ig.ingest(f"{s3_bucket}/posts", tmp_path / "unchanged", text="body").n_rows == 60
    replace = partial(other.pipe_file, f"{s3_bucket}/posts/b.jsonl", json_lines(30, 60, "melon"))
    with pytest.raises(ig.StorageError, match=r"b\.jsonl was changed"):
        ig.ingest(f"{s3_bucket}/posts", tmp_path / "store", text="body", progress=once(replace))
