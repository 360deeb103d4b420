"""Find the files behind an address, tell their format from their content, and read them."""

import re
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import IO

from iggl_dask.data.arrays import label
from iggl_dask.data.files import Place, failures_of_reading, failures_of_writing, natural_order
from iggl_dask.data.reading import Numbered, Reading, Session, listed
from iggl_dask.data.spill import collect, collector, flipped
from iggl_dask.data.store import open_store
from iggl_dask.data.text import PIECE_BYTES, first_lines
from iggl_dask.data.vocabulary import read_lines
from iggl_dask.errors import InputError, StorageError, import_extra

_TABLES = ("csv", "xlsx", "parquet")
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_UNREADABLE = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded, because that can run code",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"RD[XA][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"ARROW1": "an Arrow or Feather file",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "an HTML or XML page",
}
_NOT_A_SHARD = re.compile(
    r"[._~].*|(readme|licen[cs]e|vocab|stop_?words|labels\.).*|.*[._](vocab(\.txt)?|terms|crc|md)",
    re.IGNORECASE,
)
_PAIR_LINE = re.compile(rb"([-+0-9.eE,]+\s+)?(qid:\S+\s+)?[0-9]+:[^\s:,;]+(\s+[0-9]+:\S|\s*$)")


def _text_format(place: Place, session: Session) -> str:
    lines = first_lines(place, session, 200)
    if not lines:
        raise InputError(f"{place} is empty.")
    if lines[0].lower().lstrip(b"%").startswith(b"matrixmarket"):
        return "mtx"
    if all(line.isdigit() for line in lines[:3]) and len(lines) > 3 and len(lines[3].split()) == 3:
        return "uci"
    rows = [row for line in lines if (row := line.partition(b"#")[0].strip())]
    with_pairs = [row for row in rows if len(row.split(None, 1)) > 1 or b":" in row]
    if with_pairs and _PAIR_LINE.match(with_pairs[0]):
        if place.plain_name.lower().endswith((".svm", ".svmlight", ".libsvm")):
            return "svmlight"
        # A few lines that disagree with their count are damage, for the reader to report.
        counted = [row.split(None, 1)[0] == b"%d" % row.count(b":") for row in with_pairs]
        return "ldac" if 2 * sum(counted) >= len(counted) else "svmlight"
    return "mtx" if place.plain_name.lower().endswith(".mtx") else "csv"


def detect_format(place: Place, session: Session) -> str:
    """The format of a file, by its content."""
    with failures_of_reading(place), place.open() as (content, _):
        start = content.read(520)
        if _HDF5_MAGIC in (start[:8], start[512:]) and session.options.format in (None, "mat"):
            return "hdf5"
        if session.options.format:
            return session.options.format
        if start.startswith(b"PK\x03\x04"):
            return "xlsx" if "xl/workbook.xml" in zipfile.ZipFile(content).namelist() else "npz"
    for magic, format in ((b"\x93NUMPY", "npy"), (b"MATLAB 5.0", "mat")):
        if start.startswith(magic):
            return format
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b',;\t "':
        return "parquet"
    if place.plain_name.lower().endswith(".mat") and 0 in start[:4]:
        return "mat"  # Version 4 has no mark of its own.
    for magic, what in _UNREADABLE.items():
        if re.match(magic, start):
            raise InputError(f"{place} is {what}. Unpack it, or save it as CSV, Parquet or .npz.")
    return _text_format(place, session)


def seekable(place: Place, session: Session) -> IO[bytes]:
    """The content of a binary file for random access, unpacked first if it is compressed."""
    content, raw = session.resources.enter_context(place.open())
    if content is raw and raw.seekable():
        return raw
    copy = session.temporary_file()
    while piece := content.read(PIECE_BYTES):
        with failures_of_writing(session.scratch_name):
            while piece:
                piece = piece[copy.write(piece) :]
    copy.seek(0)
    return copy


def _tenx_features(matrix: Place) -> Place | None:
    """The list of genes that makes a Matrix Market file part of a 10x folder."""
    if not matrix.plain_name.endswith("matrix.mtx"):
        return None
    prefix = matrix.plain_name.removesuffix("matrix.mtx")
    return matrix.parent.find(f"{prefix}features.tsv", f"{prefix}genes.tsv")


def _read_matrix_market(place: Place, session: Session) -> Reading:
    from iggl_dask.data.hierarchies import TENX_NOTE, note_feature_types
    from iggl_dask.data.triplet_text import read_matrix_market

    features = _tenx_features(place)
    reading = read_matrix_market(place, session, session.wants_transpose(features is not None))
    if features is None:
        return reading
    reading.format, reading.variables_in_rows = "10x", True
    if reading.is_flipped:
        session.note(f"{TENX_NOTE} Their names come from {features.name}.")
    genes = [line.split("\t") for line in read_lines(features, session)]
    note_feature_types([fields[2] for fields in genes if len(fields) > 2], session)
    barcodes = place.parent.find(place.plain_name.replace("matrix.mtx", "barcodes.tsv"))
    return label(
        reading,
        lambda: [fields[:2][-1] for fields in genes],
        lambda: read_lines(barcodes, session) if barcodes else None,
        place.parent,
    )


