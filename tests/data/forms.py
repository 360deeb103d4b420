"""One small table of counts, saved in every form by the libraries that usually write it.

`FORMS[name](folder)` writes into an empty folder and returns the path to give, and the reading
options that the form needs. Each must read as `COUNTS` under `NAMES`.
"""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import scipy.io
from scipy import sparse

NAMES = ["na", "null", "true", "007", "café", "zeta"]


def _counts():
    rng = np.random.default_rng(6)
    latent = rng.normal(size=(120, len(NAMES)))
    latent[:, 1::2] = 0.85 * latent[:, ::2] + 0.5 * latent[:, 1::2]
    counts = rng.poisson(np.exp(0.8 + 0.8 * latent))
    # A long table cannot hold an empty row.
    return counts[counts.any(axis=1)]


COUNTS = _counts()
N_ROWS, N_COLUMNS = COUNTS.shape
LABELS = [f"doc{row:03}" for row in range(N_ROWS)]
FORMS = {}


def table():
    return pd.DataFrame(COUNTS, columns=NAMES)


def form(name, file, *, vocabulary=None, **options):
    """Register a writer of `file`. It writes to the path, or returns the text or bytes."""

    def register(write):
        def make(folder):
            path = folder / file
            content = write(path)
            if isinstance(content, str | bytes):
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            if vocabulary:
                (folder / vocabulary).write_text("\n".join(NAMES) + "\n", encoding="utf-8")
            return path, options

        FORMS[name] = make
        return write

    return register


def csv_text(frame=None, index=False, **options):
    return (table() if frame is None else frame).to_csv(index=index, lineterminator="\n", **options)


def matrix_market(matrix):
    content = io.BytesIO()
    scipy.io.mmwrite(content, matrix)
    return content.getvalue()


def triplets():
    """Shuffled, with each count above 1 split in two."""
    entries = [(i, j, COUNTS[i, j]) for i, j in zip(*np.nonzero(COUNTS), strict=True)]
    entries = [(i, j, part) for i, j, count in entries for part in (1, count - 1) if part]
    return np.random.default_rng(0).permutation(entries)


def triplet_lines():
    return "".join(f"{i + 1} {j + 1} {count}\n" for i, j, count in triplets())


def long_table():
    entries = [(LABELS[i], j, count) for i, j, count in triplets()]
    return pd.DataFrame(entries, columns=["document", "term", "count"])


def ldac_text():
    rows = [[f"{j}:{row[j]}" for j in np.flatnonzero(row)[::-1]] for row in COUNTS]
    return "".join(f"{len(pairs)} {' '.join(pairs)}\n" for pairs in rows)


def svmlight(path, **options):
    from sklearn.datasets import dump_svmlight_file

    dump_svmlight_file(COUNTS, np.arange(N_ROWS) % 3, str(path), **options)


def annotated(matrix):
    import anndata

    obs, var = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (LABELS, NAMES))
    return anndata.AnnData(matrix, obs=obs, var=var)


def dataset():
    import xarray

    coordinates = {"word": np.array(NAMES, dtype=object)}
    return xarray.Dataset({"counts": (("document", "word"), COUNTS)}, coords=coordinates)


def zarr_array(path, **options):
    import zarr

    zarr.create_array(str(path), data=COUNTS, **options)


def shards(path, suffix, write):
    path.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(N_ROWS), 11)):
        write(table().iloc[rows], path / f"part-{number}.{suffix}")
    (path / "_SUCCESS").touch()


def labelled(labels, name=None):
    return table().set_axis(pd.Index(labels, name=name))


V = {"vocabulary": "vocab.txt"}
DATES = pd.date_range("2024-01-01", periods=N_ROWS)
BANNER = "%%MatrixMarket matrix coordinate integer general\n"

