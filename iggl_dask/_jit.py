"""The one way this package compiles a kernel."""

import functools
import gc
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core import event
from numba.core.ccallback import CFunc

from iggl_dask._kernel_cache import KernelCache

# Reordering sums lets LLVM vectorise them. NaN and infinity keep their meaning:
# they mark missing cells and forbidden edges.
OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}


@functools.cache
def _edition(package: Path) -> str:
    """A digest of every file that defines a kernel or a formula, in any folder of the package."""
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    compiled = (text for text in sources if b"_jit import" in text or b"@formula" in text)
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]


def _cached(function: Callable[..., Any], wrap: Callable[..., Any]) -> Any:
    """Wrap a function in an object of Numba's that is not yet compiled, and give that a cache."""
    # Numba names its cache after the function and watches only that function's file, so after an
    # update it would keep stale copies of the kernels that were inlined from other files.
    function.__qualname__ += "_" + _edition(Path(__file__).parent)
    wrapped = wrap(function)
    with suppress(RuntimeError):  # the function has no source file
        wrapped._cache = KernelCache(function)
    return wrapped


def _compiled(function: Callable[..., Any], **flags: Any) -> Any:
    options: dict[str, Any] = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True} | flags
    return _cached(function, numba.njit(**options))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile `function` now, to be called by its `address`. `numba.cfunc` takes no other cache."""
    types = signature.args, signature.return_type
    compiled = _cached(function, functools.partial(CFunc, sig=types, locals={}, options=OPTIONS))
    compiled.compile()
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` at its first call, to run without the GIL."""
    return _compiled(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so need not count references to each array it takes."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A lean kernel that only kernels call. Its door from Python would take longest to compile."""
    return numba.extending.register_jitable(_nrt=False, **OPTIONS)(function)


class _NoCollections(event.Listener):
    """Compiling makes millions of objects, and collecting among them takes a tenth of its time."""

    def __init__(self) -> None:
        self._was_enabled: list[bool] = []  # Numba compiles on one thread at a time

    def on_start(self, _: event.Event) -> None:
        self._was_enabled.append(gc.isenabled())
        gc.disable()

    def on_end(self, _: event.Event) -> None:
        if self._was_enabled and self._was_enabled.pop():
            gc.enable()


event.register("numba:compile", _NoCollections())

# Numba's stubs give an intrinsic the signature of its definition, not of its calls.
intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic


def read_only(array: np.ndarray, dtype: type | None = np.float64) -> np.ndarray:
    """The one type of array that kernels take. Numba would compile again for each other sort,
    and arrays off the network are read-only."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