def _read_files(files: Sequence[Place], format: str, session: Session) -> Reading:
    """Read one file, or several of a format whose reader joins them itself."""
    place, where = files[0], str(files[0])
    if format in _TABLES:
        from iggl_dask.data.table_files import read_table_files

        return read_table_files(files, format, session, seekable)
    if format in ("ldac", "svmlight"):
        from iggl_dask.data.pair_text import read_pairs

        return read_pairs(files, session, is_ldac=format == "ldac")
    if format == "mtx":
        return _read_matrix_market(place, session)
    if format == "uci":
        from iggl_dask.data.triplet_text import read_docword

        return read_docword(place, session)
    file = seekable(place, session)
    if format == "hdf5":
        from iggl_dask.data.hierarchies import read_node

        h5py = import_extra("h5py", "hdf5", f"Reading {place.name}")
        root = session.resources.enter_context(h5py.File(file, "r"))
        return read_node(root, where, "HDF5", session)
    from iggl_dask.data import array_files

    if format == "npy":
        return array_files.read_npy(file, where)
    read = array_files.read_npz if format == "npz" else array_files.read_matlab
    reading = read(file, where, session)
    reading.is_portable = False
    return reading


def _stack(files: Sequence[Place], format: str, session: Session) -> Reading:
    """Read each shard with its variables in columns, and put them one below the other."""
    first, target, n_rows = None, None, 0
    for place in files:
        with ExitStack() as resources, failures_of_reading(place):
            own = replace(session, resources=resources, progress=None)
            shard = _read_files([place], format, own)
            if own.wants_transpose(shard.variables_in_rows) != shard.is_flipped:
                shard = flipped(shard, own)
            if first is None or target is None:
                first, target = shard, collector(session, shard.is_sparse, flip=False)
            names, expected = shard.source.names, first.source.names
            are_unnamed = isinstance(names, Numbered) and isinstance(expected, Numbered)
            if len(names) != len(expected) or not (are_unnamed or names[:] == expected[:]):
                raise InputError(
                    f"{place} has other variables than {files[0]} ({len(names):,} and "
                    f"{len(expected):,}). Shards need the same variables in the same order."
                )
            n_rows = collect(target, shard.source, n_rows)
        session.report_parsed(place, place.size())
    assert first is not None and target is not None
    source = target.reading((n_rows, len(first.source.names)), first.format).source
    source.names = first.source.names
    return replace(first, source=source, n_nonzero=None)


def _find_files(place: Place) -> list[Place]:
    fs = place.fs
    if place.is_file():
        return [place]
    if place.exists():
        if not fs.isdir(place.path):
            raise InputError(f"{place} is a pipe or device. Save its content to a file first.")
        paths = [
            path
            for path in fs.find(place.path)
            if not any(map(_NOT_A_SHARD.fullmatch, path[len(place.path) :].split("/")))
        ]
    elif re.search(r"[*?\[]", place.path):
        paths = [path for path in fs.glob(place.path) if fs.isfile(path)]
        paths = [
            path for path in paths if not _NOT_A_SHARD.fullmatch(Place(fs, path).name)
        ] or paths
    else:
        raise StorageError(f"{place} does not exist. Check the path.")
    files = sorted((Place(fs, path) for path in paths), key=natural_order)
    if not files:
        raise StorageError(f"There are no data files at {place}. Check the path.")
    tenx = [file for file in files if _tenx_features(file)]
    companion = re.compile(r".*(features|genes|barcodes)\.tsv")
    return [file for file in files if not (tenx and companion.fullmatch(file.plain_name))]


def read_address(place: Place, session: Session) -> Reading:
    """Read a store, a file, or a folder or pattern of shards."""
    if ours := open_store(place):
        return ours.reading()
    if any((place / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        from iggl_dask.data.hierarchies import read_zarr

        return read_zarr(place, session)
    if (place / "X/zarr.json").is_file():
        raise StorageError(f"{place / 'zarr.json'} is missing. Restore it, or ingest again.")
    session.files = files = _find_files(place)
    session.stored_bytes = sum(file.size() for file in files)
    formats = {detect_format(file, session): file for file in files}
    if len(formats) > 1:
        raise InputError(
            f"{place} holds files of different formats, such as "
            f"{listed([file.name for file in formats.values()])}. "
            "Give one file, or a pattern such as 'part-*.csv' that matches only the shards."
        )
    (format,) = formats
    if len(files) > 1:
        session.note(f"Joined {len(files):,} files in order: {listed([f.name for f in files], 3)}.")
        if session.wants_transpose():
            session.note("Each file was transposed first: it must hold all the variables.")
        if format not in (*_TABLES, "ldac", "svmlight") or session.wants_transpose():
            return _stack(files, format, session)
    return _read_files(files, format, session)
