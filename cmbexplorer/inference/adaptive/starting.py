"""Choose the sources that a set of channels can support."""

import numpy as np

from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.model import Bands, bandpasses_of
from cmbexplorer.sky.spectra import SOURCES


def starting_model(bands: Bands, stokes: str = "I") -> AdaptiveModel:
    """Return the model from which learning starts, for these bandpasses or frequencies in GHz."""
    bandpasses = bandpasses_of(bands)
    low = np.unique([band.frequency for band in bandpasses if band.frequency < 80])
    wanted = {
        "free-free": len(low) >= 2,
        "spinning-dust": len(low) >= 3,
        "co": any(band.lines[0] for band in bandpasses),
    }
    names = [name for name in SOURCES if wanted.get(name, True)]
    return AdaptiveModel(tuple(n for n in names if stokes != "QU" or SOURCES[n].polarised))
