"""Run one of our modules as a program."""

import os
import subprocess
import sys
from typing import Any


def start_module(name: str, *arguments: str, **streams: Any) -> "subprocess.Popen[str]":
    """Start a module, which finds its imports where this process does and nowhere else."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", name, *arguments],
        text=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        process_group=0,  # Ctrl-C is for the parent, which may carry on
        **streams,
    )
