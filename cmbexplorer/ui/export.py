"""Take a run away: as a script, as a picture, or as a FITS file."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import param
from panel.custom import JSComponent

from cmbexplorer.inference.result import Result
from cmbexplorer.progress import Monitor
from cmbexplorer.ui.maps import layers
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.state.script import python_script
from cmbexplorer.ui.widgets import style

CHUNK = 4 * 2**20  # bytes of a file that are on their way to the browser at one time


class Export(JSComponent):
    """Three buttons. The file is written in the background, and sent a piece at a time."""

    script = param.String(doc="Reproduces the maps on screen; empty while there are none.")

    _esm = style.asset("export.js")
    _stylesheets = [style.asset("export.css")]  # noqa: RUF012

    def __init__(self, state: State, save_picture: Callable[[], None]) -> None:
        super().__init__(margin=0)
        self._state, self._save_picture = state, save_picture
        self._task = state.task("download")
        self._file: _ResultFile | None = None
        self._task.param.watch(self._take_file, "status")
        state.param.watch(self._write_script, ["result", "solved"])
        state.param.watch(lambda _: self._drop_file(), "closed")
        self._write_script()

    def _write_script(self, *_: object) -> None:
        if result := self._state.result:
            unknown = "# This result was read from a file, which its `inputs` describe.\n"
            self.script = python_script(self._state.solved) if result.obs else unknown

    def _handle_msg(self, data: Any) -> None:
        if data == "picture":
            self._save_picture()
        elif data == "more":
            self._send_piece()
        elif result := self._state.result:
            self._drop_file()
            memory = layers.memory_needed("std", result)
            self._task.start(partial(_ResultFile, result), memory=memory)

    def _take_file(self, _: object) -> None:
        if self._task.status.error:
            self._state.notify(f"The file was not written. {self._task.status.error}")
        elif self._task.status.state == "done":
            self._file = file = self._task.value
            if not file.has_std:
                self._state.notify(
                    "The file has no standard deviations, which take long at this level. "
                    "To include them, show the Std. dev. layer first."
                )
            self._send_piece()

    def _send_piece(self) -> None:
        if file := self._file:
            offset, piece = file.reader.tell(), file.reader.read(CHUNK)
            self._send_msg({"name": file.name, "size": file.size, "offset": offset, "piece": piece})
            if file.reader.tell() == file.size:
                self._drop_file()

    def _drop_file(self) -> None:
        if self._file:
            self._file.close()
        self._file = None


class _ResultFile:
    """A result as a FITS file in a temporary folder, which goes when this object does."""

    def __init__(self, result: Result, monitor: Monitor) -> None:
        self.has_std = result.std_is_quick
        self.name = (
            f"cmbexplorer-level{result.level}{'' if result.converged else '-unconverged'}.fits"
        )
        self._folder = tempfile.TemporaryDirectory(prefix="cmbexplorer-")
        path = result.save(Path(self._folder.name) / self.name, std=self.has_std, monitor=monitor)
        self.size = path.stat().st_size
        self.reader: IO[bytes] = path.open("rb")

    def close(self) -> None:
        self.reader.close()
        self._folder.cleanup()
