"""The n×m state of Algorithm 1: generations of files, one for each block.

A pass reads one generation and writes another, so a task that is lost can simply run again.
"""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from iggl_dask.data.files import Place, explained, scratch_folder
from iggl_dask.engine.checkpoint import from_archive, to_archive

_MARKER = "marker"


@dataclass(frozen=True)
class Scratch:
    place: Place

    def write(self, generation: str, block: int, values: np.ndarray) -> None:
        with self._explained():
            if not (self.place / _MARKER).exists():
                raise FileNotFoundError("this worker cannot see it")
            (self.place / f"{generation}/{block}").write_whole(to_archive(values))

    def read(self, generation: str, block: int) -> np.ndarray:
        with self._explained():
            return np.asarray(from_archive((self.place / f"{generation}/{block}").read()))

    def keep_only(self, generations: Collection[str]) -> None:
        for name in set(self.place.names()) - {*generations, _MARKER}:
            (self.place / name).remove()

    def _explained(self) -> AbstractContextManager[None]:
        fix = "Name a folder that has room and that all workers share, with scratch= (--scratch)."
        return explained(f"use the scratch store {self.place}", fix)


@contextmanager
def open_scratch(parent: Any) -> Iterator[Scratch]:
    """A new scratch store under `parent`, removed on exit."""
    with scratch_folder(parent) as place:
        with (scratch := Scratch(place))._explained():
            (place / _MARKER).write(b"0")
        yield scratch
