"""High dimension and large sets."""

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.spectra.spectrum import as_expansion
from tests import oracles
from tests.oracles import REFERENCE, make_kernel
from tests.tables import cases

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [5, 10])
def test_exact_in_high_dimension(dim, dtype):
    name = f"Gaussian-Gaussian-{dim}"
    exact, scale = REFERENCE[name]["kdpp"], REFERENCE[name]["similarity"][1]
    process = cd.KDPP(cd.spectral(oracles.reference_kernel(name)), 10)
    assert process.tv_bound() == 0
    assert process.log_normalizer() == pytest.approx(exact["log_normalizer"], abs=2e-4)
    points = process.sample(KEY, (30000,))
    oracles.assert_repulsive_law(points, None, exact["mean_S"], exact["var_S"])

    def log_prob(scale):
        kernel = cd.Kernel(process.spectrum.kernel.quality, cd.similarity.Gaussian(scale))
        return cd.KDPP(cd.spectral(kernel, 256, exact=True), 10).log_prob(points)

    score = np.asarray(jax.jit(jax.jacfwd(log_prob))(scale))
    for values, mean in [
        (score, 0),
        (
            score * (oracles.statistic(points) - exact["mean_S"]),
            exact["d_mean_S_d_similarity_scale"],
        ),
    ]:
        assert abs(values.mean() - mean) < oracles.LIMIT * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("kind", cases([["kdpp"], ["dpp"]], lambda k: k == "kdpp"))
def test_a_heavy_tail_with_frequent_repeats(kind):
    kernel = make_kernel(dim=2, scale=0.3, log_amplitude=0.0 if kind == "kdpp" else 0.4)
    short, long = (
        cd.spectral(kernel, 3 if kind == "dpp" else 10, exact=True),
        cd.spectral(kernel, 465),
    )
    x, w = oracles.grid(kernel, 96)
    k = 4 if kind == "kdpp" else None
    draws = (cd.KDPP(short, 4) if k else cd.DPP(short)).sample(KEY, (40000,))
    oracles.assert_repulsive_law(
        *((draws, None) if k else draws),
        *oracles.moments(oracles.own_features(long, x), w, oracles.bump(x), k),
    )


def mean_square(process, beta):
    """E Σ|x|² from Hermite functions' own: (n + 1/2) / β² on each axis."""
    logs = np.asarray(process.spectrum.log_eigenvalues, float)
    values, second = (
        np.exp(logs - logs[process.k]),
        (np.asarray(as_expansion(process.spectrum).functions.labels()) + 0.5).sum(1) / beta,
    )
    low, high = -50.0, 50.0
    for _ in range(60):
        z = (low + high) / 2
        chances = 1 / (1 + np.exp(-z) / values)
        low, high = (z, high) if chances.sum() < process.k else (low, z)
    return chances @ second


@pytest.mark.exhaustive
def test_a_thousand_points():
    process = cd.KDPP(
        cd.spectral(cd.Kernel(cd.quality.Gaussian([0, 0], 1), cd.similarity.Gaussian(0.5))), 1000
    )
    points = np.asarray(process.sample(KEY))
    assert (points**2).sum() == pytest.approx(mean_square(process, 3), rel=0.01)


@pytest.mark.exhaustive
def test_62_dimensions():
    process = cd.KDPP(
        cd.spectral(
            cd.Kernel(cd.quality.Gaussian(np.zeros(62), 1), cd.similarity.Gaussian(2**0.5))
        ),
        50,
    )
    points = process.sample(KEY, (100,))
    oracles.assert_law(np.square(points).sum((1, 2)), 50 * 31, 50 * 31)  # Next to no repulsion.
    np.testing.assert_allclose(
        process.log_prob(points), (-np.square(points) - np.log(np.pi) / 2).sum((1, 2)), rtol=1e-5
    )
