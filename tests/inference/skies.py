"""Small skies with each kind of noise, and their dense posterior."""

import healpy as hp
import numpy as np
import pytest

import cmbexplorer as cx
from cmbexplorer.solvers.kernels.stencil import laplacian_matrix
from tests.reference import assemble

KINDS = ("uniform", "hits", "mask", "channels")
MISFIT_IS_MEANT = pytest.mark.filterwarnings("ignore:The model does not fit")


def observe(level, model=None, kind="uniform", *, sky="prior", noise=1.0, seed=0):
    """A sky seen with noise of one of `KINDS`, or with "holes": a third of the pixels masked."""
    clean = cx.simulate(level, model, sky=sky, noise=0, seed=seed)
    rng, shape = np.random.default_rng([seed, 17]), clean.maps.shape
    direction = np.array(hp.pix2vec(2**level, np.arange(shape[1])))
    sigma, hits, mask = noise * clean.precision**-0.5, np.ones(shape[1]), None
    if kind != "uniform":
        hits = np.exp(1.7 * direction[0])
    if kind == "mask":
        mask = np.abs(direction[2]) > 0.25
    if kind == "holes":
        mask = rng.random(shape[1]) > 1 / 3
    if kind == "channels":
        hits = np.exp(0.7 * rng.normal(size=(shape[0], 3)) @ direction) * rng.uniform(1, 2, shape)
        mask = rng.random(shape) > 0.01
        mask[1] &= direction[1] > -0.3
    maps = clean.maps + sigma[:, None] / np.sqrt(hits) * rng.normal(size=shape)
    obs = cx.Observation(maps, clean.frequencies, sigma, hits, mask, dipole=False)
    obs.truth = clean.truth
    return obs


def without_face(obs, face):
    nside = 2**obs.level
    mask = hp.pix2xyf(nside, np.arange(12 * nside**2))[2] != face
    return cx.Observation(obs.maps, obs.frequencies, obs.precision**-0.5, mask=mask), mask


def dense_covariance(obs, model):
    matrix = assemble(obs, model)[0].toarray()
    scale = np.outer(matrix.diagonal(), matrix.diagonal()) ** -0.5
    return np.linalg.inv(matrix * scale) * scale


def dense_std(obs, model):
    return np.sqrt(dense_covariance(obs, model).diagonal()).reshape(len(model.sources), -1)


def system_std(system):
    """The std in the shape of the solution, from the dense matrix of each independent system."""
    std, size = np.empty(system.shape), len(system.phi)
    for span in system.spans():
        part = system.part(span)
        d = laplacian_matrix(part.across, part.turns).toarray()
        if part.local:
            terms = part.terms()
            h = np.zeros((size, size, terms.scale[0].size))
            for i, j, entry in zip(*np.tril_indices(size), terms.blocks, strict=True):
                h[i, j] = h[j, i] = entry.ravel()
            scale = terms.scale.reshape(size, 1, -1)
        else:
            precision = part.precision[:, None] * part.weights.reshape(len(part.weights), -1)
            h, scale = np.einsum("ci,cj,cp->ijp", part.mixing, part.mixing, precision), 1
        copies = len(d) // h.shape[-1]
        matrix = np.block([[np.diag(np.tile(entry, copies)) for entry in row] for row in h])
        matrix += np.kron(np.diag(part.phi), d @ d)
        own = np.sqrt(np.linalg.inv(matrix).diagonal()).reshape(size, copies, -1) * scale
        std[..., span, :, :] = own.reshape(part.shape)
    return std


def stacked(maps):
    return np.array(list(maps.values()))
