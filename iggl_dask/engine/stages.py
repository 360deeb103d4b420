"""Work that comes before a checkpoint can know its run: counting text, and the first reads.

Each stage is named by a digest of all that it depends on, so no other data or options can take it.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.base import tokenize

from iggl_dask._sizes import bytes_in
from iggl_dask._version import __version__
from iggl_dask.data.source import Source
from iggl_dask.engine.checkpoint import Checkpoint

T = TypeVar("T")


class Form(NamedTuple):
    """How a value becomes the plain data of a record, and comes back."""

    to_record: Callable[[Any], Any]
    from_record: Callable[[Any], Any]


_AS_IT_IS = Form(lambda value: value, lambda record: record)


def digest_of(*inputs: Any) -> str:
    """Random for what Dask cannot tell apart. Another release may work in another way."""
    return str(tokenize(__version__, *inputs, ensure_deterministic=False))


@dataclass(frozen=True)
class Stages:
    """Those that read one matrix."""

    checkpoint: Checkpoint
    rows: str | None  # a digest of it and of the arrays beside it, if that needs no read

    def remembered(
        self, name: str, inputs: Any, compute: Callable[[], T], form: Form = _AS_IT_IS
    ) -> T:
        if self.rows is None:
            return compute()
        name = f"{name}-{digest_of(self.rows, inputs)}"
        record = self.checkpoint.get_stage(name)
        if record is not None:
            return form.from_record(record)  # type: ignore[no-any-return]
        started = time.monotonic()
        value = compute()
        if self.checkpoint.is_worth(bytes_in(value), time.monotonic() - started):
            self.checkpoint.put_stage(name, form.to_record(value))
        return value


NO_STAGES = Stages(Checkpoint(), None)


def stages_of(checkpoint: Checkpoint, source: Source, beside: Mapping[str, Any]) -> Stages:
    """Any other rows than a store's are known only by reading them, so nothing is kept of those."""
    is_lazy = not all(isinstance(array, np.ndarray) for array in beside.values())
    if checkpoint.place is None or source.checksums is None or is_lazy:
        return NO_STAGES
    return Stages(checkpoint, digest_of(source.checksums, beside))
