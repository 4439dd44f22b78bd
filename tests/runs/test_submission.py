import subprocess
import sys
from concurrent.futures import CancelledError

import numpy as np
import pytest

import cmbexplorer as cx
from tests.runs.support import SLOW, wait_for


def test_submit_gives_what_separate_gives(host):
    obs, model = cx.simulate(1, hits="scan"), cx.Model(phi=1e4)
    job = cx.submit(obs, model, "cg", rtol=1e-8)
    np.testing.assert_array_equal(job.result(60).faces, cx.separate(obs, model, "cg", 1e-8).faces)
    assert job.done()
    assert not job.cancel()
    assert job.result().converged


def test_a_timeout_leaves_the_job_running_and_a_cancel_stops_it(host):
    job = cx.submit(cx.simulate(7, sky="white", hits="scan"), **SLOW)
    wait_for(lambda: job.status().solve)
    with pytest.raises(TimeoutError, match="wait, or cancel it"):
        job.result(0.01)
    with pytest.raises(ValueError, match="timeout must be a finite number"):
        job.result("1")
    assert not job.done()
    assert job.cancel()
    with pytest.raises(CancelledError):
        job.result(30)
    assert job.done()


def test_an_unconverged_result_warns_its_caller(host):
    job = cx.submit(cx.simulate(4, hits="scan"), **SLOW, maxiter=2)
    with pytest.warns(UserWarning, match="did not converge") as caught:
        assert not job.result(60).converged
    assert caught[0].filename == __file__


def test_bad_arguments_and_limits_are_refused_at_once(configure):
    obs = cx.simulate(5, hits="scan")
    configure()
    with pytest.raises(ValueError, match="spectral solver does not apply"):
        cx.submit(obs, solver="spectral")
    with pytest.raises(ValueError, match="obs must be an Observation"):
        cx.submit(obs.maps)
    with pytest.raises(ValueError, match="cluster must be None, 'local'"):
        cx.submit(obs, cluster=True)
    configure(max_level=4)
    with pytest.raises(ValueError, match="choose level 4 or lower"):
        cx.submit(obs)


def test_a_sweep_keeps_its_order(host):
    obs = cx.simulate(3, stokes="QU")
    models = [cx.Model(phi=1e3), cx.AdaptiveModel(), cx.Model()]
    for result, model in zip(cx.sweep(obs, iter(models)).result(60), models, strict=True):
        np.testing.assert_array_equal(result.faces, cx.separate(obs, model).faces)


def test_a_sweep_checks_every_model_and_counts_every_result(configure):
    configure(max_memory=10**9)
    obs = cx.simulate(7, sky="white")
    for models in ([], cx.Model()):
        with pytest.raises(ValueError, match="a list of at least one Model"):
            cx.sweep(obs, models)
    with pytest.raises(ValueError, match=r"model must be a cmbexplorer\.Model.*, not float"):
        cx.sweep(obs, [cx.Model(), 1.0])
    with pytest.raises(ValueError, match="Level 6 would fit"):
        cx.sweep(obs, [cx.Model()] * 200)


@pytest.mark.slow
def test_python_ends_without_waiting_for_a_job_and_never_loads_dask():
    script = """
import sys, time, cmbexplorer as cx
job = cx.submit(cx.simulate(7, sky="white", hits="scan"), cx.Model(phi=1e16), "cg", rtol=1e-15)
while not job.status().solve:
    time.sleep(0.01)
print(job.done(), "distributed" in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=90
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "False False\n", "")
