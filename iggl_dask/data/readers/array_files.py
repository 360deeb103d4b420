"""NumPy's .npy and .npz, SciPy's sparse .npz, and MATLAB files before version 7.3."""

import io
import math
import zipfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from scipy import sparse

from iggl_dask.data.arrays import compressed_reading, dense_reading, label, sparse_reading
from iggl_dask.data.files import Place
from iggl_dask.data.limits import MAX_ENTRIES, check_claim, check_limit
from iggl_dask.data.matrices import check_two_dimensions, real_dtype
from iggl_dask.data.reading import Reading, Session, choose_key, listed
from iggl_dask.data.registry import Probe, reads, seekable
from iggl_dask.data.spill import RUN_ENTRIES, TripletSorter
from iggl_dask.data.vocabulary import WORD_LIST, check_word_lists
from iggl_dask.errors import InputError

_MAX_HEADER_BYTES = 2**16  # all that version 1 of .npy allows
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")


class _NpyArray:
    """An .npy stream, sliced along the axis that it stores first. Nothing is ever unpickled."""

    def __init__(self, file: IO[bytes], size: int, where: str) -> None:
        formats = np.lib.format
        # Read from a bounded copy, because a damaged header may claim to be gigabytes long.
        header = io.BytesIO(file.read(_MAX_HEADER_BYTES))
        version = formats.read_magic(header)
        if version not in ((1, 0), (2, 0), (3, 0)):
            raise InputError(f"{where} has the unknown .npy version {version}. Write it again.")
        read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        shape, self.is_transposed, self.dtype = read(header)
        self.shape = shape[::-1] if self.is_transposed else shape
        self._file, self._offset, self._where = file, header.tell(), where
        self._available = size - self._offset

    def checked(self) -> "_NpyArray":
        if self.dtype.hasobject:
            raise InputError(
                f"{self._where} holds pickled Python objects, which are never loaded, because "
                "that can run code. Save it as numbers, or with scipy.sparse.save_npz."
            )
        check_limit(self._where, math.prod(self.shape), MAX_ENTRIES, "entries")
        needed = math.prod(self.shape) * self.dtype.itemsize
        if self._available < needed:
            raise InputError(
                f"{self._where} is truncated: it ends after {self._available:,} of its "
                f"{needed:,} bytes of data. Copy or write it again."
            )
        return self

    def _read(self, first: int, count: int) -> np.ndarray:
        self._file.seek(self._offset + first * self.dtype.itemsize)
        return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype, count)

    def whole(self) -> np.ndarray:
        return self._read(0, math.prod(self.shape))

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        width = math.prod(self.shape[1:])
        return self._read(start * width, (stop - start) * width).reshape(-1, *self.shape[1:])


def _dense(array: _NpyArray, where: str, format: str) -> Reading:
    reading = dense_reading(array.checked(), where, format)
    reading.is_flipped = array.is_transposed
    return reading


@reads("npy", lambda probe: probe.start.startswith(b"\x93NUMPY"))
def read_npy(files: Sequence[Place], session: Session) -> Reading:
    """Read a two-dimensional .npy file."""
    file, where = seekable(files[0], session), str(files[0])
    size = file.seek(0, 2)
    file.seek(0)
    return _dense(_NpyArray(file, size, where), where, "NumPy")


def _read_coordinates(
    arrays: list[_NpyArray], shape: list[int], where: str, session: Session
) -> Reading:
    check_two_dimensions(shape, where)
    data, *coordinates = arrays
    real_dtype(data.dtype, where)
    check_claim(where, (shape[0], shape[1]), data.shape[0])
    if any(axis.shape != data.shape or axis.dtype.kind not in "iu" for axis in coordinates):
        raise ValueError("its coordinates do not match its entries")
    sorter = TripletSorter(session, session.wants_transpose())
    for start in range(0, data.shape[0], RUN_ENTRIES):
        rows, columns, values = (a[start : start + RUN_ENTRIES] for a in (*coordinates, data))
        outside = (rows < 0) | (rows >= shape[0]) | (columns < 0) | (columns >= shape[1])
        if outside.any():
            raise InputError(
                f"{where}: entry {start + outside.argmax()} lies outside the shape "
                f"{shape[0]} × {shape[1]}. The matrix is damaged; write it again."
            )
        sorter.add(rows, columns, values.astype(np.float64))
    return sorter.reading((shape[0], shape[1]), "SciPy sparse")


