"""The page, used in Chromium as a person would."""

import io
import re
import sys
import time
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from panel.io.state import set_curdoc
from PIL import Image
from playwright.sync_api import expect

import cmbexplorer as cx
from cmbexplorer.bench.browser import server_process
from cmbexplorer.runs.recipes import Given
from cmbexplorer.ui import export
from cmbexplorer.ui.hosting.server import make_server
from tests.ui.support import ENDLESS


def slide(app, label, share):
    """Drag a slider to a share of its length, and wait until the server knows."""
    before = app.state.settings.snapshot()
    app.drag(label, share)
    app.until(lambda: app.state.settings.snapshot() != before)
    app.settle()


def unfold(app, title):
    """Open a fold, and wait for the scroll that follows, which would move a slider away."""
    app.press(title)
    last = app.page.get_by_label({"Mask and model": "Geometry", "Simulated sky": "Seed"}[title])
    expect(last).to_be_in_viewport()
    app.page.wait_for_timeout(500)
    expect(app.page.get_by_role("button", name="Solver options")).to_be_in_viewport(ratio=0.9)


def change(app, action):
    """Do something in the browser, and wait until every map has been repainted differently."""
    before = app.pictures()
    action()
    app.until(lambda: not set(before) & set(app.pictures()))
    app.settle()


def boxes(locator):
    return [each.bounding_box() for each in locator.all()]


def titles(app):
    return app.page.locator("figcaption .title")


def centre(app, row=0):
    box = app.maps.nth(row).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_the_main_path(open_app):
    app = open_app(level=5)
    page, state = app.page, app.state
    expect(titles(app)).to_have_text(["CMB", "Synchrotron", "Dust", "Free-free"])
    expect(app.status).to_contain_text("Converged spectral (chosen by auto)")
    places, direct = boxes(app.maps), app.curve()

    change(app, lambda: slide(app, "φ CMB", 1))
    assert state.result.model.phi == 1e8
    expect(page.locator(".bk-Slider", has_text="φ Dust")).to_contain_text("10⁸")
    page.get_by_label("Link φ").uncheck()
    slide(app, "φ Dust", 0.5)
    assert state.result.model.phi == (1e8, 1e8, 1e3, 1e8)
    expect(page).to_have_url(re.compile(r"level=5&phi=1e8,1e8,1000,1e8$"))

    page.get_by_label("Solver").first.select_option("multigrid")
    expect(app.status).to_contain_text("Converged multigrid")
    app.until(lambda: app.curve() == pytest.approx(state.result.residuals, abs=1e-16))
    assert len(app.curve()) > len(direct)
    app.settle()
    assert boxes(app.maps) == places

    # A long solve: its curve grows, the page answers, and a cancel keeps the last maps.
    last, pictures = state.result, app.pictures()
    app.call(lambda: state.settings.update(**ENDLESS))
    expect(app.status).to_contain_text("cg · iteration")
    expect(page.get_by_text("Out of date")).to_have_count(4)
    early = app.curve()
    app.until(lambda: app.curve() != early)
    view = app.open_tab("Profile")
    app.until(lambda: "iterate" in view.phases.data["phase"] and view.memory.series)
    assert view.memory.series[0].label == "this process, all pages"
    assert min(view.memory.series[0].y) > 50
    app.press("Cancel")
    expect(app.status).to_contain_text("Cancelled the maps are from earlier settings")
    app.press("Close")
    app.until(lambda: app.pictures() == pictures)
    assert state.result is last

    # Closing the page stops its work.
    app.press("Solve")
    expect(app.status).to_contain_text("Solving")
    job = state.solving._job
    page.goto("about:blank")
    app.until(job.done)
    assert job.cancelled()


