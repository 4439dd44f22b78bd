"""Small skies written as map files, with healpy and astropy as users would."""

import json

import healpy as hp
import numpy as np
from astropy.io import fits

NSIDE = 16


def smooth_alm(seed=0, lmax=20):
    """The coefficients of a map of about 1 rms."""
    rng = np.random.default_rng(seed)
    alm = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    alm[: lmax + 1] = alm[: lmax + 1].real
    return alm * 2.5 / lmax


def smooth_map(seed=0, nside=NSIDE, lmax=20):
    """A RING map of about 1 rms with no power above `lmax`."""
    return hp.alm2map(smooth_alm(seed, lmax), nside)


def solar_dipole(nside=NSIDE):
    """That of Planck's PR4, in mK_CMB."""
    apex = hp.ang2vec(263.986, 48.247, lonlat=True)
    return 3.3666 * apex @ hp.pix2vec(nside, np.arange(12 * nside**2))


def write_table(path, columns, *, units=(), per_row=1, primary=None, **cards):
    """Write named columns with full control of the header. A card of None is left out."""
    formats = {
        "float64": "D",
        "float32": "E",
        "int16": "I",
        "int32": "J",
        "uint8": "B",
        "bool": "L",
    }
    units = [*units, *[None] * len(columns)]
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(
                name, f"{per_row}{formats[v.dtype.name]}", unit, array=v.reshape(-1, per_row)
            )
            for (name, v), unit in zip(columns.items(), units, strict=False)
        ]
    )
    nside = int((len(next(iter(columns.values()))) / 12) ** 0.5)
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, "COORDSYS": "G"} | cards
    table.header.update({key: value for key, value in cards.items() if value is not None})
    first = fits.PrimaryHDU()
    first.header.update(primary or {})
    fits.HDUList([first, table]).writeto(path, overwrite=True)
    return path


def write_map(path, values, unit="mK_CMB", **cards):
    return write_table(path, {"T": values}, units=[unit], **cards)


def write_sky_file(folder, channels, head=""):
    """Write sky.toml with a [[channel]] for each dict. A value of None is left out."""
    tables = [
        "[[channel]]\n"
        + "".join(f"{k} = {json.dumps(v)}\n" for k, v in channel.items() if v is not None)
        for channel in channels
    ]
    (folder / "sky.toml").write_text("\n".join([head, *tables]), "utf-8")
    return folder / "sky.toml"


def one_channel(path, head="", **lines):
    """Write a sky file for one map, at 100 GHz with a sigma of 0.01 unless `lines` differ."""
    channel = {"file": path.name, "frequency": 100, "sigma": 0.01} | lines
    return write_sky_file(path.parent, [channel], head)


def write_planck(folder, band, values, variance, hits=None, unit="K_CMB", squared="Kcmb^2"):
    """Write RING maps in the layout of Planck's archive."""
    nside = hp.get_nside(values)
    hits = np.ones(len(values)) if hits is None else hits
    maps = {"I_STOKES": values, "Q_STOKES": -values, "U_STOKES": -values, "HITS": hits}
    maps |= {"II_COV": variance, "IQ_COV": -variance}
    name = f"{'LFI' if band < 100 else 'HFI'}_SkyMap_{band:03}_{nside}_R3.00_full.fits"
    return write_table(
        folder / name,
        {key: hp.reorder(m, r2n=True).astype("f4") for key, m in maps.items()},
        units=[unit, unit, unit, None, squared, squared],
        ORDERING="NESTED",
        COORDSYS="GALACTIC",
        EXTNAME="FREQ-MAP",
        FREQ=str(band),
    )


def write_wmap(path, band, values, hits):
    """Write RING maps in the layout of WMAP's archive."""
    maps = {"TEMPERATURE": values, "N_OBS": hits}
    return write_table(
        path,
        {key: hp.reorder(m, r2n=True).astype("f4") for key, m in maps.items()},
        units=["mK,thermodynamic", "counts"],
        primary={"TELESCOP": "WMAP", "FREQ": f"{band} band", "SKYCOORD": "Galactic"},
        ORDERING="NESTED",
        COORDSYS=None,
    )
