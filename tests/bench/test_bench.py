"""The benchmark measures real solves, and judges the targets by their ratios. No time is tested."""

import json

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.bench import measuring, references, targets
from cmbexplorer.bench.measuring import Overheads, Row
from cmbexplorer.cli import main
from cmbexplorer.inference.problem import build_system
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.sphere import healpix
from tests.reference import direct_solve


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


@pytest.mark.parametrize("option", ["--levels=12", "--levels=a", "--repeats=0", "--json=no/such"])
def test_bad_options_are_named(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["bench", option])
    assert option.split("=")[0] in capsys.readouterr().err.splitlines()[-1]
