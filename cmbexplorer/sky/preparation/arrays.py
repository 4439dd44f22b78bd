"""A user's arrays, checked and turned into faces and noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cmbexplorer.sky.preparation.noise import UNEQUAL, Noise, joint_weights
from cmbexplorer.sphere import healpix


def read_arrays(
    maps: ArrayLike,
    channels: int,
    sigma: ArrayLike,
    hits: ArrayLike | None,
    mask: ArrayLike | None,
    nest: bool,
    stokes: str,
) -> tuple[np.ndarray, list[Noise], list[str]]:
    """Return the faces, the noise of each field over all the channels, and notes."""
    maps = _numbers("maps", maps)
    if maps.shape[:-1] != ((channels,) if stokes == "I" else (channels, len(stokes))):
        form = "(channels, pixels)" if stokes == "I" else f"(channels, {len(stokes)}, pixels)"
        hint = {2: "QU", 3: "IQU"}.get(maps.shape[1]) if maps.ndim == 3 else "I"
        raise ValueError(
            f"maps must have the shape {form}, with one row for each of the {channels} "
            f"frequencies, not {maps.shape}."
            + (f' Is it stokes="{hint}"?' if hint not in (None, stokes) else "")
        )
    faces = healpix.to_faces(maps, nest=nest, dtype=float)
    planes = faces[:, None] if stokes == "I" else faces
    given = {"sigma": sigma, "hits": hits, "mask": mask}
    arrays = {name: _numbers(name, value) for name, value in given.items() if value is not None}
    noises, notes = [], []
    for index in range(len(stokes)):
        own = {name: _plane(name, array, index, maps.shape) for name, array in arrays.items()}
        noises.append(_noise(planes[:, index], nest, **own))
    if stokes != "I":
        (q, q_weights), (u, u_weights) = noises[-2:]
        if q_weights is None and u_weights is None:
            precision, differ = joint_weights(q, u)
            noises[-2:] = [Noise(precision)]
        else:
            weights, differ = joint_weights(
                *(p.reshape(-1, 1, 1, 1) * (1.0 if w is None else w) for p, w in noises[-2:])
            )
            noises[-2:] = [Noise(np.ones(channels), weights)]
            np.copyto(faces[:, -2:], 0.0, where=weights[:, None] == 0)
        notes += [f"In some channels {UNEQUAL}."] * differ
    if not np.isfinite([faces.min(), faces.max()]).all():
        raise ValueError("maps hold infinite values: use NaN or the mask for a missing pixel.")
    return faces, noises, notes


def _plane(name: str, array: np.ndarray, index: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return the part of sigma, hits or the mask that concerns one Stokes parameter."""
    channels, pixels = shape[0], shape[-1]
    common = [(channels,) if name == "sigma" else (pixels,), (channels, pixels)]
    own = [] if len(shape) == 2 else [shape[:2], shape] if name == "sigma" else [shape]
    if array.shape in own:
        return array[:, index]
    if array.shape in common or (name == "sigma" and not array.ndim):
        return array
    forms = " or ".join(map(str, common + own))
    raise ValueError(f"{name} must have the shape {forms} to match the maps, not {array.shape}.")


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        rows: Sequence[object] = values if isinstance(values, list | tuple) else [values]
        if any(isinstance(row, np.ma.MaskedArray) for row in rows):
            return np.ma.filled(np.ma.array(values, dtype=float), np.nan)
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length: bring them to one nside.") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def _pixel_values(name: str, array: np.ndarray, nest: bool) -> np.ndarray:
    """Return one map or one for each channel as faces, zero where NaN or UNSEEN."""
    converted = healpix.to_faces(np.atleast_2d(array), nest=nest, dtype=float)
    converted[healpix.is_missing(converted)] = 0
    if converted.min() < 0 or not np.isfinite(converted.max()):
        raise ValueError(f"{name} must be finite and not negative: use 0 for a missing pixel.")
    return converted


def _noise(
    faces: np.ndarray,
    nest: bool,
    sigma: np.ndarray,
    hits: np.ndarray | None = None,
    mask: np.ndarray | None = None,
) -> Noise:
    """Return the noise of one Stokes parameter, and zero `faces` where its pixels are missing."""
    channels = len(faces)
    weights = np.ones((1, 1, 1, 1))
    if hits is not None:
        weights = _pixel_values("hits", hits, nest)
    if mask is not None:
        keep = _pixel_values("mask", mask, nest)
        if not ((keep == 0) | (keep == 1)).all():
            raise ValueError("mask must hold only true and false, or 1 and 0: try mask > 0.5.")
        weights = weights * keep
    for channel, face in np.ndindex(channels, 12):
        if (missing := healpix.is_missing(faces[channel, face])).any():
            if weights.shape != faces.shape:
                weights = np.broadcast_to(weights, faces.shape).copy()
            weights[channel, face, missing] = 0

    sigma = sigma.astype(float)
    if sigma.ndim < 2:
        sigma = np.where(weights.any(axis=(1, 2, 3)), sigma, 1.0)  # that of no pixel is no matter
        if not ((sigma > 1e-100) & (sigma < 1e100)).all():
            raise ValueError(f"sigma must be positive and finite, not {sigma.tolist()}.")
        precision = np.full(channels, sigma**-2.0)
    else:
        sigma = healpix.to_faces(sigma, nest=nest)
        sigma[healpix.is_missing(sigma) | (weights == 0)] = np.inf
        if sigma.min() <= 1e-100:
            raise ValueError("sigma must be positive in every pixel that is used.")
        precision, weights = np.ones(channels), weights / sigma**2

    if weights.size > 1:
        np.copyto(faces, 0.0, where=weights == 0)
    return Noise(precision, weights if weights.size > 1 else None)
