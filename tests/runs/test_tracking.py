import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import cmbexplorer as cx
from cmbexplorer.progress import Progress
from cmbexplorer.runs.tracking import Tracker


def event(part, iteration, residual, fraction=0.5, parts=2):
    return Progress("cg", part, parts, iteration, residual, residual / 2, {"step": 1.5}, fraction)


def test_the_curves_of_a_solve_are_those_of_its_result():
    tracker = Tracker()
    obs = cx.simulate(4, hits="scan")
    result = cx.separate(obs, cx.Model(phi=1e12), "cg", callback=tracker.add)
    summary = tracker.summary()
    assert summary.iterations[-1] == result.iterations > 128
    np.testing.assert_array_equal(summary.residuals[:128], result.residuals[:128])
    np.testing.assert_array_equal(summary.paper_residuals[:128], result.paper_residuals[:128])
    assert (summary.residuals[-1], summary.fraction) == (result.residuals[-1], 1)


@given(st.lists(st.lists(st.floats(1e-9, 1), min_size=1, max_size=9), min_size=1, max_size=4))
def test_the_curve_is_the_worst_system_and_an_ended_one_keeps_its_last(histories):
    tracker = Tracker()
    for part, history in enumerate(histories):
        for iteration, residual in enumerate(history):
            tracker.add(event(part, iteration, residual, parts=4))
    steps = range(max(map(len, histories)))
    summary = tracker.summary()
    assert summary.residuals.tolist() == [max(h[: i + 1][-1] for h in histories) for i in steps]
    assert summary.phases == {"step": 1.5 * len(histories)}
    assert summary.fraction == len(histories) / 8


def test_a_long_solve_is_thinned_and_ends_at_its_latest_iteration():
    tracker = Tracker()
    for iteration in range(100_000):
        tracker.add(event(0, iteration, 1 / (iteration + 1)))
    summary = tracker.summary()
    assert 500 < len(summary.iterations) < 800
    assert summary.iterations[-1] == 99_999
    np.testing.assert_array_equal(summary.residuals, 1 / (summary.iterations + 1))


def test_a_system_that_starts_again_forgets_its_past():
    tracker = Tracker()
    for iteration, residual in [(0, 1), (1, 0.5), (2, 0.4), (0, 1), (1, 0.3)]:
        tracker.add(event(0, iteration, residual))
    assert tracker.summary().residuals.tolist() == [1, 0.3]
