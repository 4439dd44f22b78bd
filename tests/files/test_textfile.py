"""Bandpasses that a sky file gives."""

import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.files.description import describe
from cmbexplorer.sky.bandpass import Bandpass
from tests.files.writing import one_channel, smooth_map, write_map

ROWS = [(80.5, 0.25), (100.0, 1.0), (120.0, 0.5)]
TEXT = "80.5 0.25\n100 1\n120 0.5\n"


@pytest.fixture
def path(tmp_path):
    return write_map(tmp_path / "map.fits", smooth_map(nside=1), "MJy/sr")


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        f"# The 0.1 THz band, in °C\n\n{TEXT}# end".encode("cp1252"),
        ('"GHz","T"\r\n' + TEXT.replace(" ", ",") + ",\n").encode("utf-8-sig"),
        ("nu;T\n" + TEXT.replace(" ", ";").replace(".", ",")).encode(),
        TEXT.replace(" ", "\t").replace(".", ",").encode("utf-16"),
        ("Transmission;Frequency (GHz)\n" + "".join(f"{t};{nu}\n" for nu, t in ROWS)).encode(),
        (",nu,tau\n" + "".join(f"{k},{nu},{t}\n" for k, (nu, t) in enumerate(ROWS))).encode(),
        TEXT.replace(" ", ",,").encode(),
        TEXT.replace("80", "８０").encode(),
        b"freq_MHz  T  error\n1.2D5 .5 0\n1e5 1. 0\n80500 +0.25 0",
        ("# cm^-1\n" + "".join(f"{nu / 29.9792458} {t}\n" for nu, t in ROWS)).encode(),
    ],
)
def test_every_way_of_saving_a_table_reads_the_same(path, data):
    (path.parent / "band.txt").write_bytes(data)
    (bandpass,) = cx.load(one_channel(path, bandpass="band.txt")).bandpasses
    expected = Bandpass.from_table(100, *np.transpose(ROWS))
    np.testing.assert_allclose(bandpass.nodes + bandpass.weights, expected.nodes + expected.weights)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "two columns of numbers"),
        (TEXT.replace("100 1", "100 one"), "line 2 is not a frequency and a transmission"),
        (TEXT.replace("0.25", "nan"), "line 1 is not a frequency"),
        ("80,5,0,25\n100,1\n", "line 1 is not .* as many columns"),
        ("GHz,T\n#N/A,0.25\n100,1\n120,0.5", "line 2 is not a frequency"),
        ("8e10 1\n12e10 1", "give the table's first column in GHz"),
    ],
)
def test_a_bad_table_names_itself_and_the_fault(path, text, message):
    (path.parent / "band.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"map\.fits: In its bandpass band\.txt: .*{message}"):
        cx.load(one_channel(path, bandpass="band.txt"))


def test_units_convert_over_the_bandpass(path):
    nu = np.linspace(600, 1100, 2001)
    x = 0.0479924 * nu / 2.7255
    rayleigh_jeans = 0.0307236 * nu**2  # MJy/sr for each K
    cmb = np.trapezoid(rayleigh_jeans * x**2 * np.exp(x) / np.expm1(x) ** 2, nu)
    for unit, spectrum in [("MJy/sr", 850 / nu), ("K_RJ", rayleigh_jeans)]:
        obs = cx.load(one_channel(path, frequency=850, bandwidth=500, unit=unit))
        expected = 1e3 * np.trapezoid(spectrum, nu) / cmb * smooth_map(nside=1)
        np.testing.assert_allclose(obs.maps[0], expected, rtol=1e-3)


def test_a_table_gives_the_frequency_and_is_written_back_in_format_2(path):
    sky = describe(one_channel(path, frequency=None, bandpass=[[80, 1], [100, 1]]))
    assert sky.channels[0].frequency == pytest.approx(90)
    assert sky.to_toml().startswith("format = 2")
    (path.parent / "again.toml").write_text(sky.to_toml())
    assert describe(path.parent / "again.toml").channels == sky.channels
    assert sky.edit(0, bandpass=None, frequency=90).to_toml().startswith("format = 1")
