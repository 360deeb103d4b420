"""Numba's disk cache, made to serve where it is read-only and to do no harm where it is faulty."""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching

# Why this process could not save a kernel, by folder. Only `iggl compile` takes that for an error.
FAILED_SAVES: dict[str, OSError] = {}


class _CheckedFiles(caching.IndexDataCacheFile):
    """A kernel's files in one folder. Whatever is damaged counts as absent, and is written anew."""

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((self._label(key), data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            digest, content = super().load(key)
            if hashlib.sha256(content).digest() == digest:
                label, data = pickle.loads(content)
                if label == self._label(key):
                    return data
        return None

    def _label(self, key: Any) -> tuple[Any, ...]:
        """The index is written first, so after a failure or a race it may name another's file."""
        return numba.__version__, self._source_stamp, key

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


class _Folders:
    """Reads a kernel from the first folder that has it, and writes to the last."""

    def __init__(self, folders: Sequence[_CheckedFiles]) -> None:
        self._folders = folders

    def load(self, key: Any) -> Any:
        for folder in self._folders:
            data = folder.load(key)
            if data is not None:
                return data
        return None

    def save(self, key: Any, data: Any) -> None:
        self._folders[-1].save(key, data)

    def flush(self) -> None:
        self._folders[-1].flush()


def _even_if_read_only(locator: type) -> type:
    class Locator(locator):
        def ensure_cache_path(self) -> None:
            """Numba passes over a folder if this raises."""

    return Locator


_WRITABLE_LOCATORS = caching.CacheImpl._locator_classes
_ALL_LOCATORS: list[Any] = [_even_if_read_only(each) for each in _WRITABLE_LOCATORS]


class _Locating(caching.CompileResultCacheImpl):
    # If no folder is writable it settles on the last, so that all are read.
    _locator_classes = _WRITABLE_LOCATORS + _ALL_LOCATORS[::-1]


class KernelCache(caching.FunctionCache):
    """Numba takes the first folder that it can write to. This also reads those before it."""

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        paths = [*_folders_before(self.cache_path, function), self.cache_path]
        name, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _Folders([_CheckedFiles(path, name, stamp) for path in paths])

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            FAILED_SAVES[self.cache_path] = error


def _folders_before(chosen: str, function: Callable[..., Any]) -> list[str]:
    paths = []
    for kind in _ALL_LOCATORS:
        locator = kind.from_function(function, inspect.getfile(function))
        if locator is None:
            continue
        if locator.get_cache_path() == chosen:
            break
        paths.append(locator.get_cache_path())
    return paths
