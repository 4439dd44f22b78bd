"""What the lessons say is what the page computes, and each of them works in Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

import cmbexplorer as cx
from cmbexplorer.sphere import healpix
from cmbexplorer.ui.lessons.syllabus import LESSONS
from cmbexplorer.ui.state import tabs
from cmbexplorer.ui.state.current import State
from cmbexplorer.ui.widgets.formulae import mathml, typeset


@pytest.fixture
def lesson():
    """Return a function that sets a page up for a step, by its title, and returns the state."""
    states = []

    def go(title):
        if not states:
            states.append(State())
        [place] = [
            (index, number)
            for index, lesson in enumerate(LESSONS)
            for number, step in enumerate(lesson.steps)
            if step.title == title
        ]
        state = states[0]
        tabs.show(state, "Lessons").go(*place)
        state.start()
        state.wait()
        assert not state.stale
        return state

    yield go
    states[0].close()


def error(state, source="cmb"):
    """The rms error in µK."""
    return 1e3 * np.sqrt(np.mean((state.result.maps[source] - state.obs.truth[source]) ** 2))


def about(value):
    return pytest.approx(value, rel=0.2)


def test_why_many_frequencies(lesson):
    obs = lesson("What the telescope sees").obs
    assert obs.maps.shape == (9, 196_608)
    assert 1e3 * obs.truth["cmb"].std() == about(90)
    assert obs.maps[-1].std() > 2000 * obs.truth["cmb"].std()
    average = error(lesson("Just take the average?"))
    assert average > 1000

    state = lesson("Each source has its own colour")
    assert (state.tab, state.pixel) == ("Pixel", (30, 10))
    state = lesson("The sky, taken apart")
    cmb, synchrotron, dust, free_free = (error(state, name) for name in state.result.maps)
    assert (cmb, average / cmb) == (about(3), about(400))
    assert min(synchrotron, free_free) > 100 * dust

    state = lesson("Five bands in place of nine")
    assert error(state, "dust") > 1000 * dust
    assert error(state) > 10 * cmb


def test_what_phi_does(lesson):
    titles = "A noisy sky", "Raise the price", "Too much of a good thing", "Let the data choose"
    errors = [error(state := lesson(title)) for title in titles]
    assert errors == [about(55), about(30), about(80), about(25)]
    assert errors[-1] == min(errors)
    assert state.settings.phi[1] > 1000 * state.settings.phi[0]


def test_a_wrong_spectral_index(lesson):
    state = lesson("A small mistake")
    assert state.result.converged
    assert error(state) == about(100)
    truth = lesson("The shape of the error").obs.truth
    for name, estimate in state.result.maps.items():
        assert abs(np.corrcoef(estimate - truth[name], truth["dust"])[0, 1]) > 0.95
    assert lesson("Noticing without the truth").result.chi_square().max() > 2e6

    state = lesson("Learn the index")
    assert (state.settings.kappa_s, state.settings.kappa_d) == pytest.approx((-2.65, 1.5), abs=0.01)
    std = state.views["Learn"].fit.std
    assert std["kappa_s"] > 100 * std["kappa_d"]


def test_why_cg_stalls(lesson):
    state = lesson("Six digits in four steps?")
    early = error(state)
    assert state.result.paper_residuals[-1] <= 1e-6 < state.result.paper_residuals[-2]
    assert error(state, "free-free") > 0.5 * 1e3 * state.obs.truth["free-free"].std()

    state = lesson("Residual against error")
    assert error(state) == about(0.6)
    assert early > 20 * error(state)
    cg = next(entry for entry in state.views["Race"].entries if entry.solver == "cg")
    assert cg.error_at_paper_stop > 1
    assert 9 <= cg.iterations[-1] <= 15
    mixing = state.result.model.mixing_matrix(state.obs.frequencies)
    assert np.linalg.cond(np.sqrt(state.obs.precision)[:, None] * mixing) ** 2 > 1e6

    assert lesson("The stall").result.status == "iteration limit"
    result = lesson("The cure").result
    assert result.converged and result.iterations in (2, 3)


def test_how_sure_we_are(lesson):
    state = lesson("An error bar for each pixel")
    scaled = state.result.std.faces[0] * np.sqrt(state.obs.weights[0])
    assert scaled.max() / scaled.min() < 1.05

    result = lesson("Skies that could be").result
    change = result.sample(1).faces[0] - result.sample(2).faces[0]
    assert change[~result.used].std() > 20 * change[result.used].std()

    state = lesson("Are the error bars honest?")
    assert (error(state), 1e3 * state.result.std["cmb"].mean()) == (about(0.9), about(0.9))
    state = lesson("Sure, and wrong")
    assert 1 < 1e3 * state.result.std["cmb"].mean() < 1.5
    assert error(state) == about(100)


def test_the_real_sky(configure, lesson, real_sky_file):
    configure(data_dir=real_sky_file.parent)
    obs = lesson("Six real maps").obs
    assert (len(obs.frequencies), obs.frequencies[-1], obs.fwhm) == (6, 545, 60)
    chi_square = healpix.to_faces(lesson("The oldest light").result.chi_square())
    latitude = np.abs(healpix.latitudes(128))
    assert chi_square[latitude < 5].mean() > 100 * chi_square[latitude > 60].mean()

    clean = lesson("A better model").settings.phi
    whole = cx.fit(obs, lesson("Sound waves in the early universe").settings.model, "phi").model.phi
    assert (np.array(whole) < clean)[1:].all()
    spectra = lesson("Sound waves in the early universe").result.power_spectra(galactic_cut=20)
    rise = (spectra.ell > 30) & (spectra.ell < 150)
    assert spectra.estimate[rise].sum() == pytest.approx(spectra.lcdm[rise].sum(), rel=0.1)


def test_formulae_become_mathml_and_text_stays_text():
    assert typeset("<b> *a* $x_1^2$") == (
        '<p>&lt;b&gt; <em>a</em> <math display="inline"><mrow><msubsup>'
        '<mi mathvariant="normal">x</mi><mn>1</mn><mn>2</mn></msubsup></mrow></math></p>'
    )
    for formula in (r"\frac{1}", "{x", "x}", "x^"):
        with pytest.raises(ValueError, match="incomplete"):
            mathml(formula)


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.title)
def test_each_lesson_in_the_browser(lesson, request, open_app):
    if lesson.real:
        request.getfixturevalue("mirror")
    app = open_app(aside="Lessons")
    reader = app.page.locator(".lesson")
    reader.get_by_role("button", name=lesson.title).click()
    if lesson.real:
        expect(reader).to_contain_text("not on this machine yet")
        app.page.get_by_role("button", name="Fetch the real sky").click()
    formulae = 0
    for number, step in enumerate(lesson.steps, 1):
        expect(reader.get_by_role("heading", level=3)).to_have_text(step.title)
        expect(reader.locator("details p").first).to_be_hidden()
        reader.get_by_text("Explain").click()
        expect(reader.locator("details p").first).to_be_visible()
        app.settle()
        assert app.state.result.level == step.settings["level"]
        assert app.state.display.layer == step.display.get("layer", "estimate")
        assert app.state.tab == step.tab
        assert not re.search(r"[$\\*]", reader.inner_text())
        for formula in reader.locator("math").all():
            formulae += 1
            assert 0 < formula.bounding_box()["width"] < reader.bounding_box()["width"]
        if number < len(lesson.steps):
            app.press("Next")
    assert formulae

    caution = reader.get_by_text("The controls have moved")
    app.set(rtol=1e-5)
    expect(caution).to_be_visible()
    app.press("Set up again")
    expect(caution).to_be_hidden()
