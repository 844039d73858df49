"""Every spectrum, route and process, against quadrature and against exact values."""

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import REFERENCE, decompose, make_kernel
from tests.tables import PRECISIONS, cases, pairwise

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    "spectrum, method, kind, dim, dtype",
    pairwise(
        ["spectral", "nystrom", "rff"],
        ["auto", "inverse_cdf"],
        ["kdpp", "dpp"],
        [1, 2, 3],
        PRECISIONS,
        usual=[
            ("spectral", "inverse_cdf", "dpp", 2, "float64"),
            ("nystrom", "inverse_cdf", "kdpp", 2, "float32"),
            ("rff", "auto", "dpp", 1, "float32"),
        ],
        # Each spectrum's majorant, and its inversion, depend on the dimension.
        special=[
            ("spectral", "auto", "kdpp", 3, "float32"),
            ("nystrom", "auto", "kdpp", 1, "float64"),
            ("nystrom", "auto", "dpp", 2, "float64"),
            ("nystrom", "auto", "dpp", 3, "float32"),
            ("rff", "auto", "kdpp", 3, "float64"),
            ("spectral", "inverse_cdf", "kdpp", 1, "float32"),
            ("nystrom", "inverse_cdf", "dpp", 1, "float32"),
            ("rff", "inverse_cdf", "kdpp", 1, "float64"),
            ("rff", "inverse_cdf", "kdpp", 2, "float32"),
            ("spectral", "inverse_cdf", "dpp", 3, "float32"),
        ],
    ),
    indirect=["dtype"],
)
def test_draws_follow_the_spectrums_own_kernel(spectrum, method, kind, dim, dtype):
    kernel = make_kernel(dim=dim, scale=0.5 * dim**0.5, log_amplitude=3.0)
    spectrum = decompose(spectrum, kernel, 12)
    process = cd.KDPP(spectrum, 5) if kind == "kdpp" else cd.DPP(spectrum)
    draws = process.sample(KEY, (12000 if dim == 3 else 4000,), method)
    assert jax.tree.leaves(draws)[0].dtype == dtype
    oracles.assert_own_law(process, draws)


GAUSSIAN = ["Gaussian-Gaussian-1", "Uniform-Gaussian-1", "Gaussian-Gaussian-2"]


@pytest.mark.parametrize(
    "name, spectrum, dtype",
    pairwise(
        GAUSSIAN,
        ["spectral", "nystrom"],
        PRECISIONS,
        usual=[(GAUSSIAN[2], "spectral", "float32"), (GAUSSIAN[0], "nystrom", "float32")],
    ),
    indirect=["dtype"],
)
def test_converged_spectra_match_exact_values(name, spectrum, dtype):
    row = REFERENCE[name]
    rank = None if spectrum == "spectral" else 64 * row["dim"] ** 2
    spectrum = decompose(spectrum, oracles.reference_kernel(name, 2.0), rank)
    np.testing.assert_allclose(np.exp(spectrum.log_eigenvalues[:4] - 2), row["top"], rtol=1e-3)

    exact, process = row["kdpp"], cd.KDPP(spectrum, row["kdpp"]["k"])
    short = exact["log_normalizer"] + 2 * process.k - process.log_normalizer()
    assert -1e-3 < short < 1e-3 + 1.5 * process.tv_bound() < 0.05
    oracles.assert_repulsive_law(
        process.sample(KEY, (1000,)), None, exact["mean_S"], exact["var_S"]
    )

    exact, process = row["dpp"], cd.DPP(spectrum)
    np.testing.assert_allclose(process.log_normalizer(), exact["log_normalizer"], rtol=1e-3)
    np.testing.assert_allclose(process.expected_size(), exact["mean_size"], rtol=1e-3)
    points, mask = process.sample(KEY, (2000,))
    oracles.assert_repulsive_law(points, mask, exact["mean_S"], exact["var_S"])
    oracles.assert_law(mask.sum(1), exact["mean_size"], exact["var_size"])


@pytest.mark.parametrize("name", cases([[n] for n in GAUSSIAN], lambda n: n == GAUSSIAN[2]))
def test_the_law_test_rejects_a_scale_that_is_ten_percent_off(name):
    row, quality = REFERENCE[name], oracles.reference_kernel(name).quality
    exact = row["kdpp"]
    for factor in (0.9, 1.1):
        kernel = cd.Kernel(quality, cd.similarity.Gaussian(factor * row["similarity"][1]))
        values = oracles.statistic(cd.KDPP(cd.spectral(kernel), exact["k"]).sample(KEY, (6000,)))
        z = oracles.z_scores(values, exact["mean_S"], exact["var_S"])
        assert np.abs(z).max() > oracles.LIMIT


@pytest.mark.exhaustive
def test_full_covariances_with_no_common_axes_of_their_own():
    quality = cd.quality.Gaussian.from_cov([0.5, 0], [[1.0, 0.6], [0.6, 0.8]])
    kernel = cd.Kernel(quality, cd.similarity.Gaussian.from_cov([[0.5, -0.2], [-0.2, 0.9]]))
    x, w = oracles.grid(kernel, 32)
    exact = oracles.moments(oracles.true_features(kernel, x), w, oracles.bump(x), 6)
    points = cd.KDPP(cd.spectral(kernel), 6).sample(KEY, (3000,))
    oracles.assert_repulsive_law(points, None, *exact)
    # The order is random: the first point is like the last.
    difference = oracles.bump(points[:, 0]) - oracles.bump(points[:, -1])
    assert abs(difference.mean()) < oracles.LIMIT * difference.std() / 3000**0.5
