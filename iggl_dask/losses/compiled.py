"""Losses as C function pointers, so that one compiled solver serves every loss.

A formula maps (θ, y, three parameters) to (value, gradient, weight). The weight divides the
gradient in a solver step: it is the curvature, or ψ(t)/t for a redescending loss. A formula that
needs more parameters takes a pointer to them all.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import register_jitable

from iggl_dask._jit import OPTIONS, c_function, intrinsic, lean_kernel

Terms = tuple[float, float, float]
Formula = Callable[..., Terms]
ArrayFormula = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

formula = register_jitable(**OPTIONS, forceinline=True)

_N_ARRAYS = 6  # θ, y, parameters, value, gradient, weight
_SIGNATURE = types.void(types.int64, *[types.CPointer(types.float64)] * _N_ARRAYS)
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.POINTER(ctypes.c_double)] * _N_ARRAYS)
_COMPILING = threading.Lock()


def compiled_address(terms: Formula) -> int:
    """The address, in this process, of a vectorised loop over `terms`."""
    with _COMPILING:
        return int(_compile(terms).address)


@functools.cache
def _compile(terms: Formula) -> Any:
    def loop(n: int, t: Any, y: Any, p: Any, value: Any, gradient: Any, weight: Any) -> None:
        first, second, third = p[0], p[1], p[2]
        for i in range(n):
            value[i], gradient[i], weight[i] = terms(t[i], y[i], first, second, third)

    def by_pointer(n: int, t: Any, y: Any, p: Any, value: Any, gradient: Any, weight: Any) -> None:
        for i in range(n):
            value[i], gradient[i], weight[i] = terms(t[i], y[i], p)

    chosen = by_pointer if terms.__code__.co_argcount == 3 else loop
    chosen.__qualname__ = f"loop{terms.__name__}"  # its own cache file and symbols
    return c_function(chosen, _SIGNATURE)


@contextmanager
def callback_address(terms: ArrayFormula) -> Iterator[int]:
    """The address of a callback into NumPy code. What that code raises is raised on exit."""
    raised: list[BaseException] = []

    def call(n: int, *pointers: Any) -> None:
        t, y, _, *outputs = (np.ctypeslib.as_array(pointer, (n,)) for pointer in pointers)
        for output in outputs:
            output[:] = 0.0
        present = ~np.isnan(y)
        if raised or not present.any():
            return
        try:
            for output, result in zip(outputs, terms(t[present], y[present]), strict=True):
                output[present] = result
        except BaseException as error:  # noqa: BLE001 - it cannot cross the C frames
            raised.append(error)

    callback = _CALLBACK(call)
    yield int(ctypes.cast(callback, ctypes.c_void_p).value or 0)
    if raised:
        raise raised[0]


@intrinsic
def _call(_context: Any, _address: Any, _arguments: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, packed = arguments
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] + [pointer] * _N_ARRAYS)
        n, *arrays = (builder.extract_value(packed, i) for i in range(1 + _N_ARRAYS))
        builder.call(
            builder.inttoptr(address, function.as_pointer()),
            [n, *(builder.inttoptr(array, pointer) for array in arrays)],
        )

    return types.void(_address, _arguments), generate


@lean_kernel
def evaluate(
    address: int, parameters: np.ndarray, n: int, t: np.ndarray, y: np.ndarray, terms: np.ndarray
) -> None:
    """Write the value, gradient and weight of the first `n` cells to the rows of `terms`."""
    first, stride = np.uint64(terms.ctypes.data), np.uint64(terms.strides[0])
    inputs = (np.uint64(n), t.ctypes.data, y.ctypes.data, parameters.ctypes.data)
    _call(address, inputs + (first, first + stride, first + stride + stride))  # noqa: RUF005
