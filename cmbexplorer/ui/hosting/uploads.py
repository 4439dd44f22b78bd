"""One page's uploads: written to disk as they arrive, in a folder that goes with the page."""

import re
import shutil
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import param

from cmbexplorer.runs.options import format_size
from cmbexplorer.ui.hosting.component import Component

CHUNK = 4_000_000  # bytes; a notebook's server takes no message over 10 MB
MAX_FILES = 200
MAX_NAME = 200  # bytes, under the 255 that file systems allow


@dataclass
class _File:
    """A file of `count` chunks, which may come in any order. `size` is where the furthest ends."""

    count: int
    chunks: set[int] = field(default_factory=set)
    size: int = 0

    @property
    def is_whole(self) -> bool:
        return len(self.chunks) == self.count


class Uploads:
    """At most `limit` bytes of files, side by side in a temporary folder made on first use."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.folder: Path | None = None
        self._files: dict[str, _File] = {}
        self._closed = False

    @property
    def paths(self) -> list[Path]:
        """The files that have arrived whole."""
        names = sorted(name for name, file in self._files.items() if file.is_whole)
        return [self.folder / name for name in names] if self.folder else []

    @property
    def arriving(self) -> dict[str, float]:
        """The other files, and the share of each that is here."""
        return {n: len(f.chunks) / f.count for n, f in self._files.items() if not f.is_whole}

    def receive(self, name: str, chunk: int, count: int, data: bytes) -> None:
        """Store chunk number `chunk` (from 1) of `count`. A file that is refused leaves nothing."""
        name = plain_name(name)
        file = self._files.get(name)
        if file is None or chunk in file.chunks or count != file.count:  # it is sent anew
            self.remove(name)
            file = _File(count)
        try:
            self._write(name, file, chunk, data)
        except (ValueError, OSError) as error:
            self.remove(name)
            cause = (
                f"it cannot be stored ({error.strerror})." if isinstance(error, OSError) else error
            )
            raise ValueError(f"{name} was refused: {cause}") from None

    def remove(self, name: str) -> None:
        """Delete a file, if it is there."""
        if self._files.pop(plain_name(name), None) and self.folder:
            (self.folder / plain_name(name)).unlink(missing_ok=True)

    def close(self) -> None:
        """Delete everything, and take no more."""
        self._closed, self._files = True, {}
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _write(self, name: str, file: _File, chunk: int, data: bytes) -> None:
        if self._closed:
            raise ValueError("the page has closed.")
        if not 1 <= chunk <= file.count or len(data) > CHUNK:
            raise ValueError("it came in pieces that do not fit together. Upload it again.")
        others = [other.size for key, other in self._files.items() if key != name]
        if len(others) >= MAX_FILES:
            raise ValueError(f"a page may upload {MAX_FILES} files. Remove some of the others.")
        start = (chunk - 1) * CHUNK
        file.size = max(file.size, start + len(data), (file.count - 1) * CHUNK)
        if sum(others) + file.size > self.limit:
            raise ValueError(
                f"a page may upload {format_size(self.limit)} in all. Remove other files, use maps "
                "of a lower nside, or have them put under the server's --data-dir."
            )
        if self.folder is None:
            self.folder = Path(tempfile.mkdtemp(prefix="cmbexplorer-uploads-")).resolve()
            weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)  # at exit, too
        self._files[name] = file
        with (self.folder / name).open("r+b" if file.chunks else "wb") as stored:
            stored.seek(start)
            stored.write(data)
        file.chunks.add(chunk)


def plain_name(name: str) -> str:
    """Return the last part of a path that a browser sent, as a name that any system can hold."""
    last = re.split(r"[/\\]", name)[-1]
    last = re.sub(r'[\x00-\x1f\x7f:*?"<>|\ud800-\udfff]', "_", last)
    last = last.encode()[-MAX_NAME:].decode(errors="ignore").strip(" .")
    is_device = re.fullmatch(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", last)  # on Windows
    return f"_{last}" if is_device or not last else last


class Dropper(Component):
    """Takes files that are dropped or chosen, and hands their chunks to `Uploads`.

    The browser sends a chunk when the one before is on disk, so its progress is the server's.
    ``on_change(name, error)`` follows each chunk and each removal; `error` is "" if all is well.
    """

    chunk_size = param.Integer()

    _esm = Path(__file__).with_suffix(".js").read_text(encoding="utf-8")
    _stylesheets = [Path(__file__).with_suffix(".css").read_text(encoding="utf-8")]  # noqa: RUF012

    def __init__(
        self, uploads: Uploads, on_change: Callable[[str, str], None], **params: Any
    ) -> None:
        super().__init__(chunk_size=CHUNK, **params)
        self._uploads, self._on_change = uploads, on_change

    def receive(self, message: dict[str, Any]) -> None:
        """Store a chunk and ask for the next, or remove a file."""
        name, problem = plain_name(message["name"]), ""
        if "data" in message:
            try:
                self._uploads.receive(name, message["chunk"], message["count"], message["data"])
            except ValueError as error:
                problem = str(error)
            self.send(refused=bool(problem))
        else:
            self._uploads.remove(name)
        self._on_change(name, problem)
