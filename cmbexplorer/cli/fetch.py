"""``cmbexplorer fetch``."""

from argparse import Namespace

from cmbexplorer.cli import say
from cmbexplorer.cli.display import follow
from cmbexplorer.runs import service
from cmbexplorer.sky.fetching import fetch


def run(arguments: Namespace) -> int:
    """Download the real sky, and print the path of its sky file and nothing else."""
    page = service.shared().open_page()
    job = page.start(lambda monitor: fetch(arguments.folder, monitor=monitor), lane="fetch")
    say(follow(job, "Fetching"))
    return 0
