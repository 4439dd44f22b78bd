import socket
from concurrent.futures import CancelledError

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.files.fetching import REMOTES, FetchError, fetch
from cmbexplorer.progress import Monitor

FILES = [remote.entry.file for remote in REMOTES]


@pytest.fixture
def closed_url(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as reserved:  # bound and not listening, so nothing else takes the port
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_fetched_sky_is_the_reference_sky(mirror, tmp_path, real_sky_file):
    events = []
    path = fetch(monitor=Monitor(events.append))
    assert names_in(tmp_path) == sorted([*FILES, path.name])
    fetched, reference = cx.load(path), cx.load(real_sky_file)
    np.testing.assert_array_equal(fetched.maps, reference.maps)
    assert (fetched.name, fetched.channels) == (reference.name, reference.channels)
    fractions = [event.fraction for event in events]
    assert fractions == sorted(fractions) and fractions[-1] == 1 and len(fractions) > 20


def test_the_cache_serves_offline_and_mends_a_damaged_file(mirror, tmp_path, closed_url):
    path = fetch()
    path.write_text(path.read_text() + "# my edit\n")
    assert fetch(base_url=closed_url) == path and path.read_text().endswith("# my edit\n")
    (tmp_path / FILES[0]).write_bytes(b"damaged")
    fetch()
    assert mirror.asked == [*FILES, FILES[0]]


@pytest.mark.parametrize(
    ("fault", "message"),
    [("broken", "broke off"), ("corrupt", "is corrupt"), ("absent", "answered 404")],
)
def test_a_bad_download_leaves_nothing_and_a_second_try_goes_on(mirror, tmp_path, fault, message):
    mirror.fault = fault
    with pytest.raises(FetchError, match=message) as error:
        fetch()
    assert FILES[2] in str(error.value) and names_in(tmp_path) == sorted(FILES[:2])
    mirror.fault = None
    fetch()
    assert mirror.asked == FILES[:3] + FILES[2:]


def test_offline_it_says_so(tmp_path, closed_url):
    with pytest.raises(FetchError, match=r"Cannot reach 127\.0\.0\.1:\d+: .* offline"):
        fetch(tmp_path, base_url=closed_url)
    assert not names_in(tmp_path)


def test_a_cancelled_download_leaves_nothing(mirror, tmp_path):
    events = []
    with pytest.raises(CancelledError):
        fetch(monitor=Monitor(events.append, lambda: len(events) > 3))
    assert not names_in(tmp_path)


def test_a_folder_that_cannot_be_written(tmp_path, closed_url):
    (tmp_path / "file").touch()
    with pytest.raises(FetchError, match=r"Cannot write to .*choose another folder"):
        fetch(tmp_path / "file", base_url=closed_url)
