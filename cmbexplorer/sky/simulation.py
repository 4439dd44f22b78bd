"""Simulated observations, whose true sources are known."""

import math
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from cmbexplorer import checks
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky import galaxy, prior
from cmbexplorer.sky.instruments import INSTRUMENTS
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.observation import Observation
from cmbexplorer.sky.spectra import SOURCES
from cmbexplorer.sphere import healpix
from cmbexplorer.threads import parallel_map

HITS = ("uniform", "scan")
SCAN_CONTRAST = 30.0  # the most hits over the fewest
# Random streams, after the Galaxy's 0. They are apart so that no choice changes another's draws.
_SOURCE_STREAM, _NOISE_STREAM = 1, 2


def simulate(
    level: int = 7,
    model: Model | None = None,
    instrument: str = "planck",
    sky: str = "galactic",
    noise: float = 1.0,
    hits: str = "uniform",
    seed: int = 0,
    *,
    monitor: Monitor = UNWATCHED,
) -> Observation:
    """Return an observation y = A s + noise, with the sources s in its `truth`.

    Parameters
    ----------
    level
        From 0 to 11. The maps have 12 × 4**level pixels.
    model
        Gives the sources and their spectra; by default ``Model()``. Its φ and geometry matter to
        the "prior" sky only.
    instrument
        "planck" or "wmap", whose noise in a pixel doubles with each level; or "paper", with the
        paper's frequencies and T at every level. None has a beam.
    sky
        "galactic" looks like the real sky. "white" is the paper's test: independent pixels of
        1 mK rms. "prior" is drawn from the model, with a mean of zero.
    noise
        Multiplies the noise and the stated sigma alike. 0 adds none, and states the nominal sigma.
    hits
        "uniform", or "scan": a mean of 1, and 30 times deeper at the ecliptic poles than at worst.
    seed
        The same seed gives the same sources whatever the instrument, indices, noise and hits, and
        the same "galactic" sky at every level.
    monitor
        Hears of progress, and can cancel.
    """
    level = checks.integer("level", level, 0, healpix.MAX_LEVEL)
    model = Model() if model is None else model
    if not isinstance(model, Model):
        raise ValueError(f"model must be a cmbexplorer.Model, not {type(model).__name__}.")
    telescope = INSTRUMENTS[checks.choice("instrument", instrument, INSTRUMENTS)]
    draw = SKIES[checks.choice("sky", sky, SKIES)]
    noise = checks.number("noise", noise, 0, 1e30)
    if 0 < noise < 1e-30:
        raise ValueError(f"noise must be 0 or at least 1e-30, not {noise:g}.")
    checks.choice("hits", hits, HITS)
    seed = checks.integer("seed", seed)

    sources = draw(level, model, seed, monitor)
    weights = scan_hits(2**level)[None] if hits == "scan" else None
    sigma = np.array(telescope.sigma(level))
    mixing = model.mixing_matrix(telescope.frequencies)
    faces = np.zeros((len(sigma), *sources.shape[1:]))

    def observe(face: int) -> None:
        monitor.stage("Observing the sky", face / 12)
        rng = np.random.default_rng([seed, _NOISE_STREAM, face])
        spread = noise if weights is None else noise / np.sqrt(weights[0, face])
        for channel, data in enumerate(faces[:, face]):
            if noise:
                rng.standard_normal(out=data)
                data *= sigma[channel] * spread
            data += np.einsum("s,syx->yx", mixing[channel], sources[:, face])

    parallel_map(observe, range(12))
    precision = (sigma * (noise or 1.0)) ** -2
    obs = Observation.from_faces(faces, telescope.frequencies, precision, weights)
    obs.name = f"Simulated {sky} sky ({telescope.label})"
    obs.truth = healpix.NamedMaps(model.sources, sources)
    obs.label_channels([{"label": label} for label in telescope.labels])
    obs.origin = {
        "kind": "simulated",
        "level": level,
        "model": asdict(model),
        "instrument": instrument,
        "sky": sky,
        "noise": noise,
        "hits": hits,
        "seed": seed,
    }
    return obs


def scan_hits(n: int) -> np.ndarray:
    """Return the hits of a satellite that scans great circles through the ecliptic poles."""
    to_ecliptic = healpix.rotation("ecliptic").T
    hits = np.empty((12, n, n))
    for face in range(12):
        x, y, z = np.einsum("ab,byx->ayx", to_ecliptic, healpix.directions(n, face))
        longitude, cos_squared = np.arctan2(y, x), 1 - z**2
        stripes = 0.12 * np.sin(2 * longitude + 1) + 0.08 * np.sin(17 * longitude)
        hits[face] = (1 + stripes * cos_squared) / (cos_squared + 0.04)
    hits **= math.log(SCAN_CONTRAST) / math.log(hits.max() / hits.min())
    hits /= hits.mean()
    return hits


def _galactic(level: int, model: Model, seed: int, monitor: Monitor) -> np.ndarray:
    rows = [checks.choice("source of a galactic sky", name, galaxy.NAMES) for name in model.sources]
    sources = galaxy.galactic_sources(level, seed, monitor)
    if model.sources == galaxy.NAMES:
        return sources
    return sources[[galaxy.NAMES.index(name) for name in rows]]


def _white(level: int, model: Model, seed: int, monitor: Monitor) -> np.ndarray:
    sources = np.empty((len(model.sources), 12, 2**level, 2**level))

    def draw(row: int) -> None:
        rng = np.random.default_rng([seed, _SOURCE_STREAM, list(SOURCES).index(model.sources[row])])
        for face in sources[row]:
            monitor.check()
            rng.standard_normal(out=face)

    monitor.stage("Drawing the sky")
    parallel_map(draw, range(len(sources)))
    return sources


def _prior(level: int, model: Model, seed: int, monitor: Monitor) -> np.ndarray:
    sources = _white(level, model, seed, monitor)
    for row, phi in enumerate(model.phis):
        monitor.stage("Drawing the sky", row / len(sources))
        sources[row] = prior.from_white_noise(sources[row], model.geometry, monitor)
        sources[row] /= math.sqrt(phi)
    return sources


SKIES: dict[str, Callable[[int, Model, int, Monitor], np.ndarray]] = {
    "galactic": _galactic,
    "white": _white,
    "prior": _prior,
}
