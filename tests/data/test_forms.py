import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from iggl_dask.data.opening import describe, open_source
from iggl_dask.ingestion import ingest
from iggl_dask.options import ReadOptions
from tests.data.forms import COUNTS, FORMS, NAMES
from tests.data.reading import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:anndata")


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_one_matrix(name, tmp_path):
    path, options = FORMS[name](tmp_path)
    result = read(path, **options)
    assert result.names == NAMES
    assert_array_equal(result.values, COUNTS)
    described = describe(path, ReadOptions(**options))
    assert (described.n_rows, described.n_columns) == COUNTS.shape
    assert described.n_nonzero in (None, np.count_nonzero(COUNTS))


@pytest.mark.parametrize(
    "name",
    ["csv row names", "parquet", "mtx shuffled", "ldac", "npy", "npy fortran", "npz csr",
     "npz coo", "mat", "mat sparse", "mat 7.3", "h5ad csr", "anndata zarr csc", "xarray zarr v3",
     "iggl store", "parquet long"],
)  # fmt: skip
def test_transposing(name, tmp_path, tiny_pieces):
    path, _ = FORMS[name](tmp_path)
    for vocabulary in tmp_path.glob("vocab*"):
        vocabulary.unlink()
    assert_array_equal(read(path, transpose=True).values, COUNTS.T)


@pytest.mark.parametrize("name", ["10x folder", "10x h5"])
def test_10x_has_variables_in_rows_whether_or_not_the_user_says_so(name, tmp_path):
    path, _ = FORMS[name](tmp_path)
    assert read(path, transpose=True).names == NAMES
    cells = read(path, transpose=False)
    assert cells.names[0] == "doc000"
    assert_array_equal(cells.values, COUNTS.T)


def whole(path):
    with open_source(path) as source:
        blocks = [sparse.csr_array(block.read()) for block in source.blocks(2**20)]
        return sparse.vstack(blocks).astype(float), source.names


def assert_same(ours, theirs):
    assert ours.shape == theirs.shape
    assert (ours != sparse.csr_array(theirs)).nnz == 0


def test_the_forms_of_20news_agree(real_data):
    folder = real_data / "20news_rec"
    expected = scipy.io.mmread(folder / "counts.mtx.gz")
    for file in ("counts.mtx.gz", "counts.svmlight.gz"):
        matrix, names = whole(folder / file)
        assert_same(matrix, expected)
        assert names == (folder / "vocabulary.txt").read_text().split()


def test_the_forms_of_tenx_agree(real_data):
    import anndata

    folder, stem = real_data / "tenx_v3", "filtered_feature_bc_matrix"
    expected = anndata.read_h5ad(folder / "counts.h5ad")
    for file in ("counts.h5ad", f"{stem}.h5", stem, f"{stem}/matrix.mtx.gz"):
        matrix, names = whole(folder / file)
        assert_same(matrix, expected.X)
        assert names == list(expected.var_names)


@pytest.mark.parametrize(
    "file",
    [
        "amgut/amgut1_counts.csv.gz",
        "bfi/bfi.csv.gz",
        "senate109/votes.csv.gz",
        "sp500/prices.csv.gz",
    ],
)
def test_real_tables_equal_pandas(real_data, file):
    expected = pd.read_csv(real_data / file, float_precision="round_trip")
    result = read(real_data / file, 2**22)
    assert result.names == list(expected.columns)
    assert_array_equal(result.values, expected.to_numpy(float))


def test_real_corpora(real_data):
    assert_same(
        whole(real_data / "tdt2/TDT2.mat")[0], scipy.io.loadmat(real_data / "tdt2/TDT2.mat")["fea"]
    )

    matrix, names = whole(real_data / "kos/docword.kos.txt.gz")
    with gzip.open(real_data / "kos/docword.kos.txt.gz") as file:
        i, j, counts = np.loadtxt(file, skiprows=3, dtype=int).T
    assert_same(matrix, sparse.coo_array((counts, (i - 1, j - 1))))
    assert names[0] == "aarp"

    matrix, names = whole(real_data / "ap/ap.dat")
    lines = (real_data / "ap/ap.dat").read_text().splitlines()
    entries = [
        (i, *map(int, pair.split(":"))) for i, x in enumerate(lines) for pair in x.split()[1:]
    ]
    i, j, counts = np.array(entries).T
    assert_same(matrix, sparse.coo_array((counts, (i, j))))
    assert names[:3] == ["i", "new", "percent"]


def test_progress_rises_to_its_total(tmp_path, tiny_pieces):
    path, _ = FORMS["uci"](tmp_path)
    calls = []
    summary = ingest(path, tmp_path / "s.zarr", progress=lambda *call: calls.append(call))
    assert len(calls) > 5 and calls == sorted(calls)
    assert calls[-1] == (path.stat().st_size,) * 2
    assert f"{len(COUNTS)} rows × 6 columns" in str(summary) and "vocab.t.txt" in str(summary)
