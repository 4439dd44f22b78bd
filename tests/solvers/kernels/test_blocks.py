"""The algebra in each pixel, held to NumPy's."""

import numpy as np
import pytest

from cmbexplorer.solvers.cycle.packing import by_pixel, chunks, nothing, packed_chunks, packed_shape
from cmbexplorer.solvers.cycle.sweeps import Mesh
from cmbexplorer.solvers.kernels.blocks import factorise, mix_chunks
from cmbexplorer.solvers.kernels.lanes import LANES


def packed(maps):
    out = np.empty(packed_shape(1, maps.shape[-1], len(maps)))
    mix_chunks(np.eye(len(maps)), chunks(maps), None, packed_chunks(out[None]))
    return out


@pytest.mark.parametrize("side", [1, 2, 4, 16])
def test_mixing_packs_maps_of_any_layout(side):
    rng = np.random.default_rng(side)
    maps, weights = rng.normal(size=(2, 3, side, side)).swapaxes(2, 3)
    matrix, out = rng.normal(size=(2, 3)) * [0, 1, 1], np.empty(packed_shape(1, side, 2))
    squares = mix_chunks(matrix, chunks(maps), chunks(weights), packed_chunks(out[None]))
    expected = matrix @ (maps * weights).reshape(3, -1)
    np.testing.assert_allclose(by_pixel(out).T, expected)
    np.testing.assert_allclose(squares, (expected**2).sum(axis=1))


@pytest.mark.parametrize("gain", [1e-20, 1.0, 1e8])
@pytest.mark.parametrize("size", [1, 3, 6])
def test_factors_and_damping(size, gain):
    roots, lower = (
        np.random.default_rng(size).normal(size=(16, size, size + 2)),
        np.tril_indices(size),
    )
    h, eye = gain * roots @ roots.mT, np.eye(size)
    blocks, inside = packed(h[:, *lower].T.reshape(-1, 4, 4) / gain), Mesh(1, 4).inside
    factors, damping = np.empty((2, *blocks.shape), np.float32)
    damped, none = np.empty(packed_shape(len(lower[0]), 4, 1)), factors[0, :0]
    work = np.zeros((size + 3, size, LANES))
    factorise(blocks[0], gain, 64.0, inside, factors[0], none, nothing(), work)
    factorise(blocks[0], gain, 3.0, inside, none, damping[0], damped, work)

    def assert_close(found, expected):
        np.testing.assert_allclose(found, expected[:, *lower], atol=1e-6 * np.abs(expected).max())

    inverse = np.linalg.inv(3 * eye + h)
    assert_close(by_pixel(factors), np.linalg.inv(np.linalg.cholesky(64 * eye + h)))
    assert_close(by_pixel(damping), 3 * inverse)
    assert_close(by_pixel(damped).reshape(-1, 16).T, 3 * h @ inverse)
    assert work[0, 0].max() >= np.linalg.eigvalsh(3 * inverse).max() * (1 - 1e-9)
