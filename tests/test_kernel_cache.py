"""The kernels' cache is read where it cannot be written, and its faults cost only a compilation."""

import errno
import importlib.util
import sys
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

import iggl_dask as ig
from iggl_dask import compiling
from iggl_dask._jit import c_function, kernel


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a function as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    source = tmp_path / "doubling.py"
    source.write_text("def twice(x):\n    return 2 * x\n")

    def imported():
        spec = importlib.util.spec_from_file_location("doubling", source)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.twice

    return imported


def is_loaded(function, value=2):
    twice = kernel(function)
    assert twice(value) == 2 * value
    return bool(twice.stats.cache_hits)


def forbid_writing(monkeypatch, folder):
    """Root can write anywhere, so the trial file with which Numba asks is refused instead."""
    plain = tempfile.TemporaryFile

    def trial_file(dir):
        if Path(dir).is_relative_to(folder):
            raise PermissionError(errno.EACCES, "Permission denied")
        return plain(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", trial_file)


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def zeros_in_the_machine_code(content):
    start = len(content) // 8
    return content[:start] + bytes(200) + content[start + 200 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda c: c[:-40], zeros_in_the_machine_code])
def test_a_damaged_file_is_written_anew(fresh, tmp_path, suffix, damage):
    assert not is_loaded(fresh())
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert not is_loaded(fresh())
    assert is_loaded(fresh())


def test_a_full_disk_leaves_no_index_that_leads_to_other_code(fresh, tmp_path, monkeypatch):
    assert not is_loaded(fresh(), 2)
    next(tmp_path.rglob("*.nbi")).unlink()
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full_disk)
    assert not is_loaded(fresh(), 0.25)
    assert not is_loaded(fresh(), 0.25)


@pytest.mark.parametrize("own_folder", ["__pycache__", "named"])
def test_a_read_only_cache_is_read_and_new_kernels_go_elsewhere(
    fresh, tmp_path, monkeypatch, own_folder
):
    if own_folder == "named":
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / own_folder))
    assert not is_loaded(fresh())
    forbid_writing(monkeypatch, tmp_path / own_folder)
    assert is_loaded(fresh())
    assert [is_loaded(fresh(), 0.25), is_loaded(fresh(), 0.25)] == [False, True]
    assert len(list((tmp_path / own_folder).rglob("*.nbc"))) == 1


def test_a_c_function_is_read_where_nothing_is_writable(fresh, tmp_path, monkeypatch):
    signature = numba.float64(numba.float64)
    assert c_function(fresh(), signature).cache_hits == 0
    forbid_writing(monkeypatch, tmp_path)
    twice = c_function(fresh(), signature)
    assert twice.cache_hits == 1 and twice.ctypes(1.5) == 3


def test_compiling_ahead_says_if_nothing_could_be_saved(fresh, monkeypatch):
    monkeypatch.setattr(compiling, "_examples", lambda _: [lambda: is_loaded(fresh())])
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full_disk)
    with pytest.raises(ig.StorageError, match=r"__pycache__: No space left.*NUMBA_CACHE_DIR"):
        compiling.compile_kernels(lambda *_: None)