@reads("npz", lambda probe: probe.members and "xl/workbook.xml" not in probe.members)
def read_npz(files: Sequence[Place], session: Session) -> Reading:
    """Read a SciPy sparse matrix, or one matrix from a NumPy archive."""
    file, where = seekable(files[0], session), str(files[0])
    archive = session.resources.enter_context(zipfile.ZipFile(file))
    members = {
        entry.filename.removesuffix(".npy"): _NpyArray(
            session.resources.enter_context(archive.open(entry)), entry.file_size, where
        )
        for entry in archive.infolist()
        if entry.filename.endswith(".npy")
    }
    if not members:
        raise InputError(f"{where} is a zip archive. Unpack it, and give the data file inside.")
    if not {"format", "shape", "data"} <= members.keys():
        matrices = [name for name, array in members.items() if len(array.shape) == 2]
        key = choose_key(where, "array", matrices, session.options.key)
        if len(members) > 1:
            session.note(f"Read the array {key!r}, and none of the others in the archive.")
        reading = _dense(members[key], where, "NumPy")
        check_word_lists(
            where, {name: each.shape for name, each in members.items()}, reading, session
        )
        return reading
    for array in members.values():
        array.checked()
    layout = members["format"].whole().astype(str)[0]
    shape = members["shape"].whole().tolist()
    if layout in ("csr", "csc"):
        arrays = [members[name] for name in ("data", "indices", "indptr")]
        return compressed_reading(arrays, shape, where, "SciPy sparse", by_columns=layout == "csc")
    if layout == "coo" and "row" in members:
        arrays = [members[name] for name in ("data", "row", "col")]
        return _read_coordinates(arrays, shape, where, session)
    check_two_dimensions(shape, where)
    check_claim(where, (shape[0], shape[1]), math.prod(members["data"].shape))
    file.seek(0)
    matrix = sparse.load_npz(file)
    if layout == "bsr":
        matrix.check_format(full_check=True)
    return sparse_reading(matrix, where, "SciPy sparse", session.wants_transpose())


def _cell_strings(cells: Any) -> list[str] | None:
    texts = [np.asarray(cell) for cell in cells.ravel()]
    if all(text.dtype.kind == "U" and text.size <= 1 for text in texts):
        return ["".join(text.ravel().tolist()).strip() for text in texts]
    return None


def _is_matlab(probe: Probe) -> bool:
    is_version_4 = probe.name.endswith(".mat") and 0 in probe.start[:4]  # it has no mark
    return is_version_4 or probe.start.startswith(b"MATLAB 5.0")


@reads("mat", _is_matlab)
def read_matlab(files: Sequence[Place], session: Session) -> Reading:
    """Read one variable. This format cannot be streamed, and holds at most 2 GB in a variable."""
    from scipy.io import loadmat, whosmat

    file, where = seekable(files[0], session), str(files[0])
    variables = whosmat(file)
    shapes = {
        name: shape
        for name, shape, kind in variables
        if kind.startswith(_MATLAB_NUMBERS) and len(shape) == 2
    }
    candidates = list(shapes)
    if session.options.key is None:
        candidates = [name for name in shapes if min(shapes[name]) > 1] or candidates
    key = choose_key(where, "variable", candidates, session.options.key)
    if others := [name for name, _, _ in variables if name != key]:
        session.note(f"Read the variable {key!r}. The file also holds {listed(others)}.")
    check_claim(where, shapes[key], 0)
    matrix = loadmat(file, variable_names=[key], spmatrix=False)[key]
    flip = session.wants_transpose()
    if sparse.issparse(matrix):
        matrix = matrix.tocsc()
        arrays = (matrix.data, matrix.indices, matrix.indptr)
        reading = compressed_reading(arrays, matrix.shape, where, "MATLAB", by_columns=True)
    else:
        reading = dense_reading(matrix, where, "MATLAB", by_columns=flip)
    texts = {name: shape for name, shape, kind in variables if kind in ("cell", "char")}
    check_word_lists(where, texts, reading, session)
    width = matrix.shape[int(not flip)]
    lists = [name for name, shape in texts.items() if math.prod(shape) == width in shape]
    lists = list(filter(WORD_LIST.search, lists)) or lists
    names = None
    if len(lists) == 1 and matrix.shape[0] != matrix.shape[1]:
        names = _cell_strings(loadmat(file, variable_names=lists)[lists[0]])
    if names:
        session.note(f"Column names come from the variable {lists[0]!r}.")
    return label(reading, lambda: names if flip else None, lambda: None if flip else names, where)
