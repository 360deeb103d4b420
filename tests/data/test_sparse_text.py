import gzip
import io
import json
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from iggl_dask.data.opening import describe
from iggl_dask.data.vocabulary import read_word_list
from iggl_dask.errors import IgglError, InputError, StorageError
from tests.data import forms, fuzz
from tests.data.reading import read

MM = "%%MatrixMarket matrix coordinate real general\n"


def random_triplets(seed):
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(2, 80, 2)), rng.integers(1, 1500)
    rows, columns = (rng.random(count) ** 3 * size // 1 for size in shape)
    rows, columns = rows.astype(int), columns.astype(int)
    columns[0], columns[-1] = 0, shape[1] - 1
    # Eighths add up exactly in any order.
    values = rng.integers(-50, 300, count) / rng.choice([1, 8])
    expected = np.zeros(shape)
    np.add.at(expected, (rows, columns), values)
    gap, end = rng.choice([" ", " ", "\t", "   "]), rng.choice(["\n", "\r\n", " \n", "\n\n"])
    return rows, columns, values, expected, gap, end


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("format", ["mtx", "uci", "ldac", "svmlight"])
def test_round_trip(save, tiny_pieces, format, seed):
    rows, columns, values, expected, gap, end = random_triplets(seed)
    sizes = [*expected.shape, len(values)]
    if format in ("mtx", "uci"):
        lines = [[MM.strip()], ["% a comment"], sizes] if format == "mtx" else [[x] for x in sizes]
        lines += zip(rows + 1, columns + 1, values, strict=True)
    else:
        lines, first = [], int(format == "svmlight")
        for row in range(len(expected)):
            own = rows == row
            pairs = [f"{j + first}:{x}" for j, x in zip(columns[own], values[own], strict=True)]
            lines.append([-1 if first else len(pairs), *pairs])
    path = save("".join(gap.join(map(str, line)) + end for line in lines))
    assert_array_equal(read(path).values, expected)
    assert_array_equal(read(path, transpose=True).values, expected.T)


@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("symmetric", 1), ("skew-symmetric", -1)])
def test_symmetries_as_scipy_writes_them(tmp_path, tiny_pieces, layout, symmetry, sign):
    half = np.random.default_rng(0).normal(size=(30, 30))
    scipy.io.mmwrite(tmp_path / "t.mtx", layout(half + sign * half.T), symmetry=symmetry)
    assert_array_equal(read(tmp_path / "t.mtx").values, half + sign * half.T)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MM.replace("real", "pattern") + "2 2 2\n1 2\n2 1\n", [[0, 1], [1, 0]]),
        (MM.upper() + "1 2 2\n 1 1 1.5D+1\n% note\n1 2 NA", [[15, np.nan]]),
        (MM + "2 2 0\n", [[0, 0], [0, 0]]),
        ("2 0:1 1:2\n0\n1 1:3\n", [[1, 2], [0, 0], [0, 3]]),
        ("# note\n1,2 1:1 # a:b\n 2:5\n+1\n", [[1, 0], [0, 5], [0, 0]]),
    ],
)
def test_odd_but_valid_files(save, text, expected):
    assert_array_equal(read(save(text)).values, expected)


