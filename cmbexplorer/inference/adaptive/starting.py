"""Choose the sources that a set of channels can support, and allow for those that it cannot."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.bandpass import Bandpass
from cmbexplorer.sky.model import Bands, bandpasses_of
from cmbexplorer.sky.spectra import SOURCES

# Each foreground's rough mean over the sky, in the unit of its map.
BRIGHTNESS = {"dust": 0.2, "synchrotron": 0.25, "free-free": 0.2, "co": 1.0, "spinning-dust": 0.1}
WIDTH = 0.8  # of the prior over the bound, for a source that has a channel to itself
LEAST_SHARE = 0.05  # of the foregrounds in some channel, for a source to matter


def starting_model(bands: Bands, stokes: str = "I") -> AdaptiveModel:
    """Return the model from which learning starts, for these bandpasses or frequencies in GHz.

    It has the CMB, and the foregrounds that matter most, up to one source for each frequency.
    """
    bandpasses = bandpasses_of(bands)
    count = len({band.frequency for band in bandpasses})
    if count < 2:
        raise ValueError(
            "One frequency cannot tell the CMB from a foreground: add a channel at another."
        )
    chosen = ["cmb", *_mattering(tuple(bandpasses), stokes)][:count]
    return AdaptiveModel(tuple(name for name in SOURCES if name in chosen))


def left_out(model: AdaptiveModel, bands: Sequence[Bandpass], stokes: str) -> list[str]:
    """Return the foregrounds that matter in these bands, and that the model lacks."""
    return [name for name in _mattering(tuple(bands), stokes) if name not in model.sources]


def omissions(model: AdaptiveModel, bands: Sequence[Bandpass], stokes: str) -> np.ndarray:
    """Return what the sources that are `left_out` add to the doubts: (sources, channels, channels).

    Each passes for the source that it is most like, and differs from that in the other channels.
    """
    doubts, usual = (
        np.zeros((len(model.sources), len(bands), len(bands))),
        _mattering(tuple(bands), stokes),
    )
    hosts = [name for name in usual if name in model.sources]
    total = sum(usual.values())
    for name in left_out(model, bands, stokes) if hosts else ():
        host = max(hosts, key=lambda other: (usual[name] * usual[other] / total**2).sum())
        telling = (usual[host] / total).argmax()
        rest = usual[name] - usual[host] * usual[name][telling] / usual[host][telling]
        rest *= usual[host][telling] / (usual[host] + usual[name])[telling] / BRIGHTNESS[host]
        doubts[model.sources.index(host)] += np.outer(rest, rest)
    return doubts


def shares(model: AdaptiveModel, bands: Sequence[Bandpass], stokes: str) -> np.ndarray:
    """Return the width of each source's prior over its bound, which other sources fill too."""
    usual = _mattering(tuple(bands), stokes)
    own = {name: usual[name] for name in model.sources if name in usual and name != "co"}
    widths = {name: WIDTH * (each / sum(own.values())).max() ** 0.25 for name, each in own.items()}
    return np.array([widths.get(name, 1.0) for name in model.sources])


@lru_cache(maxsize=8)
def _mattering(bands: tuple[Bandpass, ...], stokes: str) -> dict[str, np.ndarray]:
    """Return the usual emission of each foreground that matters: the brightest, then by share."""
    names = [name for name in BRIGHTNESS if stokes != "QU" or SOURCES[name].polarised]
    usual = {name: BRIGHTNESS[name] * AdaptiveModel().moments(name, bands)[0] for name in names}
    total = sum(usual.values())
    shares = {name: (usual[name] / total).max() for name in names}
    brightest = max(names, key=lambda name: usual[name].max())
    ranked = sorted(names, key=lambda name: (name != brightest, -shares[name]))
    return {name: usual[name] for name in ranked if shares[name] > LEAST_SHARE}
