import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from iggl_dask.data.opening import open_source
from iggl_dask.errors import IgglError, InputError, StorageError
from iggl_dask.ingestion import ingest
from tests.data import forms
from tests.data.forms import COUNTS, NAMES
from tests.data.reading import read


def sparse_chunks(chunks):
    return da.from_array(COUNTS, chunks=chunks).map_blocks(sparse.csr_matrix)


def unknown_chunks():
    array = da.from_array(np.vstack([-np.ones((30, 6)), COUNTS]), chunks=(25, 4))
    return array[array[:, 0] >= 0]


OBJECTS = {
    "numpy": lambda: COUNTS,
    "lists": COUNTS.tolist,
    "big-endian": lambda: COUNTS.astype(">i4"),
    "float16": lambda: COUNTS.astype(np.float16),
    "objects": lambda: COUNTS.astype(object),
    "matrix": lambda: sparse.csr_matrix(COUNTS).todense(),
    **{
        layout: lambda layout=layout: sparse.csr_matrix(COUNTS).asformat(layout)
        for layout in ("csr", "csc", "coo", "lil", "dok", "bsr")
    },
    "dask": lambda: da.from_array(COUNTS, chunks=(7, 4)),
    "dask, one chunk": lambda: da.from_array(COUNTS),
    "dask, sparse": lambda: sparse_chunks((50, 6)),
    "dask, sparse tiles": lambda: sparse_chunks((33, 4)),
    "dask, unknown chunks": unknown_chunks,
    "zarr": lambda: zarr.array(COUNTS, chunks=(50, 4)),
    "zarr shards": lambda: zarr.create_array({}, data=COUNTS, chunks=(20, 3), shards=(40, 6)),
    "frame": forms.table,
    "records": lambda: forms.table().to_records(index=False),
    "nullable frame": lambda: forms.table().astype("Int16"),
    "sparse frame": lambda: forms.table().astype(pd.SparseDtype(int, 0)),
    "anndata": lambda: forms.annotated(sparse.csc_matrix(COUNTS)),
    "xarray": forms.dataset,
}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects(name):
    result = read(OBJECTS[name]())
    assert_array_equal(result.values, COUNTS)
    is_named = name.endswith(("frame", "records", "anndata", "xarray"))
    assert result.names == (NAMES if is_named else list("012345"))
    assert result.location is None
    assert_array_equal(read(OBJECTS[name](), transpose=True).values, COUNTS.T)


@pytest.mark.parametrize("name", ["h5ad dense", "h5ad csr", "h5ad csc"])
def test_backed_anndata(name, tmp_path):
    import anndata

    data = anndata.read_h5ad(forms.FORMS[name](tmp_path)[0], backed="r")
    assert_array_equal(read(data).values, COUNTS)
    part = read(data[5:50, 1:4])
    assert part.names == NAMES[1:4]
    assert_array_equal(part.values, COUNTS[5:50, 1:4])
    data.file.close()


def test_anndata_layers(tmp_path):
    data = forms.annotated(COUNTS * 0.5)
    data.layers["counts"] = sparse.csr_matrix(COUNTS)
    data.raw = data
    data = data[:, :3].copy()
    data.write_h5ad(tmp_path / "t.h5ad")
    for given in (data, tmp_path / "t.h5ad"):
        assert_array_equal(read(given, key="counts").values, COUNTS[:, :3])
        assert read(given, key="raw").names == NAMES
        with pytest.raises(InputError, match="'X', 'counts', 'raw'"):
            read(given, key="count")


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_packing_and_missing_cells(tmp_path, version):
    import xarray

    values = np.array([[0.0, 1.5], [np.nan, 2.5], [4.0, -1.0]])
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 1.0, "_FillValue": -99}
    stores = {
        "packed": ({"x": (("t", "v"), values)}, {"x": packing}),
        "filled": ({"x": (("t", "v"), values)}, {"x": {"_FillValue": -9999.0}}),
        "series": ({"a": ("t", values[:, 0]), "b": ("t", values[:, 1])}, {"a": packing}),
    }
    for name, (variables, encoding) in stores.items():
        dataset = xarray.Dataset(variables, coords={"t": [5, 6, 7]})
        dataset.to_zarr(tmp_path / name, zarr_format=version, encoding=encoding, consolidated=False)
        assert_allclose(read(tmp_path / name).values, values)


def test_zarr_is_read_in_place_by_absolute_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forms.zarr_array("t.zarr", chunks=(10, 6))
    for given in ("t.zarr", zarr.open("t.zarr", mode="r")):
        monkeypatch.chdir(tmp_path)
        with open_source(given) as source:
            assert str(source.place) == str(tmp_path / "t.zarr")
            blocks = source.blocks(25 * 48)
            assert [block.start for block in blocks[:3]] == [0, 20, 40]
            monkeypatch.chdir("/")
            assert_array_equal(pickle.loads(pickle.dumps(blocks[1].read))(), COUNTS[20:40])
    (tmp_path / "t.zarr/c/2/0").write_bytes(b"damaged")
    with pytest.raises(StorageError, match=r"chunks of rows 20 to 39 of .*t\.zarr"):
        read(tmp_path / "t.zarr")


