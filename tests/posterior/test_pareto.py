import numpy as np
import pytest
from arviz_stats.base import array_stats

from pminfluence._posterior.monte_carlo import smoothed


@pytest.mark.parametrize(("n_draws", "efficiency"), [(40, 1.0), (600, 0.3), (4000, 1.4)])
def test_the_smoothing_is_arvizs(n_draws, efficiency):
    rng = np.random.default_rng(0)
    ratios = np.geomspace(1e-3, 5, 12)[:, None] * rng.normal(size=(12, n_draws))
    ratios = np.vstack([ratios, ratios**2 / 10, -(ratios**2)])
    weights, shapes = smoothed(ratios, efficiency)
    for row, own, shape in zip(ratios, weights, shapes):
        expected, k = array_stats.psislw(-row, r_eff=efficiency)
        np.testing.assert_allclose(own, expected, atol=1e-7)
        assert shape == pytest.approx(k, abs=1e-6)
