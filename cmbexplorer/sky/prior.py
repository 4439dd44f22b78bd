"""Exact draws from the smoothness prior, whose precision is φD².

D s is white noise of variance 1/φ. The prior leaves the mean level free, so a draw has a mean of
zero: on each face under geometry "faces", and over the whole sky under "sphere". Q and U are
drawn as Q + iU in each face's axes. No such field is constant over the sphere, so there their mean
is not free.
"""

import numpy as np
from scipy.fft import dctn, idctn

from cmbexplorer.progress import Monitor
from cmbexplorer.sphere import healpix, spin

_TOLERANCE = 1e-9  # of the residual on the sphere, which takes about 20 iterations


def from_white_noise(white: np.ndarray, geometry: str, monitor: Monitor) -> np.ndarray:
    """Return the s with −D s = `white`, both less any free mean. They are ([2,] 12, n, n)."""
    solve = _on_faces if geometry == "faces" else _on_sphere
    if white.ndim == 3:
        return solve(white, monitor)
    field = solve(white[0] + 1j * white[1], monitor)
    return spin.from_face_axes(np.array([field.real, field.imag]))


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
    """Solve by conjugate gradients, preconditioned with multigrid."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.einsum("fyx,fyx->", a.conj(), b).real)  # BLAS would start its own threads

    def free_part(faces: np.ndarray) -> float:
        return 0.0 if np.iscomplexobj(faces) else faces.mean()

    residual = white - free_part(white)
    solution, direction = np.zeros_like(white), np.zeros_like(white)
    goal, previous = _TOLERANCE**2 * dot(residual, residual), 1.0
    while dot(residual, residual) > goal:
        correction = _v_cycle(residual, monitor)
        correction -= free_part(correction)
        current = dot(residual, correction)
        direction = correction + current / previous * direction
        image = _minus_laplacian(direction)
        step, previous = current / dot(direction, image), current
        solution += step * direction
        residual -= step * image
    return solution


def _minus_laplacian(faces: np.ndarray) -> np.ndarray:
    across = faces.ravel()[healpix.border_neighbours(faces.shape[-1])]
    if np.iscomplexobj(faces):
        across *= np.exp(1j * spin.turns(faces.shape[-1]))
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
        left = rhs - _minus_laplacian(x)
        pairs = left[:, ::2] + left[:, 1::2]
        coarse = _v_cycle(pairs[..., ::2] + pairs[..., 1::2], monitor)
        x += healpix.repeat(coarse, n)
    x += 0.2 * (rhs - _minus_laplacian(x))
    return x
