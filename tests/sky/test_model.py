import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.physical_models import BlackBody
from hypothesis import given
from hypothesis import strategies as st

import cmbexplorer as cx

PLANCK = np.array([30, 44, 70, 100, 143, 217, 353, 545, 857.0])
PRINTED = np.array(
    [
        [1.000, 24.314, 0.181, 13.158],
        [1.000, 8.817, 0.315, 5.801],
        [1.000, 2.581, 0.612, 2.151],
        [1.000, 1.006, 1.006, 1.006],
        [1.000, 0.392, 1.630, 0.471],
        [1.000, 0.132, 2.783, 0.196],
        [1.000, 0.038, 4.931, 0.072],
        [1.000, 0.013, 7.704, 0.032],
        [1.000, 0.005, 11.337, 0.015],
    ]
)


def test_the_paper_convention_gives_the_printed_matrix():
    matrix = cx.Model(convention="paper").mixing_matrix(PLANCK)
    assert (np.abs(matrix - PRINTED) <= np.maximum(5e-4, 5e-4 * PRINTED)).all()


@given(st.floats(-3.5, -2), st.floats(1, 2), st.floats(10, 30))
def test_the_physical_matrix_agrees_with_astropy(kappa_s, kappa_d, temperature):
    nu, x = PLANCK * u.GHz, PLANCK / 100

    def antenna(intensity, nu):
        return intensity.to_value(u.K, u.brightness_temperature(nu))

    one_kelvin = (1 * u.K).to(u.Jy / u.sr, u.thermodynamic_temperature(nu, 2.7255 * u.K))
    dust = antenna(BlackBody(temperature * u.K)(nu), nu) * x**kappa_d
    expected = np.array([x**kappa_s, dust / dust[3], x**-2.14]) / antenna(one_kelvin, nu)
    model = cx.Model(kappa_s=kappa_s, kappa_d=kappa_d, dust_temperature=temperature)
    np.testing.assert_allclose(model.mixing_matrix(PLANCK).T, [np.ones(9), *expected], rtol=1e-6)


def test_any_sources_and_channels():
    model = cx.Model(phi={"cmb": 2, "dust": 3}, sources=("dust", "cmb"))
    assert model.phis.tolist() == [3, 2]
    whole = cx.Model().mixing_matrix(PLANCK)
    np.testing.assert_array_equal(model.mixing_matrix(PLANCK[:3]), whole[:3, [2, 0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"phi": 0}, "phi must be positive"),
        ({"phi": [1, 2]}, "phi has 2 values"),
        ({"phi": float("nan")}, "phi must be a finite number"),
        ({"convention": "papr"}, "Did you mean 'paper'"),
        ({"geometry": "globe"}, "choose from faces, sphere"),
        ({"sources": ("cmb", "cmb")}, "each once"),
        ({"dust_temperature": -1}, "dust_temperature must be from 1 to 1000"),
    ],
)
def test_bad_models_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cx.Model(**arguments)


def test_frequencies_in_hertz_are_refused():
    with pytest.raises(ValueError, match="in GHz"):
        cx.Model().mixing_matrix([30e9])