form("csv", "t.csv")(lambda _: csv_text())
form("tsv", "t.txt")(lambda _: csv_text(sep="\t"))
form("spaces", "t.txt")(lambda _: table().to_string(index=False))
form("csv gzip", "t.csv.gz")(lambda _: gzip.compress(csv_text().encode()))
form("csv bzip2", "t.csv.bz2")(lambda _: bz2.compress(csv_text().encode()))
form("csv xz, misnamed", "t.dat")(lambda _: lzma.compress(csv_text().encode()))
form("csv bom crlf", "t.csv")(lambda _: csv_text().replace("\n", "\r\n").encode("utf-8-sig"))
form("csv cr", "t.csv")(lambda _: csv_text().replace("\n", "\r"))
form("csv utf-16", "t.csv")(lambda _: csv_text(sep="\t").encode("utf-16"))
form("csv utf-16 unmarked", "t.csv")(lambda _: csv_text().encode("utf-16-be"))
form("csv cp1252", "t.csv")(lambda _: csv_text().encode("cp1252"))
form("csv mac", "t.csv", encoding="mac_roman")(lambda _: csv_text().encode("mac_roman"))
form("csv decimal commas", "t.csv")(lambda _: csv_text(table() * 1.0, sep=";", decimal=","))
form("csv sep line", "t.csv")(lambda _: "sep=;\n" + csv_text(sep=";"))
form("csv quoted", "t.csv")(lambda _: csv_text(quoting=1))
form("csv title", "t.csv")(lambda _: "Word counts, spring 2024\n\n" + csv_text())
form("csv padded title", "t.csv")(lambda _: "Counts,,,,,\nBy week,,,,,\n,,,,,\n" + csv_text())
form("csv empty rows", "t.csv")(lambda _: csv_text().replace("\n", "\n\n,,,,,\n", 9) + "\n \n")
form("csv trailing commas", "t.csv")(lambda _: csv_text().replace("\n", ",\n"))
form("csv pandas index", "t.csv")(lambda _: csv_text(index=True))
form("csv row numbers", "t.csv")(lambda _: csv_text(labelled(range(1, N_ROWS + 1), "k"), True))
form("csv row names", "t.csv")(lambda _: csv_text(labelled(LABELS, "text"), True))
form("csv dates", "t.csv")(lambda _: csv_text(labelled(DATES, "when"), True))
form("R write.csv", "t.csv")(lambda _: csv_text(labelled(LABELS, ""), True, quoting=2))
form("R write.table", "t.txt")(
    lambda _: csv_text(labelled(LABELS), True, sep=" ", index_label=False, quoting=2)
)
form("csv headerless", "t.csv", **V)(lambda _: csv_text(header=False))
form("csv transposed", "t.csv", transpose=True)(lambda _: csv_text(labelled(LABELS).T, True))
form("csv long", "t.csv", **V)(lambda _: csv_text(long_table()))
form("csv shards", "t")(lambda p: shards(p, "csv", lambda t, f: t.to_csv(f, index=False)))
form("xlsx", "t.xlsx")(lambda p: table().to_excel(p, index=False))
form("xlsx index, margins", "t.xlsx")(lambda p: table().to_excel(p, startrow=2, startcol=1))
form("parquet", "t.parquet")(lambda p: table().to_parquet(p))
form("parquet index", "t.parquet")(lambda p: labelled(DATES, "when").to_parquet(p))
form("parquet folder", "t")(lambda p: shards(p, "parquet", pd.DataFrame.to_parquet))
form("parquet long", "t.parquet", **V)(lambda p: long_table().to_parquet(p))
form("mtx", "t.mtx", **V)(lambda _: matrix_market(sparse.coo_array(COUNTS)))
form("mtx array", "t.mtx", **V)(lambda _: matrix_market(COUNTS))
form("mtx shuffled", "t.mtx.gz", vocabulary="vocabulary.txt")(
    lambda _: gzip.compress(
        f"{BANNER}{N_ROWS} {N_COLUMNS} {len(triplets())}\n{triplet_lines()}".encode()
    )
)
form("mtx transposed", "t.mtx", transpose=True, **V)(
    lambda _: matrix_market(sparse.coo_array(COUNTS.T))
)
form("uci", "docword.t.txt", vocabulary="vocab.t.txt")(
    lambda _: f"{N_ROWS}\n{N_COLUMNS}\n{len(triplets())}\n{triplet_lines()}"
)
form("ldac", "t.dat", **V)(lambda _: ldac_text())
form("svmlight from 0", "t.txt", **V)(lambda p: svmlight(p, comment="counts"))
form("svmlight from 1", "t.txt", **V)(
    lambda p: svmlight(p, zero_based=False, query_id=np.arange(N_ROWS))
)
form("npy", "t.npy", **V)(lambda p: np.save(p, COUNTS))
form("npy fortran", "t.npy", **V)(lambda p: np.save(p, np.asfortranarray(COUNTS, ">f4")))
form("npz dense", "t.npz", **V)(lambda p: np.savez(p, x=COUNTS, y=np.arange(N_ROWS)))
for layout in ("csr", "csc", "coo", "bsr"):
    form(f"npz {layout}", "t.npz", **V)(
        lambda p, layout=layout: sparse.save_npz(p, sparse.csr_array(COUNTS).asformat(layout))
    )
