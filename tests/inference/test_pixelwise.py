import numpy as np
import pytest

import cmbexplorer as cx
from tests.inference.skies import KINDS, observe, stacked
from tests.reference import inverse_variance


@pytest.mark.parametrize("kind", [*KINDS, "sparse"])
def test_least_squares_is_each_pixels_own(kind):
    obs = observe(2, kind="uniform" if kind == "sparse" else kind)
    if kind == "sparse":
        mask = np.random.default_rng(0).random(obs.maps.shape) < 0.7
        mask[:, :20] &= np.arange(9)[:, None] < 3
        obs = cx.Observation(obs.maps, obs.frequencies, obs.precision**-0.5, mask=mask)
    mixing, expected = cx.Model().mixing_matrix(obs.frequencies), np.full((4, 192), np.nan)
    for pixel, root in enumerate(np.sqrt(inverse_variance(obs)).T):
        if np.count_nonzero(root) >= 4:
            data = root * np.nan_to_num(obs.maps[:, pixel])
            expected[:, pixel] = np.linalg.lstsq(root[:, None] * mixing, data)[0]
    found = stacked(cx.separate(obs).least_squares())
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("model", [cx.Model(phi=1e-6), cx.AdaptiveModel(phi=1e-6)])
def test_it_is_the_separation_with_no_smoothing(model):
    sky = cx.simulate(2, stokes="IQU")
    hits = np.random.default_rng(0).uniform(0.3, 1, (9, 192))
    sigma = np.outer(sky.fields[0].precision ** -0.5, [1, 2, 2])
    result = cx.separate(
        cx.Observation(sky.maps, sky.frequencies, sigma, hits, stokes="IQU"), model, rtol=1e-9
    )
    assert (np.abs(result.least_squares().faces - result.faces) <= 0.01 * result.std.faces).all()