@pytest.mark.parametrize(
    "wrap", [np.array, sparse.csr_array, pd.DataFrame, zarr.array, np.ma.array]
)
def test_blocks_pickle_only_their_own_rows(wrap):
    values = np.random.default_rng(0).random((4000, 10))
    with open_source(wrap(values)) as source:
        assert len(pickle.dumps(source.blocks(8000)[3].read)) < 10_000


def test_memory_maps_masks_and_booleans(tmp_path):
    np.save(tmp_path / "t.npy", COUNTS)
    assert_array_equal(read(np.load(tmp_path / "t.npy", mmap_mode="r")).values, COUNTS)
    masked = np.ma.masked_equal(COUNTS, 2)
    for given in (masked, da.from_array(masked, chunks=40)):
        assert_array_equal(read(given).values, np.where(COUNTS == 2, np.nan, COUNTS))
    assert_array_equal(read(COUNTS > 1).values, COUNTS > 1)
    assert_array_equal(read([[1, None], [3, 4]]).values, [[1, np.nan], [3, 4]])


def test_duplicates_add_without_overflow_or_changing_the_input():
    data = np.array([200, 1, 200], np.uint8)
    csr = sparse.csr_array((data, [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    coo = sparse.coo_array((data, ([0, 0, 0], [1, 0, 1])), shape=(2, 2))
    for matrix in (csr, coo):
        assert_array_equal(read(matrix).values, [[1, 400], [0, 0]])
        assert matrix.data.tolist() == [200, 1, 200]


def test_a_mixed_table_has_the_same_codes_in_every_form(tmp_path):
    frame = pd.DataFrame(
        {
            "x": pd.array([1.5, None, 3, 4], "Float64"),
            "flag": pd.array([True, False, None, True], "boolean"),
            "answer": ["Yes", "no", "YES", None],
            "colour": pd.Categorical(["red", None, "blue", "red"], ["red", "unused", "blue"]),
            "word": ["null", "na", "007", "none"],
        }
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    ingest(frame, tmp_path / "t.zarr")
    nan = np.nan
    for given in (frame, *tmp_path.iterdir()):
        result = read(given)
        assert result.levels == {
            "answer": ["no", "yes"],
            "colour": ["blue", "red"],
            "word": ["007", "na", "none", "null"],
        }, given
        expected = [[1.5, 1, 1, 1, 3], [nan, 0, 0, nan, 1], [3, nan, 1, 0, 0], [4, 1, nan, 1, 2]]
        assert_array_equal(result.values, expected)


def test_a_sparse_frame_with_a_text_column_stays_sparse():
    frame = forms.table().astype(pd.SparseDtype(int, 0))
    frame["group"] = np.where(COUNTS[:, 0] > 1, "b", "a")
    with open_source(frame) as source:
        assert sparse.issparse(source.blocks(1000)[0].read())
    assert_array_equal(read(frame).values, np.c_[COUNTS, COUNTS[:, 0] > 1])


def test_names_are_made_unique_openly():
    result = read(pd.DataFrame(COUNTS, columns=["a", "a", "a.1", 1, "1", "a"]))
    assert result.names == ["a", "a.2", "a.1", "1", "1.1", "a.3"]
    assert "renamed: 'a.2', '1.1', 'a.3'" in result.notes


def test_a_mapping_is_put_in_the_order_of_its_columns():
    assert read(COUNTS[:, :3], vocabulary={"c": 2, "a": 0, "b": 1}).names == ["a", "b", "c"]


def test_a_source_passes_through_unchanged():
    with open_source(forms.table()) as source:
        assert read(source, vocabulary=list("abcdef")).names == list("abcdef")
        assert source.names == NAMES
        assert_array_equal(read(source, transpose=True).values, COUNTS.T)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((0, 3)), "empty"),
        (np.zeros((3, 0)), "empty"),
        (sparse.csr_array((0, 3)), "empty"),
        (pd.DataFrame(), "empty"),
        (np.zeros(3), "two dimensions"),
        (sparse.coo_array(np.ones(3)), "two dimensions"),
        (da.zeros((2, 2, 2)), "two dimensions"),
        (np.ones((2, 2), complex), "complex"),
        (sparse.csr_array(np.ones((2, 2), complex)), "complex"),
        (pd.DataFrame({"a": [1.0, 2], "z": [1j, 2]}), "'z' holds complex"),
        (pd.DataFrame({"a": [1.0, 2], "z": [[1], [2]]}), "'z' holds list"),
        (pd.DataFrame({"a": [1.5, 2, "oops", 4]}), "index '2'.*'a' holds numbers, but 'oops'"),
        ([[1, 2], [3]], "differ in length"),
        (None, "is a NoneType"),
        ({"a": [1]}, "is a dict"),
        ("no/such.csv", "such.csv does not exist"),
        ("no/such/*.csv", "no data files"),
        ("nonsense://x", "Cannot reach"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(IgglError, match=message):
        read(data)


def test_unknown_keywords_are_refused(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'transpose'"):
        ingest(COUNTS, tmp_path / "s", transposed=True)


def test_the_options_import_nothing_heavy():
    code = "import sys, iggl_dask.options as d; d.ReadOptions(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
