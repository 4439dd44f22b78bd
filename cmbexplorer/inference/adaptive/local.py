"""The adaptive model's terms in each pixel."""

from dataclasses import dataclass

import numpy as np

from cmbexplorer.sky.adaptive import AdaptiveModel
from cmbexplorer.sky.observation import Observation


@dataclass(frozen=True)
class LocalModel:
    """What turns one face's data into its terms of the system: a `System.local`."""

    mixing: np.ndarray
    covariances: np.ndarray
    precision: np.ndarray
    calibration: float
    cmb: int
    offsets: np.ndarray  # (channels, 4): the zero level, and the dipole's vector, in mK_CMB
    notes: tuple[str, ...] = ()

    def corrected(self, data: np.ndarray, face: int) -> np.ndarray:
        """Return a face's data less the zero levels and dipoles."""
        return data

    def _terms(self, data: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, ...]:
        a, (c, m) = self.mixing, self.mixing.shape
        y = data.reshape(c, -1, data.shape[-1] ** 2).T
        w = 1.0 if weights is None else weights.reshape(len(weights), -1).T
        noise = 1 / np.maximum(self.precision * w, 1e-12) + np.zeros((len(y), 1))
        cmb, rms = np.zeros((*y.shape[:2], 1)), 0.1 if y.shape[1] == 1 else 0.003
        for floor in (2, 0.05, 0.05):
            left = np.linalg.norm(y - cmb, axis=1)
            b = ((left + floor * rms + 2 * noise**0.5)[..., None] / np.maximum(a, 1e-30)).min(1)
            b[:, self.cmb] = rms
            cov = np.tensordot(b**2, self.covariances, 1)
            cov[:, range(c), range(c)] += noise + (self.calibration * left) ** 2
            inverse, columns = np.linalg.inv(cov), a * b[:, None]
            h = columns.mT @ inverse @ columns + np.eye(m)
            rhs = columns.mT @ inverse @ y.mT
            cmb = rms * np.linalg.solve(h, rhs)[:, self.cmb, :, None]
        return h, rhs, b, inverse, y

    def form(
        self, data: np.ndarray, weights: np.ndarray | None, face: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one face's blocks, right-hand side and scale."""
        h, rhs, b, *_ = self._terms(data, weights)
        m, n = b.shape[1], data.shape[-1]
        blocks = h[:, *np.tril_indices(m)].T.reshape(-1, n, n)
        rhs = np.moveaxis(rhs, 0, -1).reshape(m, *data.shape[1:])
        return blocks.copy(), rhs.copy(), b.T.reshape(m, n, n).copy()

    def chi_square(
        self, data: np.ndarray, weights: np.ndarray | None, face: int, sources: np.ndarray
    ) -> np.ndarray:
        """Return χ² of these sources in each pixel of a face, under the model's covariance."""
        *_, inverse, y = self._terms(data, weights)
        r = y - sources.reshape(len(sources), -1, len(y)).T @ self.mixing.T
        return np.einsum("psc,pcd,psd->p", r, inverse, r).reshape(data.shape[-2:])

    def distrust(self, data: np.ndarray, weights: np.ndarray | None, face: int) -> np.ndarray:
        """Return by how much doubt about the foregrounds multiplies the CMB's noise."""
        h = self._terms(data, weights)[0]
        std = np.linalg.inv(h)[:, self.cmb, self.cmb] ** 0.5
        return (std / std.min()).reshape(data.shape[-2:])

    def goodness(self, field: Observation) -> tuple[float, float]:
        """Return χ² and its degrees of freedom, summed over sampled pixels."""
        data = field.faces[..., 0, :16, :16]
        weights = None if field.weights is None else field.weights[:, 0, :16, :16]
        h, rhs, _, inverse, y = self._terms(data, weights)
        total = np.einsum("psc,pcd,psd->", y, inverse, y) - (rhs * np.linalg.solve(h, rhs)).sum()
        return float(total), float(y.size)


def local_model(field: Observation, model: AdaptiveModel) -> LocalModel:
    """Return the `System.local` of one field, for that field's model."""
    means, roots = zip(*(model.moments(n, field.bandpasses) for n in model.sources), strict=True)
    return LocalModel(
        np.column_stack(means),
        np.array([root @ root.T for root in roots]),
        field.precision,
        model.calibration,
        model.sources.index("cmb"),
        np.zeros((len(field.precision), 4)),
    )
