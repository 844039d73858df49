"""``condition`` and ``from_marginal``."""

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import decompose, make_kernel
from tests.tables import PRECISIONS, pairwise

KEY = jax.random.key(0)
FIXED = np.array([[0.1], [0.9]])


@pytest.mark.parametrize(
    "name, k, precision",
    pairwise(["spectral", "nystrom"], [5, None], PRECISIONS, usual=[("spectral", 5, "float32")]),
)
def test_condition_matches_quadrature_of_the_schur_complement(name, k, precision):
    with jax.enable_x64(True):
        kernel = make_kernel(log_amplitude=3.0)
        x, w = oracles.grid(kernel, 240)
        features = oracles.true_features(kernel, np.vstack([FIXED, x]))
    features = features[2:] - features[2:] @ np.linalg.pinv(features[:2]) @ features[:2]
    with jax.enable_x64(precision == "float64"):
        spectrum = decompose(name, make_kernel(log_amplitude=3.0), 32)
        whole = cd.DPP(spectrum) if k is None else cd.KDPP(spectrum, k)
        rest = whole.condition(FIXED)
        draws = rest.sample(KEY, (4000,))
        points, mask = draws if k is None else (draws, None)
        oracles.assert_repulsive_law(
            points, mask, *oracles.moments(features, w, oracles.bump(x), k and k - 2)
        )
        assert rest.tv_bound() < 0.01
        assert np.abs(rest.intensity(FIXED)).max() < 1e-4
        others = np.array([[-1.0, -0.4, 1.5], [-0.7, 0.5, 2.0]])[..., None]
        joint = whole.log_prob(np.concatenate([others, [FIXED] * 2], axis=1))
        np.testing.assert_allclose(np.diff(rest.log_prob(others)), np.diff(joint), atol=1e-3)


def test_condition_on_none_on_all_and_on_the_impossible():
    process, five = cd.KDPP(cd.spectral(make_kernel(), 32), 5), np.linspace(-1, 1.5, 5)
    assert process.condition(np.zeros((0, 1))).log_prob(five) == process.log_prob(five)
    nothing = process.condition(five)
    assert nothing.sample(KEY, (3,)).shape == (3, 0, 1) and nothing.log_prob(np.zeros((0, 1))) == 0
    assert 0 <= process.condition(five + 9 * (five == 1.5)).tv_bound() <= 1
    with pytest.raises(ValueError, match="coincide"):
        process.condition([0.5, 0.5])
    with pytest.raises(ValueError, match="at most 5"):
        process.condition(np.arange(6))


def spatstat_kernel(intensity, alpha):
    window = cd.quality.Uniform([0, 0], [1, 1])
    return cd.Kernel(window, cd.similarity.Gaussian(alpha / np.sqrt(2)), np.log(intensity))


@pytest.mark.optimised
def test_marginal_kernel_has_its_pair_correlation_and_no_edge_artefact():
    kernel = spatstat_kernel(100, 0.05)
    process = cd.DPP.from_marginal(cd.spectral(kernel))
    np.testing.assert_allclose(process.intensity([[0, 0], [0.5, 1], [0.4, 0.6]]), 100, rtol=1e-3)
    draws, edges = process.sample(KEY, (400,)), np.linspace(0, 0.12, 9)
    g = cd.diagnostics.pair_correlation(draws, kernel.quality, edges)
    exact = 1 + np.diff(np.exp(-2 * edges**2 / 0.05**2)) / np.diff(2 * edges**2 / 0.05**2)
    assert np.all(np.abs(g.value - exact) < oracles.LIMIT * g.standard_error)
    assert np.abs(1 - exact[:3]).min() > 10 * g.standard_error[:3].max()

    # On a torus, points near opposite edges would repel. Here they are independent.
    x = np.where(draws.mask[..., None], draws.points, np.nan)
    across = np.hypot(x[:, :, None, 0] + 1 - x[:, None, :, 0], x[:, :, None, 1] - x[:, None, :, 1])
    pairs, r = (across < 0.04).sum((1, 2)), 0.04
    assert abs(pairs.mean() - 1e4 * (2 * r**3 / 3 - r**4 / 4)) < oracles.LIMIT * pairs.std() / 20


def test_an_eigenvalue_above_one_gives_the_largest_valid_intensity():
    with pytest.raises(ValueError, match=r"largest valid intensity.* is 128\.\d"):
        cd.DPP.from_marginal(cd.spectral(spatstat_kernel(140, 0.05)))
