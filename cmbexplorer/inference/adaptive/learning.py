"""Learn the adaptive model's spectra and their scatter, from the evidence of single pixels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmbexplorer.blas import one_blas_thread
from cmbexplorer.inference.adaptive import cmb_prior
from cmbexplorer.inference.adaptive.local import attune
from cmbexplorer.inference.adaptive.pixels import PixelModel, is_seen
from cmbexplorer.inference.adaptive.starting import omissions, starting_model
from cmbexplorer.inference.adaptive.survey import Survey, survey_of
from cmbexplorer.progress import UNWATCHED, Monitor
from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation, checked

STAGE = "Learning the spectra"
PIXELS = 1500
INDEPENDENT = 200  # the sky is correlated, so its pixels count as no more than this many
TAILS = 30.0  # the degrees of freedom of Student's t, which keeps outliers from ruling
LEANS = (0.5, 1.0)
ROUNDS, STEPS = 2, 10


@dataclass(frozen=True)
class Prior:
    """A Gaussian of this width about a parameter's starting value, or about its logarithm."""

    sources: tuple[str, ...]  # whose spectra it changes
    width: float
    low: float
    high: float
    logarithmic: bool = True
    needs: tuple[int, float, float] = (0, 0, 0)  # so many channels between two frequencies in GHz

    def applies(self, model: AdaptiveModel, frequencies: np.ndarray) -> bool:
        """Whether channels can measure the parameter. It would drift where they cannot."""
        count, low, high = self.needs
        inside = np.unique(frequencies[(frequencies > low) & (frequencies < high)])
        return len(inside) >= count and bool(set(self.sources) & set(model.sources))

    def value(self, start: float, deviations: float) -> float:
        """Return the parameter at so many widths from its start."""
        step = self.width * deviations
        return float(start * np.exp(step) if self.logarithmic else start + step)

    def span(self, start: float) -> np.ndarray:
        """Return `low` and `high` in widths from the start."""
        ends = np.array([self.low, self.high])
        return (np.log(ends / start) if self.logarithmic else ends - start) / self.width


_LOW = ("synchrotron", "free-free", "spinning-dust", "co")
PRIORS = {
    "kappa_s": Prior(("synchrotron",), 0.06, -3.6, -2.2, False, (2, 0, 80)),
    "kappa_d": Prior(("dust",), 0.1, 1.0, 2.2, False, (1, 200, 5000)),
    "dust_temperature": Prior(("dust",), 0.05, 12.0, 35.0, needs=(3, 200, 5000)),
    "spinning_peak": Prior(("spinning-dust",), 0.1, 15.0, 35.0, needs=(2, 10, 55)),
    "spinning_width": Prior(("spinning-dust",), 0.05, 0.35, 0.7, needs=(2, 10, 55)),
    "scatter_s": Prior(("synchrotron",), 0.5, 0.03, 0.5),
    "scatter_d": Prior(("dust",), 0.7, 0.005, 0.4),
    "scatter_temperature": Prior(("dust",), 0.7, 0.1, 8.0),
    "scatter_peak": Prior(("spinning-dust",), 0.5, 0.5, 8.0),
    "calibration": Prior(_LOW, 2.0, 1e-4, 0.03),
    "calibration_dust": Prior(("dust",), 2.0, 1e-4, 0.03, needs=(2, 200, 5000)),
    "co_per_dust": Prior(("co",), 2.0, 0.01, 30.0),
}


@one_blas_thread()
def learn(obs: Observation, *, monitor: Monitor = UNWATCHED, **fixed: Any) -> AdaptiveModel:
    """Return the model that suits `obs`. Parameters that are given in `fixed` stay as they are."""
    models = []
    for index, field in enumerate(checked(obs).fields):
        model = starting_model(field.bandpasses, field.stokes)
        model = replace(model, phi_cmb=cmb_prior.smoothness(field)).changed(**fixed)
        model = start = model.of_field(field.stokes)
        names = [
            name
            for name, prior in PRIORS.items()
            if name not in fixed and prior.applies(model, field.frequencies)
        ]
        x = np.zeros(len(names))
        for turn in range(ROUNDS if names else 0):
            monitor.stage(STAGE, (index + turn / ROUNDS) / len(obs.fields))
            evidence = _Evidence(field, model, start, names)
            x = _climb(evidence, x, monitor)
            model = evidence.model(x)
        models.append(model)
    if len(models) == 1:
        return models[0]
    sources = dict.fromkeys(models[0].sources + models[1].sources)
    return replace(models[0], sources=tuple(sources), polarisation=models[1])


