"""Independent answers: the system assembled from healpy's neighbours, and solved directly."""

import healpy as hp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def laplacian(level, geometry):
    """D in RING order: adjacency minus degree, over the pixels that share an edge."""
    nside = 2**level
    pixels = np.arange(12 * nside**2)
    columns = hp.get_all_neighbours(nside, pixels)[::2].ravel()
    rows = np.tile(pixels, 4)
    if geometry == "faces":
        face = hp.pix2xyf(nside, pixels)[2]
        inside = face[rows] == face[columns]
        rows, columns = rows[inside], columns[inside]
    adjacency = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(pixels),) * 2)
    return adjacency - sparse.diags_array(adjacency.sum(axis=1))


def inverse_variance(obs):
    """(channels, pixels) in RING order, zero where a pixel is missing."""
    nside = 2**obs.level
    x, y, face = hp.pix2xyf(nside, np.arange(12 * nside**2))
    weights = np.ones(len(x)) if obs.weights is None else obs.weights[:, face, y, x]
    return obs.precision[:, None] * weights


def assemble(obs, model):
    """The posterior precision and the right-hand side, source after source, in RING order."""
    d = laplacian(obs.level, model.geometry)
    b = sparse.kron(model.mixing_matrix(obs.frequencies), sparse.eye_array(d.shape[0]))
    c = sparse.diags_array(inverse_variance(obs).ravel())
    matrix = sparse.kron(np.diag(model.phis), d @ d) + b.T @ c @ b
    return matrix.tocsc(), b.T @ (c @ np.nan_to_num(obs.maps).ravel())


def direct_solve(obs, model):
    """(sources, pixels) from SuperLU, refined with residuals in extended precision."""
    matrix, _ = assemble(obs, model)
    scale = matrix.diagonal() ** -0.5
    scaled = (sparse.diags_array(scale) @ matrix @ sparse.diags_array(scale)).tocsc()
    factors = splu(scaled, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    d = laplacian(obs.level, model.geometry).astype(np.longdouble)
    mixing = model.mixing_matrix(obs.frequencies).astype(np.longdouble)
    weights, data = inverse_variance(obs), np.nan_to_num(obs.maps)
    x = np.zeros((len(model.phis), d.shape[0]), np.longdouble)
    for _ in range(4):
        residual = mixing.T @ (weights * (data - mixing @ x))
        residual -= model.phis[:, None] * (d @ (d @ x.T)).T
        x += (scale * factors.solve(scale * residual.ravel().astype(float))).reshape(x.shape)
    return x.astype(float)


def source_errors(result, exact):
    """The relative 2-norm error of each source."""
    maps = np.array(list(result.maps.values()))
    return np.linalg.norm(maps - exact, axis=1) / np.linalg.norm(exact, axis=1)


def real_sky_score(cmb, data_folder):
    """The rms difference from ELC_143GHz at |b| > 30°, less a monopole and dipole, in µK."""
    difference = cmb - hp.read_map(data_folder / "sky" / "ELC_143GHz.fits")
    x, y, z = hp.pix2vec(128, np.arange(len(cmb)))
    high = np.abs(z) > 0.5
    design = np.column_stack([np.ones(len(x)), x, y, z])[high]
    left = difference[high] - design @ np.linalg.lstsq(design, difference[high])[0]
    return 1e3 * np.sqrt(np.mean(left**2))
