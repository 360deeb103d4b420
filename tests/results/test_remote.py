import fsspec
import pytest

from iggl_dask import load
from iggl_dask.errors import StorageError
from iggl_dask.results.io.storage import check_destination, is_result
from tests.data.s3 import s3_bucket  # noqa: F401
from tests.results.samples import assert_same, make_graph, make_path


@pytest.fixture
def bucket(s3_bucket):  # noqa: F811
    return s3_bucket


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
        "nodes.csv",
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
    assert names_in(out) == {"edges.csv", "nodes.csv", "report.html", "result.zarr"}
