"""Against a real scheduler and workers, each started by Dask's own command in its own folder."""

import gc
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import CancelledError
from dataclasses import replace

import numpy as np
import psutil
import pytest
from distributed import Client

import cmbexplorer as cx
from cmbexplorer.runs import memory
from cmbexplorer.runs.dask import cluster, remote
from cmbexplorer.runs.recipes import Simulated
from cmbexplorer.solvers import registry
from tests.runs.support import SLOW, closed_port, is_gone, wait_for

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    def __init__(self, folders):
        self.folders, self.processes, self.workers = folders, [], {}
        port = closed_port()
        self.address = f"tcp://127.0.0.1:{port}"
        # The scheduler only passes messages on, so it gets no cmbexplorer.
        self.scheduler = self._start("scheduler", "--port", str(port), package="raise ImportError")
        self.client = Client(self.address, timeout=60, set_as_default=False)

    def _start(self, *arguments, package=None):
        folder = self.folders.mktemp("dask")
        environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(folder)}
        if package:
            (folder / "cmbexplorer.py").write_text(package)
            environment["PYTHONPATH"] = str(folder)
        with (folder / "log").open("w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            self.processes.append(
                subprocess.Popen(command, cwd=folder, env=environment, stderr=log)
            )
        return self.processes[-1]

    def add_workers(self, *names, package=None, limit="0"):
        for name in names:
            options = ["--name", name, "--nthreads", "1", "--no-nanny", "--memory-limit", limit]
            self.workers[name] = self._start("worker", self.address, *options, package=package)
        wait_for(lambda: self.names() == set(self.workers))

    def kill(self, name):
        self.workers.pop(name).kill()
        wait_for(lambda: name not in self.names())

    def names(self):
        return {w["name"] for w in self.client.scheduler_info(n_workers=-1)["workers"].values()}

    def busy(self):
        return sum(self.client.run(lambda dask_worker: len(dask_worker.active_threads)).values())

    def held(self):
        return {key for keys in self.client.has_what().values() for key in keys}

    def close(self):
        self.client.close(timeout=1)
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    dask = Dask(tmp_path_factory)
    dask.add_workers("a", "b")
    yield dask
    dask.close()


@pytest.fixture
def empty_dask(tmp_path_factory):
    dask = Dask(tmp_path_factory)
    yield dask
    dask.close()


@pytest.fixture
def obs():
    return cx.simulate(4, hits="scan")


def assert_same(result, expected):
    scale = np.nanmax(abs(expected.faces), axis=(1, 2, 3), keepdims=True)
    np.testing.assert_allclose(result.faces / scale, expected.faces / scale, rtol=0, atol=1e-12)
    assert (result.status, result.iterations) == (expected.status, expected.iterations)


@pytest.mark.parametrize("solver", registry.SOLVERS)
def test_maps_agree_with_threads_and_faces_spread(host, dask, solver):
    obs, model = cx.simulate(4), cx.Model(phi=(1e3, 1e5, 1e4, 1e2))
    job = cx.submit(obs, model, solver, cluster=dask.address)
    result = job.result(120)
    assert_same(result, cx.separate(obs, model, solver))
    status = job.status()
    assert status.solve.fraction == 1
    np.testing.assert_array_equal(status.solve.residuals, result.residuals[status.solve.iterations])
    assert set(status.solve.phases) == set(result.profile) - {"set-up"}
    assert set(status.memory) == {memory.HERE, "a", "b"}
    assert all(dask.client.has_what().values())


def test_a_given_client_solves_a_masked_sphere_and_stays_open(host, dask, obs):
    obs, model = obs.masked(galactic_cut=20), cx.Model(phi=1e4, geometry="sphere")
    assert_same(cx.submit(obs, model, cluster=dask.client).result(120), cx.separate(obs, model))
    host.close()
    assert dask.client.submit(abs, -1).result(60) == 1


