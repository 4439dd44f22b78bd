"""What the adaptive model tells its user: what it removed, and what the channels cannot tell."""

import numpy as np

from cmbexplorer.inference.adaptive.pixels import Posterior
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import SOURCES

SLIGHT = 1e-3  # mK: an offset below this, or below half a pixel's noise, goes unmentioned
VAGUE = 0.1  # of its bound: a source with a larger error, where it is bright, is poorly known
ENTANGLED = 4.0  # the others multiply the variance of a source by more than this


def on_offsets(field: Observation, offsets: np.ndarray) -> list[str]:
    """Return sentences on the zero levels and dipoles that were removed."""
    sizes = {"zero levels": offsets[:, 0], "dipoles": np.linalg.norm(offsets[:, 1:], axis=1)}
    sentences = []
    for kind, values in sizes.items():
        found = [
            f"{channel.label} {_temperature(value)}"
            for channel, value in zip(field.channels, values, strict=True)
            if abs(value) > max(SLIGHT, min(channel.sigma / 2, 10 * SLIGHT))
        ]
        if found:
            sentences.append(f"Removed {kind}: {', '.join(found)}.")
    if sentences:
        sentences[-1] += " Each source's map is known only up to a constant."
    return sentences


def on_sources(model: AdaptiveModel, found: Posterior) -> list[str]:
    """Return a sentence on the sources that the channels cannot tell apart, if there are any."""
    m = len(model.sources)
    alone = np.einsum("pkk->kp", found.matrices()[:, :m, :m]) + found.precision
    names = []
    for k, name in enumerate(model.sources):
        bright = found.bound[k] >= np.median(found.bound[k])
        error = np.median(np.sqrt(found.variance[k, bright]) / found.bound[k, bright])
        if error > VAGUE and np.median((found.variance[k] * alone[k])[bright]) > ENTANGLED:
            names.append(
                SOURCES[name].label if name in ("cmb", "co") else SOURCES[name].label.lower()
            )
    if not names:
        return []
    listed = (
        f"{', '.join(names[:-1])} and {names[-1]} apart"
        if names[1:]
        else f"{names[0]} from the other sources"
    )
    return [
        f"These channels can hardly tell {listed}: a sum is measured far better than its parts, "
        "whose std is large."
    ]


def _temperature(value: float) -> str:
    for unit, size in (("K", 1e3), ("mK", 1.0)):
        if abs(value) >= size:
            return f"{value / size:.3g} {unit}"
    return f"{1e3 * value:.3g} µK"
