"""The decorators for compiled kernels, and word of when one is being compiled.

Each compiles on first use, releases the GIL, and keeps the machine code on disk: from a read-only
install, in the user's cache folder. Kernels run under our own threads, because Numba's default
parallel layer aborts the process when two threads enter it. They may reorder sums, which lets their
loops use vector instructions.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[Arguments, Value], **options: Any) -> Callable[Arguments, Value]:
    """Compile a function, with any further options of `numba.njit`."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder at all is writable
        compiled = numba.njit(**_OPTIONS, **options)(function)
    return cast("Callable[Arguments, Value]", compiled)


def bare_kernel(function: Callable[Arguments, Value], **options: Any) -> Callable[Arguments, Value]:
    """A `kernel` that makes no array, and so counts no references: quicker to compile and run."""
    return kernel(function, _nrt=False, **options)


def inner(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """A part of a `bare_kernel`, which Python cannot call."""
    options = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True}
    compiled = numba.njit(**options)(function)
    return cast("Callable[Arguments, Value]", compiled)


class _Compiles(event.Listener):
    """Keeps the thread of each compile under way. They nest, and are all of one thread."""

    def on_start(self, event: object) -> None:
        if not _compiling:
            _tell.get()()
        _compiling.append(threading.get_ident())

    def on_end(self, event: object) -> None:
        _compiling.pop()


class _Waits(event.Listener):
    """Hears a thread ask for Numba's lock, which it also needs to load a kernel from disk."""

    def on_start(self, event: object) -> None:
        if _compiling[:1] not in ([], [threading.get_ident()]):
            _tell.get()()

    def on_end(self, event: object) -> None:
        pass


_compiling: list[int] = []
_tell: ContextVar[Callable[[], object]] = ContextVar("tell", default=lambda: None)
event.register("numba:compile", _Compiles())
event.register("numba:compiler_lock", _Waits())


@contextmanager
def on_compile(tell: Callable[[], object]) -> Iterator[None]:
    """Call `tell` whenever the block, or its `parallel_map`, compiles or waits for a compile."""
    token = _tell.set(tell)
    try:
        yield
    finally:
        _tell.reset(token)