form("mat", "t.mat")(
    lambda p: scipy.io.savemat(p, {"x": COUNTS, "words": np.array(NAMES, dtype=object)})
)
form("mat sparse", "t.mat", **V)(
    lambda p: scipy.io.savemat(p, {"fea": sparse.csc_array(COUNTS * 1.0), "gnd": COUNTS[:, :1]})
)
for layout, convert in {
    "dense": np.array,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_matrix,
}.items():
    form(f"h5ad {layout}", "t.h5ad")(lambda p, to=convert: annotated(to(COUNTS)).write_h5ad(p))
    form(f"anndata zarr {layout}", "t.zarr")(
        lambda p, to=convert: annotated(to(COUNTS)).write_zarr(p)
    )
for version in (2, 3):
    form(f"xarray zarr v{version}", "t.zarr")(
        lambda p, v=version: dataset().to_zarr(p, zarr_format=v, consolidated=False)
    )


def _plain_zarr(version):
    def make(folder):
        zarr_array(folder / "t.zarr", chunks=(7, 4), zarr_format=version)
        (folder / "words.txt").write_text("\n".join(NAMES), encoding="utf-16")
        return folder / "t.zarr", {"vocabulary": str(folder / "words.txt")}

    return make


FORMS |= {f"zarr v{version}": _plain_zarr(version) for version in (2, 3)}


@form("mtx pattern of shards", "t/part-*.mtx", vocabulary="t/vocab.txt")
def _mtx_shards(path):
    shards(path.parent, "mtx", lambda t, f: f.write_bytes(matrix_market(sparse.coo_array(t))))


@form("10x folder", "t")
def _tenx_folder(path):
    path.mkdir()
    files = {
        "matrix.mtx": matrix_market(sparse.coo_array(COUNTS.T)),
        "features.tsv": "".join(
            f"G{j}\t{n}\tGene Expression\n" for j, n in enumerate(NAMES)
        ).encode(),
        "barcodes.tsv": "\n".join(LABELS).encode(),
    }
    for name, content in files.items():
        (path / f"{name}.gz").write_bytes(gzip.compress(content))


@form("10x h5", "t.h5")
def _tenx_hdf5(path):
    import h5py

    genes_by_cells = sparse.csc_array(COUNTS.T)
    with h5py.File(path, "w") as file:
        for part in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{part}"] = getattr(genes_by_cells, part)
        file["matrix/barcodes"] = np.array(LABELS, dtype="S")
        file["matrix/features/name"] = np.array([name.encode() for name in NAMES])


@form("mat 7.3", "t.mat", **V)
def _matlab_hdf5(path):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = COUNTS.T * 1.0
        file["x"].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@form("iggl store", "t.zarr")
def _store(path):
    from iggl_dask.data.store.matrix import write_store

    write_store(path, np.array_split(COUNTS, 3), NAMES)
