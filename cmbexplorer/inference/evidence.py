"""The log evidence, log p(data | parameters) with the sources integrated out, and its gradient.

With noise scale α and T^½ A P^-½ L / α = U diag(s) Vᵀ, a whitened mode has the covariance
I + U diag(s² / λ) Uᵀ. So one small SVD serves every mode, whatever the level. LLᵀ is the sources'
correlation matrix: the identity, unless ties are given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.linalg.lapack import dgejsv

from cmbexplorer.inference import parameters
from cmbexplorer.inference.scatter import Scatter
from cmbexplorer.sky.model import Model
from cmbexplorer.sky.spectra import SOURCES

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Evidence:
    """The evidence of one sky, as a function of the parameters in which it differs from `model`."""

    scatter: Scatter
    frequencies: np.ndarray
    model: Model

    def __call__(self, values: Mapping[str, float]) -> float:
        """Return the log evidence with these parameters changed."""
        return self.with_gradient(values, ())[0]

    def with_gradient(
        self, values: Mapping[str, float], names: Sequence[str]
    ) -> tuple[float, np.ndarray]:
        """Return the log evidence, and its derivative by the coordinate of each of `names`."""
        values = parameters.values_of(self.model) | dict(values)
        phi_names, noise = parameters.phi_names(self.model), values["noise"]
        precision, counts = self.scatter.precision, self.scatter.counts
        groups, channels = precision.shape
        scales = np.sqrt(precision[..., None] / [values[name] for name in phi_names]) / noise
        root = parameters.correlation_root(self.model, values)
        whitened = (scales * self._mixing(values)) @ root
        u, s, v = map(np.array, zip(*map(_svd, whitened), strict=True))
        sources, lam = s.shape[1], self.scatter.lam[..., None]

        # In the basis U the covariance is diagonal, and `kept` is its inverse.
        signal = s[:, None] ** 2 / lam
        kept = np.ones((*counts.shape, channels))
        kept[..., :sources] = 1 / (1 + signal)
        roots = self.scatter.roots
        data = (roots.reshape(groups, -1, channels) @ (u / noise)).reshape(roots.shape)
        power = np.einsum("gbrc,gbrc->gbc", data, data)
        log_noise = np.log(2 * np.pi * noise**2 / np.where(precision > 0, precision, np.nan))
        value = -0.5 * float(
            (power * kept).sum()
            + (counts[..., None] * np.log1p(signal)).sum()
            + counts.sum(axis=1) @ np.nansum(log_noise, axis=1)
        )
        if not names:
            return value, np.zeros(0)

        # The derivative by the whitened mixing matrix is U `excess` diag(s) Vᵀ.
        data *= (kept / np.sqrt(lam))[:, :, None]
        rows = data.reshape(groups, -1, channels)
        excess = rows.mT @ rows[..., :sources]
        expected = counts[..., None] * kept
        excess[:, range(sources), range(sources)] -= (expected / lam).sum(axis=1)[:, :sources]
        loadings = s[..., None] * v.mT
        by_mixing = (scales * (u @ excess @ loadings @ root.T)).sum(axis=0)
        by_root = np.linalg.solve(
            root.T, (loadings.mT @ excess[:, :sources] @ loadings).sum(axis=0)
        )
        absent = counts.sum(axis=1) @ (precision == 0).sum(axis=1)
        slopes = dict(zip(phi_names, -0.5 * (by_root * root).sum(axis=1), strict=True))
        slopes["noise"] = (power * kept**2).sum() - expected.sum() + absent
        for name in set(names) - slopes.keys():
            # A step along the imaginary axis gives the derivative with no cancellation.
            nudged = {**values, name: values[name] + 1j * COMPLEX_STEP}
            if name in parameters.SPECTRAL:
                change = by_mixing * self._mixing(nudged).imag
            else:
                change = by_root * parameters.correlation_root(self.model, nudged).imag
            slopes[name] = change.sum() / COMPLEX_STEP
        return value, np.array([slopes[name] for name in names])

    def _mixing(self, values: Mapping[str, complex]) -> np.ndarray:
        spectra = SimpleNamespace(convention=self.model.convention, **values)
        columns = [SOURCES[name].spectrum(self.frequencies, spectra) for name in self.model.sources]
        return np.array(columns).T


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a square U, s and V, by Jacobi's method, which keeps the small s accurate."""
    s, u, v, work, _, _ = dgejsv(matrix, joba=2, jobu=1, jobv=0, jobr=0, jobt=0, jobp=0)
    return u, s * (work[0] / work[1]), v