def test_errors_notices_and_names_stay_text(open_app):
    markup = '<img src="/missing.png"> **Größe** $x$'
    app = open_app(solver=markup, kappa_d=1.6)
    alert = app.page.get_by_role("alert")
    expect(alert).to_contain_text(f"The link's solver was ignored. Unknown solver '{markup}'")
    expect(app.page.locator(".bk-Slider", has_text="κd dust")).to_contain_text("1.600")
    app.press("Dismiss")
    expect(alert).to_have_count(0)

    pictures = app.pictures()
    app.set(solver="spectral", galactic_cut=20)
    expect(app.status).to_contain_text("Failed")
    expect(alert).to_contain_text("The spectral solver does not apply")
    expect(app.page.get_by_text("Out of date")).to_have_count(4)
    assert app.pictures() == pictures

    app.set(solver="cg", maxiter=2)
    expect(alert).to_have_count(0)
    expect(app.page.locator("figure").get_by_text("Not converged")).to_have_count(4)

    sky = cx.simulate(2)
    obs = cx.Observation(sky.maps, sky.frequencies, 1e-3)
    app.call(lambda: app.state.use_data(Given(obs), markup, solver="auto", galactic_cut=0))
    expect(app.status).to_contain_text("level 2")
    expect(app.page.get_by_label("Sky").first.locator(":checked")).to_have_text(f"Data: {markup}")
    expect(app.page.get_by_label("Level").first.locator("option")).to_have_text(["0", "1", "2"])
    app.press("Truth")
    expect(alert).to_contain_text("Only a simulated sky has a known truth")
    expect(titles(app).first).to_have_text("CMB")


def test_the_folded_controls_and_the_layers(app):
    page, state = app.page, app.state
    unfold(app, "Mask and model")
    expect(page.get_by_label("Free-free", exact=True)).to_be_in_viewport()
    page.get_by_label("Geometry").select_option("sphere")
    app.until(lambda: state.settings.geometry == "sphere")
    slide(app, "Galactic cut", 1 / 3)
    expect(app.status).to_contain_text("hatched pixels are masked")
    assert (state.result.model.geometry, state.solved["galactic_cut"]) == ("sphere", 15)

    unfold(app, "Simulated sky")
    slide(app, "Noise", 2 / 3)
    slide(app, "True κd", 0.2)
    assert (state.obs.origin["noise"], state.obs.origin["model"]["kappa_d"]) == (10, 1.2)
    assert state.result.model.kappa_d == 1.5

    app.set(level=3, geometry="faces", galactic_cut=0)
    for name, title in {
        "Truth": "CMB truth",
        "Error": "CMB error",
        "Std. dev.": "CMB std. dev.",
        "χ²": "χ², summed over 9 channels",
        "Channels": "28.4 GHz",
        "Residuals": "28.4 GHz residual",
        "Sample": "CMB sample",
    }.items():
        app.press(name)
        expect(titles(app).first).to_have_text(title)
    app.settle()
    change(app, lambda: app.press("Draw again"))


def test_a_slow_layer_can_be_cancelled(app, monkeypatch):
    def endless(layer, result, seed, monitor):
        while True:
            monitor.stage("Sampling", 0.5)
            time.sleep(0.02)

    monkeypatch.setattr("cmbexplorer.ui.maps.layers.compute", endless)
    app.press("Std. dev.")
    expect(app.status).to_contain_text("Sampling")
    expect(app.page.get_by_text("Out of date")).to_have_count(4)
    app.press("Cancel")
    expect(app.status).to_contain_text("Converged")
    expect(app.page.get_by_text("Out of date")).to_have_count(0)
    assert app.state.display.layer == "estimate"


