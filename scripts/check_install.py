"""Install the project into a clean environment outside the checkout, and use it there.

It checks the app, the real sky, the compiled kernels from a read-only install, and the message for
a missing `cluster` extra. Usage: check_install.py [--git] [--python PYTHON] [--sky SKY_FILE]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import expect, sync_playwright

from cmbexplorer.bench.browser import launch_chromium, server_process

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


def see_the_app(*command: str | Path) -> None:
    """Serve the app, and use it in Chromium: the first solve, a lesson and a view."""
    serving = server_process(*command, "--no-browser", "--port", "{port}")
    with serving as address, sync_playwright() as playwright:
        expect.set_options(timeout=120_000)
        page = launch_chromium(playwright).new_page()
        page.goto(f"{address}/?aside=Lessons&tab=Spectra")
        expect(page.get_by_role("status")).to_contain_text("Converged spectral")
        expect(page.locator("canvas.sky")).to_have_count(4)
        expect(page.get_by_text("Why many frequencies")).to_be_visible()
        expect(page.locator(".figure:visible")).to_have_count(2)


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
        see_the_app(*humble, binaries / "cmbexplorer")
        os.chdir(ROOT)
    print("The installed package works.")


if __name__ == "__main__":
    main()
