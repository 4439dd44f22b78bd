"""The decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Compile on first use, release the GIL, and keep the machine code on disk.

    Kernels run under our own threads, because Numba's default parallel layer aborts the process
    when two threads enter it. They may reorder sums, which lets their loops use vector
    instructions. From a read-only install Numba caches in the user's cache folder.
    """
    fastmath = {"reassoc", "contract", "nsz"}
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder at all is writable
        compiled = numba.njit(**options)(function)
    return cast("Callable[Arguments, Value]", compiled)
