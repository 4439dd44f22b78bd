"""Benchmarks: every solver beside a baseline and a floor, and the page beside a plain one."""


def main(argv: list[str]) -> int:
    """Run ``cmbexplorer bench`` with these arguments, and return its exit status."""
    from cmbexplorer.bench.command import run

    return run(argv)
