"""Install the project into a clean environment outside the checkout, and use it there.

It checks the package's files, the app, the real sky, and the compiled kernels from a read-only
install; and Dask's workers, or the message for a missing `cluster` extra.
"""

import argparse
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import expect, sync_playwright

from cmbexplorer.bench.browser import launch_chromium, server_process

ROOT = Path(__file__).resolve().parents[1]
SOLVE = """
import importlib.util, cmbexplorer as cx
sky = cx.simulate(2, stokes="IQU")
assert cx.separate(sky, solver="cg").converged
try:
    assert cx.submit(sky, cluster="local").result().converged
except ValueError as error:
    assert "[cluster]" in str(error) and not importlib.util.find_spec("distributed"), error
"""


def minimums() -> list[str]:
    """Return each declared dependency, and Dask, at its oldest version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = project["dependencies"] + project["optional-dependencies"]["cluster"]
    return [requirement.replace(">=", "==") for requirement in declared]


def files_in(package: Path) -> set[Path]:
    """Return the package's files, but for what Python, Numba or an editor leaves there."""
    paths = (path.relative_to(package) for path in package.rglob("[!.]*[!~]") if path.is_file())
    return {path for path in paths if "__pycache__" not in path.parts}


def install(folder: Path, options: argparse.Namespace) -> Path:
    """Return the `bin` of a new environment with the project in it, and no write permission."""
    subprocess.run([options.python, "-m", "venv", folder / "env"], check=True)
    source = f"git+{ROOT.as_uri()}"
    if not options.git:  # by way of the sdist, so that no stale build folder gets in
        build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
        subprocess.run(build, check=True, capture_output=True)
        source = str(next(folder.glob("*.whl")))
    versions = minimums() if options.minimums else ["--constraint", ROOT / "constraints.txt"]
    pip = [folder / "env/bin/python", "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, *versions, source], check=True)
    package = next(folder.glob("env/lib/*/site-packages/cmbexplorer"))
    if missing := files_in(ROOT / "cmbexplorer") - files_in(package):
        raise SystemExit(f"The install lacks {', '.join(sorted(map(str, missing)))}")
    subprocess.run(["chmod", "-R", "a-w", package], check=True)
    return folder / "env/bin"


def see_the_app(*command: str | Path) -> None:
    """Serve the app, and use it in Chromium: the first solve, a lesson and a view."""
    serving = server_process(*command, "--no-browser", "--port", "{port}")
    with serving as address, sync_playwright() as playwright:
        expect.set_options(timeout=120_000)
        page = launch_chromium(playwright).new_page()
        page.goto(f"{address}/?aside=Lessons&tab=Spectra")
        expect(page.get_by_role("status")).to_contain_text("Converged")
        expect(page.locator("canvas.sky")).to_have_count(4)
        expect(page.get_by_text("Why many frequencies")).to_be_visible()
        expect(page.locator(".figure:visible").nth(1)).to_be_visible()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="install from git+file, not a wheel")
    parser.add_argument("--minimums", action="store_true", help="take the oldest versions allowed")
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--sky", type=Path, default=ROOT.parent / "shared/sky/wmap-planck.toml")
    options = parser.parse_args()
    sky = options.sky.resolve()

    with TemporaryDirectory() as name:
        folder = Path(name)
        binaries = install(folder, options)
        os.chdir(folder)
        os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
        # Root ignores permissions unless it gives up that right.
        humble = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        subprocess.run([*humble, binaries / "python", "-c", SOLVE], check=True)
        if sys.platform == "linux" and not any((folder / "cache").rglob("*.nbi")):
            raise SystemExit("the kernels were not cached outside the read-only install")
        if sky.exists():
            command = [binaries / "cmbexplorer", "clean", sky, "-o", "out.fits"]
            subprocess.run([*humble, *command], check=True)
        else:
            print(f"Skipped the real sky: there is no {sky}")
        see_the_app(*humble, binaries / "cmbexplorer")
        os.chdir(ROOT)
    print("The installed package works.")


if __name__ == "__main__":
    main()
