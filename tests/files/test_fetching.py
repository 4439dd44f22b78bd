import errno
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


def test_extras_have_a_sky_file_of_their_own(mirror):
    six = fetch()
    text = six.read_text()
    obs = cx.load(fetch(extras=[857, "408"]), level=2)
    assert obs.frequencies.tolist() == [0.408, 22.8, 33.0, 40.7, 60.8, 93.5, 545, 857]
    assert 12e3 < obs.maps[0].min() < 15e3  # the faintest sky at 408 MHz, in mK
    assert fetch() == six and six.read_text() == text and text.startswith("format = 1")
    assert len(mirror.asked) == 8
    with pytest.raises(ValueError, match="Unknown extra 'co': choose from 408, 857"):
        fetch(extras="co")


def test_a_failure_of_tls_is_not_called_offline(mirror, monkeypatch):
    url = f"https://127.0.0.1:{mirror.server_port}"  # which speaks plain HTTP
    with pytest.raises(FetchError, match=r"The TLS connection to 127\.0\.0\.1:\d+ failed"):
        fetch(base_url=url)
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", "absent.pem")
    with pytest.raises(FetchError, match=r"TLS connection .*absent\.pem"):
        fetch(base_url=url)


def test_a_full_disk_is_named_and_the_earlier_file_stays(mirror, tmp_path):
    def fill_disk(event):
        if event.fraction:  # it is called between the writes
            raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / FILES[0]).write_bytes(b"earlier")
    with pytest.raises(FetchError, match=rf"Cannot write to .*{FILES[0]} \(No space left"):
        fetch(monitor=Monitor(fill_disk))
    assert names_in(tmp_path) == FILES[:1] and (tmp_path / FILES[0]).read_bytes() == b"earlier"
