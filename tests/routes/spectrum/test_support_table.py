"""The law of each quality and each similarity, by each method."""

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import decompose, make_kernel
from tests.tables import PRECISIONS, pairwise

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised
QUALITIES = ["Gaussian", "Laplacian", "Cauchy", "Uniform"]
FINITE_RANK = ["Linear", "Polynomial"]
SIMILARITIES = ["Gaussian", "Laplacian", "Cauchy", *FINITE_RANK]
METHODS = ["spectral", "nystrom", "rff", "Gibbs"]


@pytest.mark.parametrize(
    "quality, similarity, method, precision",
    pairwise(
        QUALITIES,
        SIMILARITIES,
        METHODS,
        PRECISIONS,
        usual=[
            ("Cauchy", "Laplacian", "spectral", "float32"),
            ("Gaussian", "Polynomial", "Gibbs", "float32"),  # Its table's last nodes overflow.
        ],
        # Each quality has its own orthogonal polynomials, and a box its own Nyström majorant.
        special=[
            ("Laplacian", "Polynomial", "spectral", "float64"),
            ("Gaussian", "Polynomial", "spectral", "float32"),
            ("Cauchy", "Polynomial", "spectral", "float32"),
            ("Uniform", "Polynomial", "spectral", "float32"),
            ("Uniform", "Laplacian", "nystrom", "float64"),
        ],
        valid=lambda q, s, method, p: not (method == "rff" and s in FINITE_RANK),
    ),
)
def test_cell(quality, similarity, method, precision):
    dim, k, f = 1, 3, oracles.bearing if similarity == "Linear" else oracles.bump
    if similarity == "Linear" or (quality, similarity) == ("Cauchy", "Polynomial"):
        dim, k = 2, 2
    with jax.enable_x64(precision == "float64"):
        kernel = make_kernel(quality, similarity, dim, scale=1.0)
        if method != "Gibbs":
            process = cd.KDPP(decompose(method, kernel, 10), k)
            oracles.assert_own_law(process, process.sample(KEY, (20000,)), f)
            return
        chains = cd.run_chains(KEY, cd.Gibbs(kernel, k), num_chains=1000, num_draws=96, burn_in=20)
    x, w = oracles.grid(kernel, 800 if dim == 1 else 128)
    with jax.enable_x64(True):
        kernel = make_kernel(quality, similarity, dim, scale=1.0)
        if similarity in FINITE_RANK:  # Any few columns span the kernel.
            z = np.random.default_rng(0).uniform(-0.5, 1.5, (8, dim))
            values, vectors = np.linalg.eigh(kernel.matrix(z, z))
            keep = values > 1e-9 * values[-1]
            features = np.asarray(kernel.matrix(x, z)) @ vectors[:, keep] / np.sqrt(values[keep])
        else:
            features = oracles.true_features(kernel, x)
    oracles.assert_repulsive_law(chains.points, None, *oracles.moments(features, w, f(x), k), f)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "quality, similarity, method",
    [
        ("Cauchy", "Gaussian", "rff"),
        ("Laplacian", "Cauchy", "rff"),
        ("Uniform", "Gaussian", "rff"),
        ("Laplacian", "Laplacian", "nystrom"),
        ("Cauchy", "Cauchy", "spectral"),
        ("Gaussian", "Polynomial", "spectral"),
    ],
)
def test_inverse_cdf_in_two_dimensions(quality, similarity, method):
    process = cd.KDPP(decompose(method, make_kernel(quality, similarity, 2, scale=1.0), 6), 5)
    oracles.assert_own_law(process, process.sample(KEY, (1500,), "inverse_cdf"))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["spectral", "nystrom", "rff"])
def test_eight_dimensions(method):
    """A pair's mean similarity, against independent pairs weighted by the density."""
    kernel = make_kernel("Laplacian", "Cauchy", 8, scale=4.0)
    process = cd.KDPP(decompose(method, kernel, 32), 2)
    drawn, independent = (
        process.sample(KEY, 4000),
        kernel.quality.sample(jax.random.key(1), (20000, 2)),
    )
    log_q = (2 * kernel.quality.log_value(independent) - kernel.quality.log_mass()).sum(1)
    weights = np.exp(process.log_prob(independent) - log_q)
    ours, plain = (np.asarray(kernel.similarity(x[:, 0], x[:, 1])) for x in (drawn, independent))

    def z(other):
        return abs(ours.mean() - other.mean()) / (ours.var() / 4000 + other.var() / 20000) ** 0.5

    assert z(weights * plain) < oracles.LIMIT < z(plain)


def test_the_bound_owns_up_to_a_laplacian_similarity():
    exact = oracles.REFERENCE["Gaussian-Laplacian-1"]["kdpp"]
    with pytest.warns(cd.TruncationWarning):
        process = cd.KDPP(cd.spectral(oracles.reference_kernel("Gaussian-Laplacian-1"), 32), 5)
    lost = 1 - np.exp(process.log_normalizer() - exact["log_normalizer"])
    assert 0.3 < lost <= process.tv_bound() < lost + 0.02
