"""The one way this package compiles a kernel."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets LLVM vectorise them. NaN and infinity keep their meaning:
# they mark missing cells and forbidden edges.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}


def cached_if_possible(compile_with: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """Apply a Numba decorator with its disk cache, or without where no folder is writable."""
    try:
        return compile_with(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return compile_with(cache=False, **OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, to run without the GIL."""
    return cached_if_possible(lambda **options: numba.njit(nogil=True, **options), function)
