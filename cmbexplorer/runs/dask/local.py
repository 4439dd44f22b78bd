"""A Dask scheduler and workers on this machine, which listen on loopback and end with their parent.

They run this module as a program. Dask's own `LocalCluster` would import the user's script again in
each worker, which fails unless the script guards its main code.
"""

import asyncio
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from typing import Any

from cmbexplorer.runs.processes import start_module
from cmbexplorer.threads import thread_count

LOOPBACK = "127.0.0.1"


def worker_count() -> int:
    """Return the number of workers: one for each core, from 2 to the 12 faces."""
    return min(max(thread_count(), 2), 12)


class LocalCluster:
    """The processes. Making one blocks until the scheduler listens."""

    def __init__(self) -> None:
        self._workers: list[subprocess.Popen[str]] = []
        self._numbers = itertools.count(1)
        self._scheduler = _start()
        assert self._scheduler.stdout is not None
        self.address = self._scheduler.stdout.readline().strip()
        if not self.address:
            self.close()
            raise OSError("its process ended at once")
        self.replace_dead_workers()

    def replace_dead_workers(self) -> None:
        """Start workers until there are `worker_count`."""
        for dead in [worker for worker in self._workers if worker.poll() is not None]:
            _stop(dead)
            self._workers.remove(dead)
        while len(self._workers) < worker_count():
            self._workers.append(_start(self.address, f"worker {next(self._numbers)}"))

    def starting(self, connected: int) -> bool:
        """Whether more workers are alive than have connected."""
        return sum(worker.poll() is None for worker in self._workers) > connected

    def close(self) -> None:
        """End every process."""
        for process in (*self._workers, self._scheduler):
            _stop(process)


def _start(*arguments: str) -> "subprocess.Popen[str]":
    return start_module(__name__, *arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _stop(process: "subprocess.Popen[str]") -> None:
    try:
        process.communicate(timeout=2)  # closes its input
    except subprocess.TimeoutExpired:
        process.kill()
        process.communicate()
    except ValueError:  # it was stopped before
        pass


async def _serve(scratch: str, address: str | None = None, name: str | None = None) -> None:
    import dask.config
    from distributed import Scheduler, Worker

    dask.config.set({"temporary-directory": scratch})
    for role in ("scheduler", "worker"):
        dask.config.set({f"distributed.{role}.http.routes": []})
    options: dict[str, Any] = {
        "host": LOOPBACK,
        "dashboard": False,
        "dashboard_address": f"{LOOPBACK}:0",
    }
    if address is None:
        node = await Scheduler(port=0, **options)
        print(node.address, flush=True)
    else:
        # The parent's estimate guards the machine's memory, which the workers share.
        node = await Worker(address, name=name, nthreads=1, memory_limit=0, **options)
    await node.finished()


def _main() -> None:
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")  # errors reach the parent's job
    scratch = tempfile.mkdtemp(prefix="cmbexplorer-dask-")

    def leave() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    def follow_parent() -> None:
        os.read(0, 1)  # returns when the parent closes the pipe, or dies in any way
        leave()

    threading.Thread(target=follow_parent, daemon=True).start()
    asyncio.run(_serve(scratch, *sys.argv[1:]))
    leave()


if __name__ == "__main__":
    _main()
