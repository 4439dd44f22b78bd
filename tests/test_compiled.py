"""A wait for the compiler is announced, on whichever thread it falls."""

import threading

import numba
from numba.extending import overload

from cmbexplorer.compiled import on_compile
from cmbexplorer.threads import parallel_map


def test_a_compile_is_announced_once_even_from_a_pool():
    heard, function = [], numba.njit(lambda x: x + 1)
    with on_compile(lambda: heard.append("first")):
        parallel_map(lambda x: x and function(x), [0, 1], threads=2)
    with on_compile(lambda: heard.append("again")):
        function(1)
    assert heard == ["first"]


def test_a_wait_for_another_threads_compile_is_announced():
    begun, heard = threading.Event(), threading.Event()

    def slow():
        pass

    @overload(slow)
    def _slow():
        begun.set()
        heard.wait(60)
        return lambda: None

    other, early = threading.Thread(target=numba.njit(lambda: slow())), []
    other.start()
    begun.wait(60)
    with on_compile(lambda: (early.append(other.is_alive()), heard.set())):
        numba.njit(lambda: 1)()
    other.join()
    assert early[0]
