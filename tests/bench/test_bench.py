"""The benchmark measures real solves, and judges the targets by their ratios. No time is tested."""

import json

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.bench import measuring, probes, references, suite, targets
from cmbexplorer.bench.measuring import Overheads, Row
from cmbexplorer.cli import main
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere import healpix
from tests.reference import direct_solve


@pytest.mark.slow
def test_the_command_reports_every_solver_beside_the_references(tmp_path, capsys):
    assert main(["bench", "--levels=2", "--repeats=2", f"--json={tmp_path / 'out.json'}"]) == 0
    report, table = json.loads((tmp_path / "out.json").read_text()), capsys.readouterr().out
    rows = {row["solver"]: row for row in report["rows"]}
    assert list(rows) == ["auto", *SOLVERS, "baseline", "floor"]
    assert all(name in table for name in (*rows, "median s", "peak GB", "true error", "to RING"))
    for name in SOLVERS:
        assert (rows[name]["converged"], rows[name]["runs"]) == (True, 2)
        assert 0 < rows[name]["error"] < 1e-4
    assert [verdict["met"] for verdict in report["targets"]] == [True]


@pytest.mark.slow
def test_a_group_can_be_chosen_and_each_real_case_has_its_floor(tmp_path, monkeypatch):
    monkeypatch.setattr(suite, "_in_fresh_process", lambda function, *args: function(*args))
    monkeypatch.setattr(suite, "has_dask", lambda: False)
    assert (
        main(["bench", "real", "std", "--levels=3", "--repeats=1", f"--json={tmp_path / 'o'}"]) == 0
    )
    rows = json.loads((tmp_path / "o").read_text())["rows"]
    assert [(row["sky"], row["solver"]) for row in rows] == [
        *(("paper", name) for name in ("baseline", "floor")),
        *(("channels", name) for name in ("auto", "needlet ILC", "clean", "std")),
        *(("mask", name) for name in ("auto", "auto", "std")),
    ]
    assert all(row["floor"] > 0 for row in rows)
    assert all(row["converged"] and row["error"] < 1e-4 for row in rows if row["iterations"])
    assert [row["used"] for row in rows if row["solves"]] == ["std of clean", "std"]


@pytest.mark.slow
def test_the_smaller_groups_measure_real_work(monkeypatch):
    monkeypatch.setattr(probes, "MOMENTS", [0])
    (loaded,) = probes.loading(2)
    assert loaded["sky GB"] == pytest.approx(2 * 9 * 8 * 12 * 4**2 / 1e9)
    assert [line["solver"] for line in probes.cancel(6, ["cg"])] == ["cg", "cg"]
    line = next(probes.learning(2))
    assert 0 < line["kappa_d miss"] < 5 * line["kappa_d error"]


@pytest.mark.parametrize("hits", ["uniform", "scan"])
def test_the_exact_answer_is_that_of_a_direct_solve(hits):
    obs, model = cx.simulate(3, hits=hits), cx.Model(phi=(1e6, 1e8, 1e2, 1e7))
    found = healpix.from_faces(measuring.exact_answer(obs, model))
    np.testing.assert_allclose(found, direct_solve(obs, model), atol=1e-8)


def test_the_baseline_solves_the_papers_system():
    model = cx.Model(convention="paper")
    obs = cx.simulate(3, model, "paper", "white")
    faces, _ = references.baseline(build_system(obs, model))
    np.testing.assert_allclose(healpix.from_faces(faces), direct_solve(obs, model), atol=1e-3)


def test_a_missed_target_is_called_missed():
    def row(solver, seconds, sky="paper"):
        return Row(sky, 10, solver, 1.0, "faces", "threads", solver, seconds, 5, seconds, 2e9, 0)

    rows = [row("baseline", 6.0), row("auto", 0.2), row("cg", 4.0), row("auto", 7.0, "scan")]
    verdicts = targets.judge(rows, [Overheads("paper", 10, 1.0, 1.0, 3e9)])
    assert {v.target: (round(v.measured, 2), v.met) for v in verdicts} == {
        "auto: times faster than the baseline": (30, True),
        "cg: times faster than the baseline": (1.5, False),
        "scan hits, any φ: times faster than the baseline": (0.86, False),
        "auto at level 10: peak GB of the process": (3, False),
    }


def test_the_real_cases_are_held_to_the_baseline_and_to_level_8():
    def row(sky, level, solver, seconds, phi=1.0, where="threads", **more):
        case = solver, phi, "faces", where, solver
        return Row(sky, level, *case, seconds, 1, seconds, 9e9, more.pop("added", 0), **more)

    rows = [
        row("paper", 10, "baseline", 10.0),
        row("channels", 8, "auto", 0.5, 1e4),
        row("channels", 10, "auto", 11.0, 1e4, added=3e9),
        row("channels", 9, "clean", 4.0),
        row("channels", 9, "clean", 5.0, where="dask"),
        row("mask", 10, "std", 30.0, solves=6.0, stated=0.01),
    ]
    assert [(v.target, round(v.measured, 2), v.met) for v in targets.judge(rows, [])] == [
        ("noise by channel: times the baseline", 1.1, False),
        ("noise by channel: GB beyond the input", 3, True),
        ("noise by channel: time, level 10 over level 8", 22, False),
        ("std under a mask: time in solves", 6, False),
        ("std under a mask: stated error in 99% of pixels", 0.03, True),
        ("clean at level 9: Dask over threads, sky sent", 1.25, True),
    ]


@pytest.mark.parametrize(
    "option", ["--levels=12", "--levels=a", "--repeats=0", "--json=no/such", "reel", "scores"]
)
def test_bad_options_are_named(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", option])
    assert option.split("=")[0] in capsys.readouterr().err.splitlines()[-1]