def test_maps_are_sent_once_and_go_with_their_sky(host, dask, monkeypatch):
    sends, scatter = [], Client.scatter
    monkeypatch.setattr(Client, "scatter", lambda *a, **k: sends.append(1) or scatter(*a, **k))
    obs = cx.simulate(4, hits="scan")
    models = [cx.Model(phi=phi, geometry=g) for phi in (1, 1e3) for g in ("faces", "sphere")]
    results = cx.sweep(obs, models, cluster=dask.address).result(120)
    for result, model in zip(results, models, strict=True):
        assert_same(result, cx.separate(obs, model))
    cx.submit(obs, cx.Model(kappa_s=-3), cluster=dask.address).result(120)
    assert len(sends) == 12
    ours = {call.result()[0].key for call, _ in map(sent_to(host, dask, obs).get, range(12))}
    assert ours <= dask.held()
    del obs, result, results
    wait_for(lambda: gc.collect() >= 0 and not ours & dask.held())


def sent_to(host, dask, obs):
    return host.cluster(dask.address).connect().result().sent(obs)


def test_a_sweep_of_spheres_uses_both_workers_and_cancel_frees_them(host, dask):
    models = [replace(SLOW["model"], geometry="sphere", kappa_s=k) for k in (-3, -2.9, -2.8)]
    obs = cx.simulate(7, hits="scan")
    job = cx.sweep(obs, models, "cg", dask.address, rtol=SLOW["rtol"])
    wait_for(lambda: dask.busy() == 2)
    job.cancel()
    wait_for(lambda: dask.busy() == 0, 10)


def test_progress_streams_to_a_page_and_cancel_frees_the_workers(configure, dask):
    page = configure(cluster=dask.address).open_page()
    job = page.separate(Simulated(level=8, sky="white", hits="scan"), **SLOW, cluster=dask.address)
    wait_for(lambda: (solve := job.status().solve) and solve.iterations[-1] > 20)
    assert job.status().solve.fraction < 1
    assert {worker.name for worker in page.service.workers(dask.address)} == {"a", "b"}
    wait_for(lambda: dask.busy() == 2)
    job.cancel()
    with pytest.raises(CancelledError):
        job.result(10)
    wait_for(lambda: dask.busy() == 0, 10)


@pytest.mark.parametrize("geometry", ["faces", "sphere"])
def test_a_worker_killed_in_mid_solve_changes_nothing(host, dask, geometry):
    obs, model = cx.simulate(6, hits="scan"), cx.Model(phi=1e14, geometry=geometry)
    options = {"solver": "cg", "rtol": 1e-14, "maxiter": 1000}
    job = cx.submit(obs, model, cluster=dask.address, **options)
    wait_for(lambda: (solve := job.status().solve) and solve.iterations[-1] > 0)
    running = dask.client.run(lambda dask_worker: dask_worker.active_threads and dask_worker.name)
    victim = next(name for name in running.values() if name)
    dask.workers[victim].send_signal(signal.SIGSTOP)
    assert not job.done()
    dask.kill(victim)
    with pytest.warns(UserWarning, match="did not converge"):
        assert_same(job.result(120), cx.separate(obs, model, **options))
    dask.add_workers(victim)


