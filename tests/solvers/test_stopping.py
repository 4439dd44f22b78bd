"""What every solver promises about its history, its limits and being stopped."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import psutil
import pytest

import cmbexplorer as cx
from cmbexplorer.inference import separation
from cmbexplorer.progress import Frame, Monitor
from cmbexplorer.runs import memory
from cmbexplorer.solvers import driver, sparse_dense, superlu
from cmbexplorer.solvers.registry import SOLVERS
from tests.reference import assemble, direct_solve, source_errors

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")

ITERATIVE = [name for name, solver in SOLVERS.items() if solver.maxiter > 1]
SMOOTH = cx.Model(phi=1e7, convention="paper")


@pytest.fixture(scope="module")
def sky():
    return cx.simulate(4, SMOOTH)


def with_maps(sky, maps):
    return cx.Observation(maps, sky.frequencies, sky.precision**-0.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_history_runs_from_the_first_guess_to_the_tolerance(sky, solver):
    result = cx.separate(sky, SMOOTH, solver)
    assert result.solver == solver
    assert len(result.residuals) == len(result.paper_residuals) == result.iterations + 1
    assert result.residuals[0] == result.paper_residuals[0] == 1
    assert result.residuals[-1] <= 1e-6 < result.residuals[-2]
    assert (np.diff(result.times) >= 0).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_zero_sky_is_solved_by_the_first_guess(sky, solver):
    result = cx.separate(with_maps(sky, np.zeros_like(sky.maps)), SMOOTH, solver)
    assert result.converged
    assert not result.faces.any()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("pattern", ["constant", "one map"])
def test_a_noiseless_sky_of_rank_one(solver, pattern):
    sky = cx.simulate(3, SMOOTH)
    shape = np.ones(sky.maps.shape[1]) if pattern == "constant" else sky.truth["cmb"]
    spectrum = SMOOTH.mixing_matrix(sky.frequencies) @ [1.0, 0.5, 2.0, 0.1]
    obs = with_maps(sky, np.outer(spectrum, shape))
    result = cx.separate(obs, SMOOTH, solver)
    assert result.converged
    assert source_errors(result, direct_solve(obs, SMOOTH)).max() < 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_source_that_is_absent_does_not_stop_convergence(sky, solver):
    result = cx.separate(with_maps(sky, np.ones_like(sky.maps)), cx.Model(), solver)
    assert result.converged
    np.testing.assert_allclose(result.maps["cmb"], 1, rtol=1e-6)
    np.testing.assert_allclose(result.maps["dust"], 0, atol=1e-9)


@pytest.mark.parametrize("solver", ITERATIVE)
def test_the_iteration_limit_returns_the_best_maps_marked_unconverged(sky, solver):
    with pytest.warns(UserWarning, match=rf"{solver} did not converge \(iteration limit\)"):
        result = cx.separate(sky, SMOOTH, solver, maxiter=2)
    assert (result.converged, result.iterations) == (False, 2)
    matrix, rhs = assemble(sky, SMOOTH)
    error = (np.array(list(result.maps.values())) - direct_solve(sky, SMOOTH)).ravel()
    exact = direct_solve(sky, SMOOTH).ravel()
    assert 0 < error @ matrix @ error < 0.5 * exact @ rhs  # the energy norm has fallen


@pytest.mark.parametrize("solver", ITERATIVE)
def test_a_tolerance_below_rounding_is_never_met(sky, solver):
    with pytest.warns(UserWarning, match="did not converge"):
        result = cx.separate(sky.at_level(2), SMOOTH, solver, rtol=1e-30)
    assert not result.converged
    assert source_errors(result, direct_solve(result.obs, SMOOTH)).max() < 1e-8


@pytest.mark.parametrize("solver", ITERATIVE)
def test_the_papers_residual_is_that_of_the_assembled_system(sky, solver):
    model = cx.Model(phi=(1e6, 1e8, 1e7, 1e7), convention="paper", geometry="sphere")
    with pytest.warns(UserWarning, match="did not converge"):
        result = cx.separate(sky, model, solver, maxiter=2)
    matrix, rhs = assemble(sky, model)
    residual = rhs - matrix @ np.array(list(result.maps.values())).ravel()
    expected = np.linalg.norm(residual) / np.linalg.norm(rhs)
    assert result.paper_residuals[-1] == pytest.approx(expected, rel=1e-6)


def test_the_papers_rule_would_stop_on_a_wrong_cmb():
    obs, model = cx.simulate(3), cx.Model()
    paper_stop = int(np.argmax(cx.separate(obs, model, "cg").paper_residuals <= 1e-6))
    with pytest.warns(UserWarning, match="did not converge"):
        early = cx.separate(obs, model, "cg", maxiter=paper_stop)
    error = source_errors(early, direct_solve(obs, model)).max()
    assert error > 0.01
    assert early.residuals[-1] > error / 2


def test_lanczos_does_not_claim_what_rounding_forbids(sky):
    with pytest.warns(UserWarning, match=r"did not converge \(stalled\)"):
        result = cx.separate(sky.at_level(2), cx.Model(phi=1e18), "lanczos-sylvester")
    assert not result.converged


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_error_in_the_callback_stops_the_solve(sky, solver):
    seen = []

    def stop(progress):
        seen.append(progress)
        raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        cx.separate(sky, SMOOTH, solver, callback=stop)
    assert [(p.solver, p.iteration, p.parts) for p in seen] == [(solver, 0, 12)]


@pytest.mark.parametrize("solver", SOLVERS)
def test_watching_changes_nothing(solver):
    sky = cx.simulate(3, SMOOTH)
    method, events = separation.plan(sky, SMOOTH, solver), []
    watched = separation.run(sky, SMOOTH, method, Monitor(events.append), driver.solve_in_lockstep)
    plain = separation.run(sky, SMOOTH, method)
    np.testing.assert_array_equal(watched.faces, plain.faces)
    frames = [event for event in events if isinstance(event, Frame)]
    assert (frames[0].iteration, frames[-1].iteration) == (0, plain.iterations)
    assert not frames[0].faces.any()
    np.testing.assert_array_equal(frames[-1].faces, plain.faces.astype(np.float32))


def test_one_thread_gives_the_same_maps_as_several(monkeypatch):
    obs, model = cx.simulate(6, hits="scan"), cx.Model(phi=1e6, geometry="sphere")
    results = []
    for threads in "13":
        monkeypatch.setenv("CMBEXPLORER_THREADS", threads)
        results.append([cx.separate(obs, m).faces for m in (model, cx.Model(phi=1e6))])
    np.testing.assert_array_equal(*results)


def factorising():
    return [c for c in psutil.Process().children() if superlu.__file__ in c.cmdline()]


@pytest.fixture
def own_process(monkeypatch):
    monkeypatch.setattr(sparse_dense, "IN_PROCESS_PIXELS", 0)
    return cx.Model(phi=1e7, geometry="sphere")


def test_superlu_in_its_own_process(sky, own_process):
    beyond = []

    def look():
        beyond.append(memory.footprint() - memory.resident())
        return False

    method = separation.plan(sky, own_process, "sparse-dense")
    result = separation.run(sky, own_process, method, Monitor(cancelled=look))
    assert source_errors(result, direct_solve(sky, own_process)).max() < 1e-9
    assert max(beyond) > 10e6  # its memory counts as ours
    assert not sparse_dense.children


def test_a_cancel_kills_superlu(sky, own_process):
    started = threading.Event()

    def cancelled():
        if factorising():
            started.set()
        return started.is_set()

    method = separation.plan(sky, own_process, "sparse-dense")
    with pytest.raises(CancelledError):
        separation.run(sky, own_process, method, Monitor(cancelled=cancelled))
    assert not factorising()


def test_a_crash_of_superlu_is_an_error_and_not_ours(sky, own_process):
    def crash():
        for child in factorising():
            child.kill()
        return False

    method = separation.plan(sky, own_process, "sparse-dense")
    with pytest.raises(RuntimeError, match=r"SuperLU failed \(exit status -9\).*lower level"):
        separation.run(sky, own_process, method, Monitor(cancelled=crash))
