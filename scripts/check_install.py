"""Install the project into a clean environment outside the checkout, and use it there.

It checks the app, the real sky, the compiled kernels from a read-only install, and the message for
a missing `cluster` extra. Usage: check_install.py [--git] [--python PYTHON] [--sky SKY_FILE]
"""

import argparse
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from install_chromium import chromium_on_path
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).resolve().parents[1]
SOLVE = """
import cmbexplorer as cx
assert cx.separate(cx.simulate(2), solver="cg").converged
try:
    cx.submit(cx.simulate(2), cluster="local").result()
except ValueError as error:
    assert "[cluster]" in str(error), error
else:
    raise SystemExit("a cluster started without Dask")
"""


def install(folder: Path, python: str, from_git: bool) -> Path:
    """Return the `bin` of a new environment with the project in it, and no write permission."""
    subprocess.run([python, "-m", "venv", folder / "env"], check=True)
    source = f"git+{ROOT.as_uri()}"
    if not from_git:  # by way of the sdist, so that no stale build folder gets in
        build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
        subprocess.run(build, check=True, capture_output=True)
        source = str(next(folder.glob("*.whl")))
    pip = [folder / "env/bin/python", "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, "--constraint", ROOT / "constraints.txt", source], check=True)
    package = next(folder.glob("env/lib/*/site-packages/cmbexplorer"))
    subprocess.run(["chmod", "-R", "a-w", package], check=True)
    return folder / "env/bin"


def see_the_app(command: list[str | Path]) -> None:
    """Serve the app, and wait in Chromium for its first solve."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = subprocess.Popen([*command, "--no-browser", "--port", str(port)])
    try:
        for _ in range(600):
            with socket.socket() as knock:
                if knock.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.1)
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=chromium_on_path()).new_page()
            page.goto(f"http://localhost:{port}", timeout=120_000)
            expect(page.get_by_text("spectral").first).to_be_attached(timeout=120_000)
            expect(page.locator(".cx-status")).to_contain_text("spectral", timeout=120_000)
    finally:
        server.terminate()
        server.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="install from git+file, not a wheel")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--sky", type=Path, default=ROOT.parent / "shared/sky/wmap-planck.toml")
    options = parser.parse_args()
    sky = options.sky.resolve()

    with TemporaryDirectory() as name:
        folder = Path(name)
        binaries = install(folder, options.python, options.git)
        os.chdir(folder)
        os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
        # Root ignores permissions unless it gives up that right.
        humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        subprocess.run([*humble, binaries / "python", "-c", SOLVE], check=True)
        if sys.platform == "linux" and not any((folder / "cache").rglob("*.nbi")):
            raise SystemExit("the kernels were not cached outside the read-only install")
        if sky.exists():
            command = [binaries / "cmbexplorer", "separate", sky, "-o", "out.fits"]
            subprocess.run([*humble, *command], check=True)
        else:
            print(f"Skipped the real sky: there is no {sky}")
        see_the_app([*humble, binaries / "cmbexplorer"])
        os.chdir(ROOT)
    print("The installed package works.")


if __name__ == "__main__":
    main()
