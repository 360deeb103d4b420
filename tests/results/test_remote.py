import os

import fsspec
import pytest

from iggl_dask.errors import StorageError
from iggl_dask.results.storage import check_destination, is_result, load
from tests.results.samples import assert_same, make_graph, make_path


@pytest.fixture
def bucket(monkeypatch):
    """An empty bucket in an S3 mock on loopback."""
    s3fs = pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": environment["AWS_ENDPOINT_URL"]})
    s3fs.S3FileSystem.clear_instance_cache()
    fsspec.filesystem("s3").mkdir("saved-results")
    yield "s3://saved-results"
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def names_in(url):
    fs, root = fsspec.core.url_to_fs(url)
    fs.invalidate_cache()
    return {path.removeprefix(f"{root}/").partition("/")[0] for path in fs.find(root)}


def test_a_result_on_s3(bucket):
    out = f"{bucket}/runs/out[1]"
    check_destination(out, False)
    assert not is_result(out)
    make_path().save(out)
    assert_same(make_path(), load(out))
    fsspec.filesystem("s3").pipe_file(f"{out}/notes.txt", b"mine")
    with pytest.raises(StorageError, match="already holds"):
        check_destination(out, False)
    make_graph().save(out, overwrite=True)
    make_graph().export(f"{out}/edges.parquet")
    assert_same(make_graph(), load(f"{out}/result.zarr"))
    assert names_in(out) == {
        "edges.csv",
        "report.html",
        "result.zarr",
        "notes.txt",
        "edges.parquet",
    }
    with pytest.raises(StorageError, match="Cannot write to s3://mistyped"):
        check_destination("s3://mistyped/out", False)
    assert not fsspec.filesystem("s3").exists("mistyped")


@pytest.mark.parametrize("step", ["pipe_file", "cp_file"])
def test_a_broken_upload_never_looks_complete(step, tmp_path, monkeypatch):
    out = f"memory://{tmp_path.name}/out"
    make_path().save(out)
    memory = type(fsspec.filesystem("memory"))
    real = getattr(memory, step)

    def failing(self, path, *rest):
        if "history" in path:
            raise OSError("quota exceeded")
        return real(self, path, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(memory, step, failing)
        with pytest.raises(StorageError, match="quota exceeded"):
            make_graph().save(out, overwrite=True)
    if step == "pipe_file":
        assert_same(make_path(), load(out))
    else:
        with pytest.raises(StorageError, match="incomplete"):
            load(out)
    make_graph().save(out, overwrite=True)
    assert_same(make_graph(), load(out))
    assert names_in(out) == {"edges.csv", "report.html", "result.zarr"}
