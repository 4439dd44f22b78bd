"""Waiting, and work that takes as long as a test wants."""

import socket
import threading
import time

import numpy as np
import psutil

from cmbexplorer.sky.model import Model

# With uneven hits, CG needs many thousands of iterations a face for this.
SLOW = {"model": Model(phi=1e14), "solver": "cg", "rtol": 1e-14}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


def assert_same(result, expected):
    """Each source agrees to 1e-12 of its largest value, after as many iterations."""
    assert result.faces.shape == expected.faces.shape
    for found, wanted in zip(result.faces, expected.faces, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12 * np.nanmax(abs(wanted)))
    assert (result.status, result.iterations) == (expected.status, expected.iterations)


def closed_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Gate:
    """Work that runs until it is opened or cancelled."""

    def __init__(self):
        self.entered, self.opened = threading.Event(), threading.Event()

    def __call__(self, monitor):
        self.entered.set()
        while not self.opened.wait(0.005):
            monitor.check()
        return "through"