def test_zoom_hover_click_and_the_globe(app):
    page, state, canvas = app.page, app.state, app.explorer.maps.canvas
    x, y = centre(app)
    page.mouse.move(x - 60, y - 40)
    tip = page.locator(".tip")
    expect(tip).to_contain_text("µK")
    longitude, latitude, value = map(
        float, re.findall(r"-?[\d.]+", tip.inner_text().replace("−", "-"))
    )
    assert 30 < longitude < 60
    assert 15 < latitude < 30
    pixel = hp.ang2pix(16, longitude, latitude, lonlat=True)
    assert value == pytest.approx(1e3 * state.result.maps["cmb"][pixel], rel=1e-3)

    change(app, lambda: page.mouse.wheel(0, -600))
    app.until(lambda: canvas.picture["window"]["span"] < 1)
    zoomed = canvas.picture["window"]
    page.mouse.down()
    change(app, lambda: page.mouse.move(x, y))
    page.mouse.up()
    app.until(lambda: canvas.picture["window"]["x"] < zoomed["x"])
    moved = canvas.picture["window"]
    assert state.pixel is None
    change(app, lambda: app.set(seed=1))
    assert canvas.picture["window"] == moved

    page.mouse.click(*centre(app, 3))
    app.until(lambda: state.pixel)
    assert state.pixel == pytest.approx((longitude, latitude), abs=0.3)
    app.press("Close")
    app.press("Reset view")
    app.until(lambda: canvas.picture["window"] == moved | {"x": 0, "y": 0, "span": 4})

    for label in ("Graticule", "12 faces"):
        change(app, page.get_by_label(label).check)
    page.get_by_label("Lock colours").check()
    ticks = page.locator(".ticks").all_inner_texts()
    change(app, lambda: app.set(noise=1000))
    assert page.locator(".ticks").all_inner_texts() == ticks

    page.get_by_label("Projection").select_option("Globe")
    app.until(lambda: canvas.picture["window"]["globe"] == (0, 0))
    x, y = centre(app)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 60, y + 30)
    page.mouse.up()
    app.until(lambda: min(canvas.picture["window"]["globe"]) > 10)


def test_changes_reach_the_browser_in_the_order_made(app):
    """Bokeh's own models and Panel's take different ways to the socket."""
    document = app.state.inbox.document
    app.page.evaluate(
        """() => {
            window.heard = [];
            Bokeh.documents[0].on_change(event => heard.push(event.attr));
        }"""
    )

    def both():
        with set_curdoc(document):
            document.get_model_by_name("residuals").tags = ["first"]
            app.explorer.maps.canvas.marker = [0.5, 0.5]

    document.add_next_tick_callback(both)
    app.page.wait_for_function('heard.includes("tags") && heard.includes("marker")')
    assert app.page.evaluate('heard.indexOf("tags") < heard.indexOf("marker")')


def test_watching_and_stepping(app):
    page, state = app.page, app.state
    app.set(solver="cg", maxiter=4)
    app.press("Solver options")
    page.get_by_label("Watch the maps converge").check()

    def has_played():  # asked on the page's thread: from this one, a replay may be about to start
        return state.frames and not state.stale and state.display.step is None

    app.until(lambda: app.call(has_played))
    assert [frame.iteration for frame in state.frames] == [0, 1, 2, 3, 4]
    app.settle()
    final = app.pictures()
    for iteration in (3, 2):
        app.press("Back")
        expect(page.get_by_text(f"Iteration {iteration}: not final")).to_have_count(4)
    assert app.pictures() != final
    steps = []
    state.display.param.watch(lambda event: steps.append(event.new), "step")
    app.press("Replay")
    app.until(lambda: None in steps)
    assert steps == [0, 1, 2, 3, None]
    app.settle()
    assert app.pictures() == final


def test_taking_a_run_away(open_app, monkeypatch, tmp_path):
    monkeypatch.setattr(export, "CHUNK", 50_000)
    app = open_app(phi=1e4, browser_options={"permissions": ["clipboard-read", "clipboard-write"]})
    page, result = app.page, app.state.result

    with page.expect_download() as download:
        app.press("Download FITS")
    download.value.save_as(tmp_path / "maps.fits")
    saved = cx.load_result(tmp_path / "maps.fits")
    assert (tmp_path / "maps.fits").stat().st_size > 2 * export.CHUNK
    np.testing.assert_array_equal(saved.faces, result.faces)
    np.testing.assert_allclose(saved.std["cmb"], result.std["cmb"], rtol=1e-6)

    with page.expect_download() as download:
        app.press("Save PNG")
    picture = Image.open(download.value.path()).convert("RGB")
    assert len(picture.getcolors(10**6)) > 300

    app.press("Copy as Python")
    expect(page.get_by_text("Copied.")).to_be_visible()
    names = {}
    exec(page.evaluate("navigator.clipboard.readText()"), names)
    np.testing.assert_array_equal(names["result"].faces, result.faces)

    app.call(lambda: setattr(app.explorer, "result", saved))
    expect(page.get_by_label("Solver").first.locator(":checked")).to_have_text("spectral")


