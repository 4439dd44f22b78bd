"""Exact draws from the smoothness prior, whose precision is φD².

D s is white noise of variance 1/φ. The prior leaves the mean level free, so a draw has a mean of
zero: on each face under geometry "faces", and over the whole sky under "sphere".
"""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator, cg

from cmbexplorer.progress import Monitor
from cmbexplorer.sky import healpix


def from_white_noise(white: np.ndarray, geometry: str, monitor: Monitor) -> np.ndarray:
    """Return the s of zero mean with −D s = `white` less its mean. Both are (12, n, n)."""
    return _on_faces(white, monitor) if geometry == "faces" else _on_sphere(white, monitor)


def _on_faces(white: np.ndarray, monitor: Monitor) -> np.ndarray:
    n = white.shape[-1]
    along = 2 - 2 * np.cos(np.pi * np.arange(n) / n)
    eigenvalues = along[:, None] + along
    eigenvalues[0, 0] = np.inf
    faces = np.empty_like(white)
    for face in range(12):
        monitor.check()
        faces[face] = idctn(dctn(white[face]) / eigenvalues)
    return faces


def _on_sphere(white: np.ndarray, monitor: Monitor) -> np.ndarray:
    def product(vector: np.ndarray) -> np.ndarray:
        return _minus_laplacian(vector.reshape(white.shape)).ravel()

    def precondition(vector: np.ndarray) -> np.ndarray:
        faces = _v_cycle(vector.reshape(white.shape) - vector.mean(), monitor)
        return (faces - faces.mean()).ravel()

    shape = (white.size, white.size)
    solution, failed = cg(
        LinearOperator(shape, product, dtype=float),
        (white - white.mean()).ravel(),
        M=LinearOperator(shape, precondition, dtype=float),
        rtol=1e-9,
        maxiter=200,
    )
    if failed:
        raise RuntimeError("The draw from the prior did not converge.")
    return solution.reshape(white.shape)


def _minus_laplacian(faces: np.ndarray) -> np.ndarray:
    across = faces.ravel()[healpix.border_neighbours(faces.shape[-1])]
    out = 4 * faces
    for source, target, (left, right, below, above) in zip(faces, out, across, strict=True):
        target[:, 1:] -= source[:, :-1]
        target[:, :-1] -= source[:, 1:]
        target[1:] -= source[:-1]
        target[:-1] -= source[1:]
        target[:, 0] -= left
        target[:, -1] -= right
        target[0] -= below
        target[-1] -= above
    return out


def _v_cycle(rhs: np.ndarray, monitor: Monitor) -> np.ndarray:
    """Solve −D x = `rhs` roughly, with a damped Jacobi step either side of a coarser solve."""
    monitor.check()
    n = rhs.shape[-1]
    x = 0.2 * rhs
    if n > 1:
        coarse = _v_cycle(4 * healpix.average(rhs - _minus_laplacian(x), n // 2), monitor)
        x += healpix.repeat(coarse, n)
    x += 0.2 * (rhs - _minus_laplacian(x))
    return x
