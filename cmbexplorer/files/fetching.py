"""Download a small real sky: WMAP's five bands and Planck's 545 GHz, at level 7 and 1°."""

import logging
import os
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import requests

from cmbexplorer.files.skyfile import Entry, SkyFile
from cmbexplorer.progress import UNWATCHED, Monitor

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # of a progress bar that we do not use
    import pooch

SKY_FILE = "wmap-planck.toml"
_NAME = "WMAP 9-year and Planck 545 GHz at 1 degree"
_GITHUB = "https://raw.githubusercontent.com"
_WMAP = f"{_GITHUB}/komatsu5147/CleanCMB.jl/d44d5731f01047b6d02293cfb1b96d97b9c3e003/examples/data"
_PLANCK = f"{_GITHUB}/hnofi/ELC_Paper1/631a16d926abdd738e6dc5f4eff6e6a72fb11963/Templates"
_TIMEOUT = 15  # seconds of silence from the server


class FetchError(ValueError):
    """A download failed. The files that were whole by then are kept."""


@dataclass(frozen=True)
class Remote:
    """A map's folder at a pinned commit, its size and SHA-256, and its lines in the sky file."""

    folder: str
    size: int
    sha256: str
    entry: Entry


def _wmap(band: str, sigma: float, sha256: str) -> Remote:
    file = f"wmap_band_smth_imap_r7_9yr_{band}_v5.fits"
    return Remote(_WMAP, 794880, sha256, Entry(file, f"wmap-{band}", sigma=sigma, fwhm=60))


REMOTES = (
    _wmap("K", 0.004, "c98e3b0bbf3e5adbb77442999e4032a59db2a3281fc7e86eb465dbdd181a5658"),
    _wmap("Ka", 0.004, "d92667bfce6fc6bf5bc0b80e28aa82a464e4129088e6c8783a87633a60a4cd22"),
    _wmap("Q", 0.004, "1f00c0fea42de75cca6e68f80180138f3d822f53b4132f321fbf103ac3363328"),
    _wmap("V", 0.005, "1ed6c27ae5c36f1b7f4e997dce8da2234438118fef3e63760f258dcbf6b0e825"),
    _wmap("W", 0.006, "389abb17b5a8d36cc80c7a8db931d0cf071bb4d5b5fc5fdf5644561551f11189"),
    Remote(
        _PLANCK,
        1581120,
        "030cf42d4c8c9724640948875aaf57d23331f0274f9db2cc1c54eb09c1abf950",
        Entry("p545_dgsm_128_1deg.fits", "planck-545", unit="MJy/sr", sigma=0.0029, fwhm=60),
    ),
)


def cache_folder() -> Path:
    """Return CMBEXPLORER_CACHE if it is set, or else our folder in the user's cache."""
    return Path(os.environ.get("CMBEXPLORER_CACHE") or pooch.os_cache("cmbexplorer")).expanduser()


def fetch(
    folder: str | os.PathLike[str] | None = None,
    *,
    base_url: str | None = None,
    monitor: Monitor = UNWATCHED,
) -> Path:
    """Download the maps that are not in `folder` yet, and return the path of their sky file.

    Parameters
    ----------
    folder
        By default `cache_folder`. A map there with the right checksum is kept, and so is a sky
        file, which its owner may have edited.
    base_url
        A mirror that holds the files side by side; by default CMBEXPLORER_FETCH_URL if it is set.
    monitor
        Hears of progress, and can cancel.
    """
    target = (cache_folder() if folder is None else Path(folder).expanduser()).absolute()
    mirror = (base_url or os.environ.get("CMBEXPLORER_FETCH_URL", "")).rstrip("/")
    if mirror and not mirror.lower().startswith(("http://", "https://")):
        raise FetchError(f"The mirror {mirror!r} must start with http:// or https://.")
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        target.mkdir(parents=True, exist_ok=True)
        for index, remote in enumerate(REMOTES):
            _download(f"{mirror or remote.folder}/{remote.entry.file}", index, target, monitor)
        if not (target / SKY_FILE).exists():
            sky = SkyFile(_NAME, tuple(remote.entry for remote in REMOTES))
            with tempfile.TemporaryDirectory(dir=target) as scratch:
                (Path(scratch) / SKY_FILE).write_text(sky.to_toml(), "utf-8")
                (Path(scratch) / SKY_FILE).replace(target / SKY_FILE)
    except OSError as error:
        cause = error.strerror or error
        raise FetchError(f"Cannot write to {target} ({cause}): choose another folder.") from None
    monitor.stage("Fetched the real sky", 1.0)
    return target / SKY_FILE


def _download(url: str, index: int, folder: Path, monitor: Monitor) -> None:
    remote, host = REMOTES[index], urlsplit(url).netloc.rpartition("@")[2]
    name = remote.entry.file
    before, total = sum(r.size for r in REMOTES[:index]), sum(r.size for r in REMOTES)
    answered = False

    def stream(url: str, output: str, _: object) -> None:
        nonlocal answered
        monitor.stage(f"Downloading {name}", before / total)
        with requests.get(url, stream=True, timeout=_TIMEOUT) as response:
            response.raise_for_status()
            answered = True
            with Path(output).open("wb") as file:
                for chunk in response.iter_content(2**16):
                    file.write(chunk)
                    if file.tell() > remote.size:
                        break  # it cannot be the right file, and the checksum will say so
                    monitor.stage(f"Downloading {name}", (before + file.tell()) / total)

    try:
        pooch.retrieve(url, f"sha256:{remote.sha256}", name, folder, downloader=stream)
    except requests.HTTPError as error:
        status = error.response.status_code if error.response is not None else "an error"
        raise FetchError(f"{host} answered {status} for {name}: try again later.") from None
    except requests.RequestException:
        if answered:
            raise FetchError(f"The download of {name} broke off: fetch again.") from None
        raise FetchError(
            f"Cannot reach {host}: this machine seems to be offline. Connect and fetch again, or "
            "use a simulated sky."
        ) from None
    except ValueError:
        raise FetchError(
            f"The download of {name} is corrupt (its checksum is wrong), and was discarded: fetch "
            "again."
        ) from None