class _Evidence:
    """Minus the log posterior of the parameters, with each pixel's bounds and prior held still.

    A point x is each parameter's distance from its start, in widths of its prior.
    """

    def __init__(
        self, field: Observation, model: AdaptiveModel, start: AdaptiveModel, names: list[str]
    ) -> None:
        self._start, self._names, self._bands = start, names, field.bandpasses
        self.spans = np.transpose([PRIORS[name].span(getattr(start, name)) for name in names])
        self._omissions = omissions(model, field.bandpasses, field.stokes)
        self._pixels, offsets = attune(field, model)
        self._sample = sample = _brighter(survey_of(field).less(offsets), self._pixels)
        found = self._pixels.posterior(sample.data, sample.noise)
        self._factors = found.square, 1 / found.precision
        self._means = found.pull / found.precision
        self._counts = sample.data.shape[1] * is_seen(sample.noise).sum(axis=0)
        self._weight = min(INDEPENDENT / len(self._counts), 1)

    def model(self, x: np.ndarray) -> AdaptiveModel:
        """Return the model at x."""
        values: dict[str, Any] = {
            name: PRIORS[name].value(getattr(self._start, name), deviations)
            for name, deviations in zip(self._names, x, strict=True)
        }
        return replace(self._start, **values)

    def at(self, x: np.ndarray) -> float:
        """Move to x, and return the value there."""
        self._x, sample = x, self._sample
        self._pixels = pixels = self._seen(x, self._start.sources)
        root = np.linalg.cholesky(pixels.covariance(sample.noise, *self._factors))
        self._whitening = _triangular_inverse(root)
        left = sample.data - (pixels.mixing @ self._means)[:, None]
        self._white = self._whitening @ np.moveaxis(left, -1, 0)
        self._squares = (self._white**2).sum(axis=(1, 2))
        volumes = sample.data.shape[1] * np.log(np.einsum("pcc->pc", root)).sum()
        misfit = (TAILS + self._counts) @ np.log1p(self._squares / TAILS) / 2
        return float(self._weight * (volumes + misfit) + x @ x / 2)

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient where `at` left off, and the average information for a Hessian."""
        whitening, factors = self._whitening, np.vstack(self._factors)
        trust = ((TAILS + self._counts) / (TAILS + self._squares))[:, None, None]
        pulls = whitening.mT @ self._white
        by_covariance = pulls.shape[2] * whitening.mT @ whitening - trust * pulls @ pulls.mT
        by_bases = np.tensordot(factors, by_covariance, 1) / 2
        by_mixing = -(trust * pulls)[..., 0].T @ self._means.T
        gradient, effects = [], []
        for name, step in zip(self._names, 1e-4 * np.eye(len(self._x)), strict=True):
            up, down = (self._seen(self._x + s, PRIORS[name].sources) for s in (step, -step))
            bases, mixing = (up.bases() - down.bases()) / 2e-4, (up.mixing - down.mixing) / 2e-4
            gradient.append(np.vdot(by_bases, bases) + np.vdot(by_mixing, mixing))
            spread = np.tensordot(factors.T, bases, 1) @ pulls * np.sqrt(trust / 2)
            moves = np.concatenate([spread, (mixing @ self._means).T[..., None]], axis=2)
            effects.append((np.sqrt(trust) * whitening @ moves).ravel())
        information = self._weight * np.inner(effects, effects)
        return self._weight * np.array(gradient) + self._x, information + np.eye(len(self._x))

    def _seen(self, x: np.ndarray, changed: tuple[str, ...]) -> PixelModel:
        """Return the model at x, in which only these sources differ from where `at` left off."""
        model, pixels = self.model(x), self._pixels
        mixing, doubts = pixels.mixing.copy(), pixels.doubts.copy()
        for k, name in enumerate(model.sources):
            if name in changed:
                mean, doubt = model.moments(name, self._bands)
                # CO's bounds are held still, so its spectrum is scaled in their place.
                factor = model.co_per_dust / pixels.co[2] if pixels.co and name == "co" else 1.0
                mixing[:, k] = factor * mean
                doubts[k] = factor**2 * doubt + self._omissions[k]
        return replace(pixels, mixing=mixing, doubts=doubts)


def _climb(evidence: _Evidence, x: np.ndarray, monitor: Monitor) -> np.ndarray:
    """Return the best point near x, by Fisher scoring within the spans."""
    value, (low, high) = evidence.at(x), evidence.spans
    for _ in range(STEPS):
        monitor.check()
        gradient, information = evidence.slopes()
        free = np.where(gradient > 0, x > low, x < high)
        step = np.zeros(len(x))
        step[free] = -np.linalg.solve(information[free][:, free], gradient[free])
        step /= max(abs(step).max() / 2, 1)
        for share in (1, 0.3, 0.1):
            trial = np.clip(x + share * step, low, high)
            if (gain := value - evidence.at(trial)) > 0:
                x, value = trial, value - gain
                break
        if not gain > 0.3:
            break
    return x


def _brighter(survey: Survey, pixels: PixelModel) -> Survey:
    """Return pixels drawn with a leaning to bright foregrounds, which show the spectra best."""
    count = survey.noise.shape[1]
    sizes = np.linalg.norm(survey.data, axis=1) + pixels.rms + 2 * np.sqrt(survey.noise)
    chances = np.zeros(count)
    for column in np.delete(pixels.mixing, pixels.cmb, axis=1).T:
        bound = (sizes / np.maximum(column, 1e-30)[:, None]).min(axis=0)
        bound = np.where(is_seen(survey.noise[column.argmax()]), bound, bound.min())
        chances += sum(bound**lean / (bound**lean).sum() for lean in LEANS)
    # Evenly spaced draws along the sorted chances leave little to luck.
    order = np.argsort(chances)
    edges = np.cumsum(chances[order])
    draws = (np.arange(PIXELS) + 0.5) / PIXELS * edges[-1]
    return survey.take(order[np.searchsorted(edges, draws)]) if count > PIXELS else survey


def _triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """Return the inverses of (pixels, n, n) lower triangles, all pixels at once."""
    inverse = np.zeros_like(lower)
    for i in range(lower.shape[1]):
        inverse[:, i, i] = 1
        inverse[:, i, :i] = -np.einsum("pj,pjk->pk", lower[:, i, :i], inverse[:, :i, :i])
        inverse[:, i] /= lower[:, i, i, None]
    return inverse