def npy_claiming(shape):
    content = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(content, header)
    return content.getvalue() + bytes(16)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MM + "9 9 1000000000000\n1 1 1\n", "1,000,000,000,000 entries, past the limit"),
        ("9\n9\n1000000000000\n1 1 1\n", "entries, past the limit"),
        (MM + "2000000000 9 1\n1 1 1\n", "empty rows"),
        (MM + "9 99999999 1\n1 1 1\n", "columns, past the limit"),
        (MM + "-2 2 1\n1 1 1\n", "negative size"),
        (MM + "2 2 3\n1 1 1\n2 2 1\n", "truncated: it ends after entry 2 of the 3"),
        (MM + "2 2 2\n1 1 1\n2 2", "line 4: expected 3 numbers"),
        (MM + "2 2 1\n1 1 1\n\n2 2 1\n", "line 5: there are more entries"),
        (MM + "2 2 2\n1 1 1\n%\n2 3 1\n", "line 5: column 3 is outside 1 to 2"),
        (MM + "2 2 1\n0 1 1\n", "line 3: row 0 is outside"),
        (MM + "2 2 1\n0x1 1 1\n", "line 3: '0x1' is not a whole number"),
        (MM + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a number"),
        (MM, "ends within its header"),
        (MM + "0 0 0\n", "empty"),
        (MM.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (MM.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        ("2 0:1 1:2\n1 0:1\n3 0:1 1:", "line 3: it announces '3' terms but has 2"),
        ("7 1:1 2:2\n7 1:1 2:", "line 2: '2:' is not an index:value pair"),
        ("7 1:1 2:2\n7 -1:1\n", "line 2: term -1 is outside"),
        ("7 1:1\n7 999999999999:1\n", "line 2: term 999999999999 is outside"),
        (gzip.compress((MM + "2 2 1\n1 1 1\n").encode())[:-9], "end-of-stream.*truncated"),
        (npy_claiming((10**6, 10**6)), "past the limit"),
        (npy_claiming((3, 3)), "truncated: it ends after 16 of its 72 bytes"),
        # Found by fuzzing: read as a later version, these headers claim to be gigabytes long.
        (npy_claiming((1, 2)).replace(b"NUMPY", b"NUMPY,"), "unknown .npy version"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff{}", "EOF.*truncated"),
        (pickle.dumps([[1]]), "pickle, which is never loaded"),
        (b"", "is empty"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_files(save, content, message):
    with pytest.raises(IgglError, match=message) as caught:
        read(save(content))
    assert "t.txt" in str(caught.value)


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore:Reading `.npy`")
@pytest.mark.parametrize("parser", fuzz.SAMPLES)
def test_mutated_files_are_read_or_refused(tmp_path, parser):
    assert [fuzz.finding(parser, seed, tmp_path) for seed in range(60)] == [None] * 60


def test_one_huge_index_costs_little_memory(save):
    # Found by fuzzing: describing this file made ten million names.
    path = save("2 9999999:1 3:2\n1 2:2\n")
    describe(path)
    tracemalloc.start()
    try:
        assert describe(path).n_columns == 10**7
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_an_endless_line(save, monkeypatch):
    monkeypatch.setattr("iggl_dask.data.text.MAX_LINE_BYTES", 2**20)
    with pytest.raises(InputError, match="line 2: the line is longer than the limit of 1 MiB"):
        read(save(gzip.compress(b"a,b\n" + b"1" * 2**21)))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Trap(tmp_path / "sprung")]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", objects)
    np.savez(tmp_path / "c.npz", format="dia", shape=[1, 1], data=objects, offsets=[0])
    for name in ("a.npy", "b.npz", "c.npz"):
        with pytest.raises(InputError, match="never loaded"):
            read(tmp_path / name)
    store, _ = forms.FORMS["xarray zarr v2"](tmp_path)
    metadata = json.loads((store / "word/.zarray").read_text())
    metadata |= {"filters": [{"id": "vlen-utf8"}, {"id": "pickle"}], "compressor": None}
    (store / "word/.zarray").write_text(json.dumps(metadata))
    (store / "word/0").write_bytes(pickle.dumps(objects))
    with pytest.raises(IgglError, match="pickle"):
        read(store)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("indices", "indptr", "message"),
    [([0, 5], [0, 1, 2], "entry 1 has index 5"), ([0, 1], [0, 2, 1], "pointers decrease"),
     ([0, 1], [0, 1, 9], "do not match"), ([0, 1], [0, 2], "do not fit")],
)  # fmt: skip
def test_damaged_sparse_arrays(tmp_path, indices, indptr, message):
    arrays = {"data": [1, 1], "indices": indices, "indptr": indptr}
    np.savez(tmp_path / "t.npz", format="csr", shape=[2, 2], **arrays)
    with pytest.raises(IgglError, match=message):
        read(tmp_path / "t.npz")


@pytest.mark.parametrize(
    "name", ["npz csr", "mat sparse", "parquet", "xlsx", "h5ad csr", "csv gzip"]
)
def test_truncated_binary_files(tmp_path, name):
    path, _ = forms.FORMS[name](tmp_path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(StorageError, match=f"{path.name}.*truncated"):
        read(path)


def test_vocabularies(save):
    path = save(MM + "3 2 1\n1 1 1\n", "t.mtx")
    with pytest.raises(InputError, match=r"number of rows.*--transpose"):
        read(path, vocabulary=["a", "b", "c"])
    with pytest.raises(InputError, match="1 names for 2 columns"):
        read(path, vocabulary=["a"])
    with pytest.raises(StorageError, match=r"absent\.txt"):
        read(path, vocabulary="absent.txt")
    assert read(path, vocabulary=save('{"y": 1, "x": 0}', "v.json")).names == ["x", "y"]
    save("a\nb\nc\nd\n", "vocab.txt")
    assert "4 names for 2 columns, so it was not used" in read(path).notes
    save("a\nb\nc\n", "vocab.txt")
    with pytest.raises(InputError, match="--transpose"):
        read(path)
    assert read(path, transpose=False).names == ["0", "1"]
    assert read(path, transpose=True).names == ["a", "b", "c"]


def test_svmlight_numbering_is_never_guessed_against_a_vocabulary(save):
    path, words = save("9 1:5\n9 2:6\n"), ["a", "b", "c"]
    with pytest.raises(InputError, match="--zero-based"):
        read(path, vocabulary=words)
    assert_array_equal(read(path, vocabulary=words, zero_based=True).values, [[0, 5, 0], [0, 0, 6]])
    assert_array_equal(
        read(path, vocabulary=words, zero_based=False).values, [[5, 0, 0], [0, 6, 0]]
    )
    with pytest.raises(InputError, match="line 2: term 2 is out of range"):
        read(path, vocabulary=["a"])
    with pytest.raises(InputError, match=r"number of rows.*--transpose"):
        read(save("1 0:1\n1 1:1\n1 0:2\n"), vocabulary=words)


def test_svmlight_shards_share_their_numbering(save):
    save("9 1:5\n", "s/a2.txt")
    folder = save("9 0:1 2:6\n", "s/a10.txt").parent
    assert_array_equal(read(folder).values, [[0, 5, 0], [1, 0, 6]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_word_lists(save, encoding):
    path = save("na\r\nnull\r\n\r\n 007 \r\nNaN\r\nnew york\r\nnaïve".encode(encoding))
    assert read_word_list(path) == ["na", "null", "007", "NaN", "new york", "naïve"]
