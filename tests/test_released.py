"""A program written against the first release, and the files that it saved, still work."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_released_program_and_its_files(data_folder):
    program = data_folder / "released" / "program.py"
    ran = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
