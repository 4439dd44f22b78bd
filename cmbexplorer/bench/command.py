"""The arguments of ``cmbexplorer bench``. Nothing heavy is imported until they are good."""

import argparse
from pathlib import Path


def run(argv: list[str]) -> int:
    """Parse the arguments, and run the benchmark."""
    parser = argparse.ArgumentParser(
        prog="cmbexplorer bench",
        description="Time each solver by level, in the paper's setting, beside a plain SciPy "
        "solve (the baseline) and one pass through memory (the floor).",
    )
    add = parser.add_argument
    add("--levels", type=_levels, default="1-8", help="such as 1-10 or 8,10 (default: 1-8)")
    add("--solvers", type=lambda text: text.split(","), help="such as auto,cg (default: all)")
    add("--repeats", type=int, default=5, help="timed runs of each case (default: 5)")
    add(
        "--direct-up-to", type=int, default=7, metavar="LEVEL", help="for sparse-dense (default: 7)"
    )
    add(
        "--cases", action="store_true", help="add φ, scan hits, masks, the sphere, Dask and fitting"
    )
    add("--compile", action="store_true", help="add the time of each solver's first compile")
    add("--page", action="store_true", help="add the page's repaint time (needs Playwright)")
    add("--json", type=Path, metavar="FILE", help="write the figures here too")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.json and (options.json.is_dir() or not options.json.parent.is_dir()):
        parser.error(f"--json must name a file in a folder that exists, not {options.json}")

    from cmbexplorer.bench.suite import run_suite

    run_suite(options)
    return 0


def _levels(text: str) -> list[int]:
    try:
        ends = [[int(end) for end in part.split("-", 1)] for part in text.split(",")]
    except ValueError:
        ends = []
    if not ends or not all(0 <= pair[0] <= pair[-1] <= 11 for pair in ends):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of levels from 0 to 11, like 1-8,10")
    return sorted({level for pair in ends for level in range(pair[0], pair[-1] + 1)})
