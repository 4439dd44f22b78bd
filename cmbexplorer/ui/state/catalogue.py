"""The skies that a page may choose from the server's data directory."""

import os
from collections import deque
from contextlib import suppress
from pathlib import Path

from cmbexplorer.files.access import Access
from cmbexplorer.files.description import is_fits
from cmbexplorer.files.skyfile import has_channels

MAX_FOLDERS = 500  # that are looked into, the shallowest first


def skies_under(root: Path) -> list[Path]:
    """Return the sky files under `root`, and the folders that hold FITS files and no sky file.

    Hidden entries, and links that lead out of `root`, are left out.
    """
    access = Access.checked(root, None)
    skies: list[Path] = []
    waiting, seen = deque([root]), {root.resolve()}
    for _ in range(MAX_FOLDERS):
        if not waiting:
            break
        folder = waiting.popleft()
        sky_files, has_maps = [], False
        for path in _entries(folder):
            with suppress(ValueError, OSError):
                if path.is_symlink():
                    access.locate(path.absolute())
                if not path.is_dir():
                    has_maps |= is_fits(path)
                    if path.suffix.lower() == ".toml" and has_channels(path, access):
                        sky_files.append(path)
                elif path.resolve() not in seen:
                    seen.add(path.resolve())
                    waiting.append(path)
        skies += sky_files or [folder] * has_maps
    return sorted(skies)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        return []


def label(path: Path, root: Path) -> str:
    """Return a sky's path from `root`, as text that a page can be sent. A folder's ends in "/"."""
    text = path.relative_to(root).as_posix() + "/" * path.is_dir()
    return os.fsencode(text).decode(errors="backslashreplace")
