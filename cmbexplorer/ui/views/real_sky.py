"""The real sky of `cmbexplorer fetch`: where the server has it, and a button that downloads it."""

from pathlib import Path

import param

from cmbexplorer.files import fetching
from cmbexplorer.files.description import Description, describe
from cmbexplorer.runs.options import Settings, format_size
from cmbexplorer.ui.state import catalogue
from cmbexplorer.ui.state.tabs import View
from cmbexplorer.ui.views.activity import Activity

_FILES = {remote.entry.file for remote in fetching.REMOTES}
SIZE = format_size(float(f"{sum(remote.size for remote in fetching.REMOTES):.2g}"))


def find(settings: Settings) -> Description | None:
    """Return the sky if it is the server's own, under its data directory, or in the cache."""
    places: list[tuple[Path, Path | None]] = [(settings.sky, None)] if settings.sky else []
    if root := settings.data_dir:
        places += [(path, root) for path in catalogue.skies_under(root) if path.is_file()]
    for path, root in [*places, (fetching.cache_folder() / fetching.SKY_FILE, None)]:
        try:
            sky = describe(path, root=root)
        except ValueError:
            continue
        if {channel.file for channel in sky.channels} == _FILES and not sky.problems:
            return sky
    return None


class Download(Activity):
    """A button that fetches the sky or cancels that, and a line for progress and errors."""

    path = param.Parameter(doc="The sky file, set again after each fetch that succeeds.")

    def __init__(self, view: View, lane: str) -> None:
        super().__init__(view, lane, self._finish, self.start)
        self.param.watch(self._relabel, "busy")
        self._relabel()

    def start(self) -> None:
        """Download what the cache lacks."""
        self.task.start(lambda monitor: fetching.fetch(monitor=monitor))

    def _finish(self, path: Path) -> None:
        with param.discard_events(self):
            self.path = None
        self.path = path

    def _relabel(self, *_: object) -> None:
        self.button.label = "Cancel the download" if self.busy else f"Fetch the real sky ({SIZE})"
