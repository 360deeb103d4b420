import pytest

from tests.data.s3 import s3_bucket  # noqa: F401


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="t.txt"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def tiny_pieces(monkeypatch):
    """Make small inputs cross every boundary that large ones do."""
    monkeypatch.setattr("iggl_dask.data.text.PIECE_BYTES", 257)
    monkeypatch.setattr("iggl_dask.data.spill.RUN_ENTRIES", 97)
    monkeypatch.setattr("iggl_dask.data.spill.SAMPLE_STEP", 4)
    monkeypatch.setattr("iggl_dask.data.spill.MAX_BLOCK_ROWS", 23)
    monkeypatch.setattr("iggl_dask.data.matrices.COPY_BYTES", 2000)
    monkeypatch.setattr("iggl_dask.data.store.matrix.DENSE_CHUNK_CELLS", 100)
    monkeypatch.setattr("iggl_dask.data.store.matrix.SPARSE_CHUNK_ENTRIES", 101)
    monkeypatch.setattr("iggl_dask.data.store.matrix.POINTER_CHUNK_ROWS", 16)
