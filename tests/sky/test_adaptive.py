import json
from dataclasses import asdict

import numpy as np
import pytest
from astropy import units as u

import cmbexplorer as cx
from cmbexplorer.sky.model import bandpasses_of
from cmbexplorer.sky.spectra import antenna_to_thermodynamic

NU = np.array([0.408, 23, 44, 100, 353, 857])


def test_a_power_laws_moments_are_lognormal():
    model = cx.AdaptiveModel(kappa_s=-3.1, scatter_s=0.1, calibration=0.01)
    x = np.log(NU / 30)
    expected = antenna_to_thermodynamic(NU) * np.exp(-3.1 * x + (0.1 * x) ** 2 / 2)
    relative = np.expm1(0.1**2 * np.outer(x, x)) + 0.01**2 * np.eye(len(x))
    mean, covariance = model.moments("synchrotron", bandpasses_of(NU))
    np.testing.assert_allclose(mean, expected, rtol=1e-6)
    np.testing.assert_allclose(covariance / np.outer(mean, mean), relative, atol=1e-5)


def test_without_scatter_the_spectra_are_the_papers_at_other_pivots():
    paper = cx.Model(kappa_s=-3.05, kappa_d=1.55, dust_temperature=19.6)
    model = cx.AdaptiveModel(paper.sources, scatter_s=0, scatter_d=0, scatter_temperature=0)
    ratios = model.mixing_matrix(NU) / paper.mixing_matrix(NU)
    np.testing.assert_allclose(ratios, np.tile(ratios[0], (len(NU), 1)))
    at_pivot = model.mixing_matrix(0.353 * u.THz)[0, 2]
    assert at_pivot == pytest.approx(antenna_to_thermodynamic(model.pivot("dust")))


def test_a_change_reaches_polarisation_and_a_record_restores_it():
    model = cx.AdaptiveModel(polarisation=cx.AdaptiveModel(kappa_s=-3.2)).changed(kappa_d=1.7)
    polarised = model.of_field("QU")
    assert polarised.sources == ("cmb", "synchrotron", "dust")
    assert (polarised.kappa_s, polarised.kappa_d, model.of_field("I").kappa_d) == (-3.2, 1.7, 1.7)
    assert cx.AdaptiveModel(**json.loads(json.dumps(asdict(model)))) == model


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sources": ("dust",)}, "needs 'cmb'"),
        ({"sources": ("cmb", "spinning")}, "Did you mean 'spinning-dust'"),
        ({"scatter_d": -0.1}, "scatter_d must be from 0 to 1"),
        ({"phi": [1, 2]}, "phi must be a finite number"),
        ({"geometry": True}, "Unknown geometry"),
        ({"polarisation": cx.Model()}, "polarisation must be an AdaptiveModel"),
        ({"kapa_s": -3}, "Did you mean 'kappa_s'"),
    ],
)
def test_bad_models_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        cx.AdaptiveModel().changed(**values)
