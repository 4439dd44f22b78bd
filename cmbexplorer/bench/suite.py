"""Run the benchmark's groups, each in a fresh process, and report them as tables and JSON."""

import json
import os
import platform
from argparse import Namespace
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from importlib.util import find_spec
from multiprocessing import get_context
from tempfile import TemporaryDirectory
from typing import Any, TypeVar
from unittest.mock import patch

from rich import box
from rich.console import Console
from rich.table import Table

from cmbexplorer import checks
from cmbexplorer._version import __version__
from cmbexplorer.bench import cases, targets
from cmbexplorer.bench.measuring import Overheads, Row, compile_seconds, measure_group
from cmbexplorer.runs import budget, memory
from cmbexplorer.runs.options import Options
from cmbexplorer.solvers.registry import SOLVERS
from cmbexplorer.threads import thread_count

Value = TypeVar("Value")


def run_suite(options: Namespace) -> None:
    """Measure what the options of ``cmbexplorer bench`` ask for."""
    known = ["auto", *SOLVERS]
    solvers = [checks.choice("solver", name, known) for name in options.solvers or known]
    groups = cases.by_level(options.levels, solvers, options.direct_up_to)
    if options.cases:
        groups += cases.further(options.levels, dask=find_spec("distributed") is not None)
    for group in groups:
        budget.admit(group.recipe.outline(), group.model, "auto", Options(), results=3)

    rows: list[Row] = []
    overheads: list[Overheads] = []
    for group in groups:
        Console(stderr=True).print(f"Measuring the {group.sky} sky at level {group.level}...")
        measured, overhead = _in_fresh_process(measure_group, group, options.repeats)
        rows += measured
        overheads.append(overhead)
    verdicts = list(targets.judge(rows, overheads))
    report: dict[str, Any] = {
        "version": __version__,
        "machine": {
            "platform": platform.platform(),
            "threads": thread_count(),
            "memory": memory.machine_limit(),
        },
        "rows": [asdict(row) for row in rows],
        "overheads": [asdict(overhead) for overhead in overheads],
        "targets": [{**asdict(verdict), "met": verdict.met} for verdict in verdicts],
    }
    _show(f"Solves on {thread_count()} threads", (_cells(row, rows) for row in rows))
    _show("Not in those times", map(_overhead_cells, overheads))
    _show("Targets", map(_verdict_cells, verdicts))
    try:
        if options.compile:
            report["compile"] = {name: _first_compile(name) for name in solvers if name != "auto"}
            _show_figures("First compile, seconds", report["compile"])
        if options.page:
            from cmbexplorer.bench import page

            report["page"] = page.measure()
            _show_figures("The page", report["page"])
    finally:
        if options.json:
            options.json.write_text(json.dumps(report, indent=1) + "\n")


def _in_fresh_process(function: Callable[..., Value], *arguments: object) -> Value:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _first_compile(solver: str) -> float:
    with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        return _in_fresh_process(compile_seconds, solver)


def _cells(row: Row, rows: list[Row]) -> dict[str, object]:
    baseline, floor = (
        targets.select(rows, solver=name, level=row.level)[0].seconds for name in cases.REFERENCES
    )
    setting = [row.sky, f"φ={row.phi:g}", row.geometry, row.where]
    solver = row.used if row.used == row.solver else f"{row.solver} ({row.used})"
    return {
        "level": row.level,
        "setting": ", ".join(word for word in setting if word not in ("φ=1", "faces", "threads")),
        "solver": solver + (", NOT CONVERGED" if row.converged is False else ""),
        "median s": row.seconds,
        "baseline ÷": baseline / row.seconds,
        "÷ floor": row.seconds / floor,
        "peak GB": row.peak / 1e9,
        "steps": row.iterations,
        "residual": row.residual,
        "true error": row.error,
    }


def _overhead_cells(overhead: Overheads) -> dict[str, object]:
    return {
        "level": overhead.level,
        "sky": overhead.sky,
        "loading s": overhead.loading,
        "loading peak GB": overhead.loading_peak / 1e9,
        "to RING s": overhead.to_ring,
    }


def _verdict_cells(verdict: targets.Verdict) -> dict[str, object]:
    return {
        "target": verdict.target,
        "measured": verdict.measured,
        "limit": f"{'≥' if verdict.at_least else '≤'} {verdict.limit:g}",
        "met": "yes" if verdict.met else "NO",
    }


def _show_figures(title: str, figures: dict[str, float]) -> None:
    _show(title, ({"what": name, "measured": value} for name, value in figures.items()))


def _show(title: str, lines: Iterable[dict[str, object]]) -> None:
    lines = list(lines)
    if not lines:
        return
    table = Table(*lines[0], title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for line in lines:
        cells = ("" if value is None else value for value in line.values())
        table.add_row(*(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells))
    # As wide as the table needs: a figure cut to fit the terminal would be lost.
    Console(width=200).print(table)