def test_the_first_screen_at_each_size_and_theme(app):
    page = app.page
    for width, height, share in ((1920, 1080, 0.5), (1366, 768, 0.42), (820, 1180, 0.28)):
        page.set_viewport_size({"width": width, "height": height})
        app.until(lambda: 0.35 < boxes(app.maps)[0]["width"] / width < 0.5)  # noqa: B023
        places = boxes(app.maps)
        assert sum(box["width"] * box["height"] for box in places) > share * width * height
        assert all(box["width"] == 2 * box["height"] for box in places)
        wanted = [page.get_by_label(name).first for name in ("Level", "Solver")]
        wanted += [
            page.locator(".bk-Slider", has_text=t) for t in ("φ Free-free", "κs syn", "κd du")
        ]
        for part in (*wanted, *app.maps.all(), page.locator(".convergence"), app.status):
            expect(part).to_be_in_viewport(ratio=0.99)

    def is_dark():
        shot = page.screenshot(clip={"x": 2, "y": 300, "width": 2, "height": 2})
        return Image.open(io.BytesIO(shot)).convert("L").getpixel((0, 0)) < 60

    assert not is_dark()
    page.emulate_media(color_scheme="dark")
    app.until(is_dark)
    page.get_by_label("Theme").select_option("Theme: light")
    app.until(lambda: not is_dark())
    page.locator(".helped", has_text="κd dust").locator(".help").hover()
    expect(page.get_by_text("a wrong one leaks the Galaxy into the CMB")).to_be_visible()


def test_the_cluster_switch_lists_the_workers(configure, open_app):
    configure(cluster="local")
    app = open_app()
    on_threads = app.state.result
    app.press("Solver options")
    app.page.get_by_label("Run on").select_option("Cluster")
    expect(app.status).to_contain_text("on the cluster")
    expect(
        app.page.get_by_text(re.compile(r"Worker .*: \d+ threads?, \d+ MB")).first
    ).to_be_visible()
    np.testing.assert_allclose(app.state.result.faces, on_threads.faces, rtol=0, atol=1e-12)


def test_panel_serve_needs_no_network(new_page):
    script = Path(__file__).parents[2] / "apps" / "explorer.py"
    options = "--port={port}", "--address=127.0.0.1", "--allow-websocket-origin=127.0.0.1:{port}"
    page = new_page()
    with server_process(sys.executable, "-m", "panel", "serve", script, *options) as address:
        page.goto(f"{address}/explorer")
        expect(page.locator("canvas.sky")).to_have_count(4)
        expect(page.get_by_role("status")).to_contain_text("level 7")
        expect(page).to_have_title("cmbexplorer")
        page.close()


def test_an_explorer_made_in_a_script_can_be_shown(new_page):
    code = (
        "import cmbexplorer as cx; cx.Explorer(cx.simulate(3)).show("
        "port={port}, address='127.0.0.1', websocket_origin='127.0.0.1:{port}', open=False)"
    )
    page = new_page()
    with server_process(sys.executable, "-c", code) as address:
        page.goto(address)
        expect(page.locator("canvas.sky")).to_have_count(4)
        page.get_by_label("Level").first.select_option("2")
        expect(page.get_by_role("status")).to_contain_text("level 2")
        page.close()


def test_the_server_listens_on_loopback_and_names_a_port_in_use(server):
    assert server.address == "127.0.0.1"
    with pytest.raises(ValueError, match=f"Port {server.port} is in use"):
        make_server(port=server.port)
