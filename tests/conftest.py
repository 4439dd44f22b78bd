import asyncio
import gc
import os
import sys
import threading
from functools import lru_cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

# Before NumPy loads: BLAS's idle threads would spin on the core that the other process needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from cmbexplorer.files.fetching import REMOTES
from cmbexplorer.sky import galaxy
from tests.support import SLOW_IMPORT

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

sys.modules[SLOW_IMPORT] = None
galaxy._base_sky = lru_cache(32)(galaxy._base_sky.__wrapped__)  # each seed takes a quarter second

DATA = Path(__file__).resolve().parents[2] / "shared"
# These go first, so that the short files fill in behind them and both processes end together.
LONG_FILES = ("tests/ui/", "tests/test_notebooks", "tests/test_docs", "tests/runs/dask/")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker("browser")
        # A file's tests share its fixtures, and so one process. So do all that share the page.
        item.add_marker(pytest.mark.xdist_group("app" if shares_page(item) else item.path.stem))
    items.sort(key=lambda item: (not shares_page(item), not item.nodeid.startswith(LONG_FILES)))


def shares_page(item):
    return "app" in item.fixturenames


@pytest.fixture(autouse=True, scope="module")
def small_heap():
    """A page that closes collects garbage, and should not have every library to look through."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def no_borrowed_event_loop(request):
    """An open browser leaves Playwright's loop marked as running, and a state would use it."""
    loop = asyncio._get_running_loop()
    if "browser" in request.fixturenames or loop is None:
        yield
    else:
        asyncio._set_running_loop(None)
        yield
        asyncio._set_running_loop(loop)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of observed maps beside the checkout, with sky/ and formats/ in it."""
    if not DATA.is_dir():
        pytest.skip(f"the observed maps are not in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def real_sky_file(data_folder):
    return data_folder / "sky" / "wmap-planck.toml"


@pytest.fixture
def mirror(data_folder, tmp_path, monkeypatch):
    """A loopback server that `fetch` uses, to fill `tmp_path`. `fault` spoils the third file."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.lstrip("/")
            server.asked.append(name)
            fault = server.fault if name == REMOTES[2].entry.file else None
            body = (data_folder / "sky" / name).read_bytes()
            self.send_response(404 if fault == "absent" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            spoilt = {"broken": body[:100_000], "corrupt": body[::-1], "absent": b""}
            self.wfile.write(spoilt.get(fault, body))

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.fault = [], None
    monkeypatch.setenv("CMBEXPLORER_FETCH_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("CMBEXPLORER_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