def test_each_failure_is_named_and_threads_still_work(host, empty_dask, obs, monkeypatch):
    dask = empty_dask

    def fails(message):
        with pytest.raises(ValueError, match=message):
            cx.submit(obs, cluster=dask.address).result(15)
        assert cx.submit(obs).result(60).converged

    with monkeypatch.context() as patch:
        patch.setattr(remote, "PATIENCE", 2)
        fails(f"has no workers. Start some with `dask worker {dask.address}`")
    dask.add_workers("bare", package="raise ModuleNotFoundError('No module named cmbexplorer')")
    fails(f"has no cmbexplorer .* Install version {cx.__version__} on every worker")
    dask.kill("bare")
    dask.add_workers("old", package="__version__ = '0.0.1'")
    fails(f"has cmbexplorer 0.0.1. Install version {cx.__version__}")
    dask.kill("old")

    dask.add_workers("small", limit="700MB")
    monkeypatch.setitem(
        registry.SOLVERS, "cg", replace(registry.SOLVERS["cg"], workspace=lambda _: 1e9)
    )
    with pytest.raises(
        ValueError, match=r"needs about 1.0 GB, and no worker may use more than 700"
    ):
        cx.submit(obs, solver="cg", cluster=dask.address).result(15)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_scheduler_that_dies_or_hangs(host, empty_dask, obs, monkeypatch, blow):
    job = cx.submit(obs, cluster=empty_dask.address)
    wait_for(lambda: (stage := job.status().stage) and stage.name == "Waiting for a worker")
    empty_dask.scheduler.send_signal(blow)
    monkeypatch.setattr(remote, "PATIENCE", 2)
    with pytest.raises(ValueError, match=f"Lost the Dask scheduler at {empty_dask.address}"):
        job.result(15)
    empty_dask.scheduler.kill()
    assert cx.submit(obs).result(60).converged


def test_an_unreachable_scheduler(host, obs, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    address = f"127.0.0.1:{closed_port()}"
    with pytest.raises(ValueError, match=f"Cannot reach the Dask scheduler at {address}"):
        cx.submit(obs, cluster=address).result(15)


def test_a_cancel_does_not_wait_for_a_silent_port(host, obs):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        job = cx.submit(obs, cluster=f"127.0.0.1:{silent.getsockname()[1]}")
        wait_for(lambda: job.status().stage)
        job.cancel()
        with pytest.raises(CancelledError):
            job.result(3)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("locl", "Did you mean 'local'"),
        ("tcp://127.0.0.1", "as in tcp://HOST:8786"),
        ("127.0.0.1:99999", "as in tcp://HOST:8786"),
        ([], "a blocking dask Client, not list"),
    ],
)
def test_a_bad_cluster_is_refused_at_once(host, obs, target, message):
    with pytest.raises(ValueError, match=message):
        cx.submit(obs, cluster=target)


def test_without_dask_the_error_says_how_to_install_it(host, obs, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match=r'pip install "\.\[cluster\]"'):
        cx.submit(obs, cluster="local")


UNGUARDED = """
import cmbexplorer as cx
obs = cx.simulate(3)
faces = cx.submit(obs, cluster="local").result().faces
print(abs(faces - cx.separate(obs).faces).max(), flush=True)
input()
"""


def test_local_needs_no_main_guard_keeps_to_loopback_and_dies_with_its_parent(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = {**os.environ, "CMBEXPLORER_THREADS": "2"}
    with subprocess.Popen(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, **pipes
    ) as script:
        try:
            assert float(script.stdout.readline()) < 1e-12
            children = psutil.Process(script.pid).children(recursive=True)
            sockets = [s for child in children for s in child.net_connections()]
        finally:
            script.kill()
        assert len(children) == 3
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        wait_for(lambda: all(is_gone(child.pid) for child in children))
        assert script.stderr.read() == b""
    assert [path.name for path in tmp_path.iterdir()] == ["script.py"]


def test_an_error_on_a_worker_reaches_the_caller_from_a_cluster_in_this_process(host, monkeypatch):
    def steps(*arguments):
        raise RuntimeError("SuperLU failed")

    monkeypatch.setitem(registry.SOLVERS, "cg", replace(registry.SOLVERS["cg"], steps=steps))
    obs = cx.simulate(3)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(
        processes=False, protocol="tcp://", n_workers=2, threads_per_worker=2, **options
    ) as client:
        with pytest.raises(RuntimeError, match="SuperLU failed"):
            cx.submit(obs, solver="cg", cluster=client).result(60)
        assert_same(cx.submit(obs, cluster=client).result(60), cx.separate(obs))
    with pytest.raises(ValueError, match="Client is closed or has lost its scheduler"):
        cx.submit(obs, cluster=client).result(15)
