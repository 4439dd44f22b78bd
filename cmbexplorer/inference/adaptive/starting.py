"""Choose the sources that a set of channels can support."""

from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.model import Bands, bandpasses_of
from cmbexplorer.sky.spectra import SOURCES

# Each foreground's rough mean over the sky, in the unit of its map, in the order of choice.
BRIGHTNESS = {"dust": 0.2, "synchrotron": 0.15, "free-free": 0.2, "co": 1.0, "spinning-dust": 0.1}
LEAST_SHARE = 0.05  # of the foregrounds in some channel


def starting_model(bands: Bands, stokes: str = "I") -> AdaptiveModel:
    """Return the model from which learning starts, for these bandpasses or frequencies in GHz.

    It has the CMB, and the foregrounds that matter in some channel, up to a source a frequency.
    """
    bandpasses = bandpasses_of(bands)
    names = [name for name in BRIGHTNESS if stokes != "QU" or SOURCES[name].polarised]
    emission = AdaptiveModel(("cmb", *names)).mixing_matrix(bandpasses)[:, 1:]
    emission *= [BRIGHTNESS[name] for name in names]
    shares = dict(zip(names, (emission / emission.sum(axis=1)[:, None]).max(axis=0), strict=True))
    if shares["dust"] < 0.5:  # the low frequencies rule, and get the first place
        names[:2] = names[1::-1]
    room = len({band.frequency for band in bandpasses}) - 1
    chosen = ["cmb", *[name for name in names if shares[name] > LEAST_SHARE][:room]]
    return AdaptiveModel(tuple(name for name in SOURCES if name in chosen))
