"""The memory that a value takes. Dask places tasks and spills to disk by it."""

from typing import Any

from dask.sizeof import sizeof

_FEW_ITEMS = 64  # of a longer list, Dask weighs a sample
_OPENED = "iggl_dask.", "scipy.sparse."  # the modules whose objects are weighed field by field


class Weighed:
    """For any class whose values a task returns, or workers keep. Dask would guess 56 bytes."""

    def __sizeof__(self) -> int:
        return bytes_in(self)


def bytes_in(value: Any) -> int:
    """What several fields share counts once."""
    total = 0
    seen = set()
    waiting = [value]
    while waiting:
        each = waiting.pop()
        if id(each) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, list | tuple) and len(each) <= _FEW_ITEMS:
            waiting += each
        elif type(each).__module__.startswith(_OPENED) and hasattr(each, "__dict__"):
            waiting += vars(each).values()
        else:
            total += sizeof(each)
    return total
