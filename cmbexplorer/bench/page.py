"""How long the page takes to repaint its maps, beside a plain HoloViews page, in real Chromium.

Each page has a server process of its own. One probe in the browser times both: it starts when the
mouse lets go of a slider, and stops in the frame after four new pictures have been drawn. The
explorer draws all its maps in one frame, however many they are.
"""

import sys
import time
from statistics import median
from typing import TYPE_CHECKING, Any

from cmbexplorer.bench.browser import SERVE, launch_chromium, server_process

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

LEVEL = 7
SCREEN: Any = {"width": 1920, "height": 1080}  # on which the explorer's maps exceed 720 × 360
PATIENCE = 120  # seconds
STARTS = 3  # of each server, for the median time to its first maps

_PLAIN = sys.executable, "-c", f"import {__name__} as page; page.serve_plain_page({{port}})"
_PROBE = """
const context = CanvasRenderingContext2D.prototype;
const [webgl, putImageData] = [WebGLRenderingContext.prototype, context.putImageData];
let [fresh, drawn, started] = [new Set(), 0, 0];
addEventListener("mouseup", () => {
  [fresh, drawn, started, window.seconds] = [new Set(), 0, performance.now(), undefined];
}, true);
context.putImageData = function (image, ...rest) {
  if (image.height > 100) fresh.add(this.canvas);
  return putImageData.call(this, image, ...rest);
};
for (const [owner, name] of [[context, "drawImage"], [webgl, "texImage2D"]]) {
  const draw = owner[name];
  owner[name] = function (...all) {
    if (all.some((source) => fresh.delete(source)) && ++drawn === 4) {
      const stop = () => (window.seconds = (performance.now() - started) / 1000);
      requestAnimationFrame(() => setTimeout(stop));
    }
    return draw.apply(this, all);
  };
}
"""


def measure(repeats: int = 21, *, baseline: float | None = None) -> dict[str, float]:
    """Return the medians of the pages' repaints, their ratios, and the times to the first maps.

    `baseline` is the seconds of SciPy's solve at level 10, to hold the adaptive model's repaint to.
    """
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        raise ValueError("Timing the page needs Playwright: pip install playwright.") from None

    with sync_playwright() as playwright:
        browser = launch_chromium(playwright)
        starts = [_start(browser, SERVE) + _start(browser, _PLAIN) for _ in range(STARTS)]
        with server_process(*SERVE) as url:
            explorer = _open(browser, f"{url}?level={LEVEL}")
            with server_process(*_PLAIN) as plain_url:
                pages = explorer, _open(browser, plain_url), _open(browser, f"{plain_url}?canvas=1")
                # In turns, so that a busy machine slows both alike. The first turn warms up.
                turns = [[_release(page, turn) for page in pages] for turn in range(repeats + 1)]
            for page in pages:
                page.close()
            cleaning = _open(browser, f"{url}?level={LEVEL}&sky=realistic&model=adaptive")
            adaptive = median([_release(cleaning, turn) for turn in range(repeats + 1)][1:])
        browser.close()
    ours, plain, canvas = map(median, zip(*turns[1:], strict=True))
    cold, warm, plain_cold, plain_warm = map(median, zip(*starts, strict=True))
    figures = {
        "Slider to four maps, the explorer (s)": ours,
        "Slider to four maps, a plain DynamicMap page (s)": plain,
        "The explorer's share of the plain page's time": ours / plain,
        "Slider to four maps, the plain page with WebGL off (s)": canvas,
        "The explorer's share of that": ours / canvas,
        "First maps, cold: from starting the server (s)": cold,
        "First maps, cold: their share of the plain page's time": cold / plain_cold,
        "First maps, warm: from opening a second page (s)": warm,
        "First maps, warm: their share of the plain page's time": warm / plain_warm,
        "Slider to maps, the adaptive model (s)": adaptive,
    }
    return figures | ({"That, over the level-10 baseline": adaptive / baseline} if baseline else {})


def serve_plain_page(port: int) -> None:
    """Serve the baseline: a slider and four `DynamicMap`s of 720 × 360 float32 images.

    It solves nothing and projects nothing while it is timed. HoloViews draws with WebGL, which is
    slow with no graphics card, and so ``?canvas=1`` turns that off.
    """
    import holoviews as hv
    import numpy as np
    import panel as pn

    from cmbexplorer.sky.simulation import simulate
    from cmbexplorer.sphere.projection import Window, project

    hv.extension("bokeh")
    truth = simulate(LEVEL).truth
    assert truth is not None
    pictures = [project(faces, Window(720, 360)) for faces in truth.faces]

    def image(row: int, value: float) -> hv.Image:
        look = {"width": 850, "height": 430, "colorbar": True, "framewise": True}
        return hv.Image(pictures[row] * np.float32(value), vdims=f"source {row}").opts(**look)

    def page() -> pn.Column:
        hv.renderer("bokeh").webgl = "canvas" not in pn.state.session_args
        slider = pn.widgets.FloatSlider(name="φ CMB", start=1, end=9, value=2)
        maps = [
            hv.DynamicMap(pn.bind(image, row, slider.param.value_throttled)) for row in range(4)
        ]
        return pn.Column(slider, hv.Layout(maps).cols(2))

    origin = f"127.0.0.1:{port}"
    pn.serve(page, port, "127.0.0.1", websocket_origin=origin, show=False, verbose=False)


def _start(browser: "Browser", command: tuple[str, ...]) -> tuple[float, float]:
    """Return the seconds from starting a server to its first maps, and those of a second page."""
    started = time.perf_counter()
    with server_process(*command) as url:
        with _open(browser, f"{url}?level={LEVEL}"):
            cold = time.perf_counter() - started
        with _open(browser, f"{url}?level={LEVEL}") as second:
            return cold, second.evaluate("window.seconds")


def _open(browser: "Browser", url: str) -> "Page":
    page = browser.new_page(viewport=SCREEN)
    page.set_default_timeout(1000 * PATIENCE)
    page.add_init_script(f"(() => {{{_PROBE}}})()")
    page.goto(url)
    page.wait_for_function("window.seconds", polling=20)
    return page


def _release(page: "Page", turn: int) -> float:
    """Drag the first slider to a place where it has not been, let go, and return the seconds."""
    slider = page.get_by_role("slider", name="φ").or_(page.locator(".noUi-handle")).first
    track = page.locator(".noUi-base").or_(slider).first.bounding_box()
    assert track is not None
    slider.hover()
    page.mouse.down()
    page.mouse.move(track["x"] + track["width"] * (0.35 + 0.23 * turn % 0.6), track["y"] + 4)
    page.wait_for_timeout(500)  # for both pages to come to rest
    page.mouse.up()
    return page.wait_for_function("window.seconds", polling=50).json_value()
