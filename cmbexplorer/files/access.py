"""Finding and opening the files of a sky, within a folder and a size if those are given."""

import gzip
import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from unicodedata import normalize

from cmbexplorer import checks

GZIP_MAGIC = b"\x1f\x8b"


class ForbiddenError(ValueError):
    """A file lies outside the root, or is over the size limit."""


@dataclass(frozen=True)
class Access:
    """What may be read: files under `root`, of at most `max_bytes` after decompression."""

    root: Path | None = None
    max_bytes: int | None = None

    @classmethod
    def checked(cls, root: str | os.PathLike[str] | None, max_bytes: int | None) -> "Access":
        """Return the access for a user's arguments."""
        if max_bytes is not None:
            max_bytes = int(checks.positive("max_bytes", max_bytes))
        if root is None:
            return cls(None, max_bytes)
        if not Path(root).is_dir():
            raise ValueError(f"root must be a folder, and {root} is none.")
        return cls(Path(root).resolve(), max_bytes)

    def locate(self, name: str | os.PathLike[str], folder: Path | None = None) -> Path:
        """Return the file or folder that `name` means, in whatever letter case it was typed.

        A relative name starts from `folder`, or else from the root or the working directory.
        """
        if "\0" in str(name) or not str(name).strip():
            raise ValueError(f"{str(name)!r} is no file name.")
        typed = Path(name if self.root else os.path.expanduser(name))  # noqa: PTH111
        path = (folder or self.root or Path.cwd()) / typed
        self._confine(path, name)
        try:
            path = self._respell(path)
            self._confine(path, name, strict=True)
        except OSError as error:
            where = f" beside the sky file, in {folder.name}" if folder else ""
            near = checks.suggestion(path.name, self._names_in(path.parent))
            raise ValueError(f"Cannot find {name}{where}: {error.strerror}.{near}") from None
        return path

    def check_size(self, name: str, size: int) -> None:
        """Refuse `size` bytes if that is over the limit."""
        if self.max_bytes is not None and size > self.max_bytes:
            raise ForbiddenError(
                f"{name} takes at least {size / 1e6:.4g} MB when unpacked, over the limit of "
                f"{self.max_bytes / 1e6:.4g} MB. Use maps of a lower nside, or fewer columns."
            )

    @contextmanager
    def open(self, path: Path) -> Iterator[BufferedIOBase]:
        """Open a file, through gzip if it is compressed. Any fault becomes a `ValueError`."""
        try:
            self._confine(path, path.name)
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise ValueError(f"{path.name} is not a regular file.")
            self.check_size(path.name, status.st_size)
            with path.open("rb") as file:
                yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP_MAGIC else file
        except EOFError:
            raise ValueError(f"{path.name} is truncated: download or copy it again.") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path.name} is corrupt ({error}): download it again.") from None
        except OSError as error:
            raise ValueError(f"Cannot read {path.name}: {error.strerror}.") from None

    def _is_inside(self, path: Path, strict: bool = False) -> bool:
        real = Path(os.path.realpath(path, strict=strict))
        return self.root is None or real.is_relative_to(self.root)

    def _confine(self, path: Path, name: object, strict: bool = False) -> None:
        if not self._is_inside(path, strict):
            raise ForbiddenError(
                f"{name} is outside the folder that may be read: copy the file into that folder."
            )

    def _names_in(self, folder: Path) -> list[str]:
        try:
            return [path.name for path in folder.iterdir()] if self._is_inside(folder) else []
        except OSError:
            return []

    def _respell(self, path: Path) -> Path:
        def fold(name: str) -> str:
            return normalize("NFC", name).casefold()

        if path.exists():
            return path
        found = Path(path.anchor)
        for part in path.parts[1:]:
            if not (found / part).exists():
                alike = [name for name in self._names_in(found) if fold(name) == fold(part)]
                part = alike[0] if len(alike) == 1 else part
            found /= part
        return found
