import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import REFERENCE, make_kernel
from tests.tables import cases

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "name",
    cases(
        [[n] for n in REFERENCE],
        lambda n: n in ("Cauchy-Laplacian-1", "Laplacian-Cauchy-2", "Uniform-Gaussian-1"),
    ),
)
def test_true_eigenvalues(name):
    top = REFERENCE[name]["top"]
    spectrum = cd.spectral(oracles.reference_kernel(name), 4)
    np.testing.assert_allclose(np.exp(spectrum.log_eigenvalues[: len(top)]), top, rtol=1.5e-3)


def test_nystrom_is_the_papers_formula_and_ignores_a_repeated_landmark(float64):
    kernel = make_kernel("Laplacian", "Cauchy", dim=2)
    x, z = np.random.default_rng(0).normal(size=(2, 6, 2))
    spectrum = cd.nystrom(KEY, kernel, 7, np.vstack([z, z[:1]]))
    expected = kernel.matrix(x, z) @ np.linalg.solve(kernel.matrix(z, z), kernel.matrix(z, x))
    np.testing.assert_allclose(spectrum.matrix(x, x), expected, atol=1e-10)
    nodes, w = oracles.grid(kernel, 320)
    values = np.asarray(spectrum.eigenfunctions(nodes))[:, :6]
    np.testing.assert_allclose(values.T @ (w[:, None] * values), np.eye(6), atol=1e-4)


@pytest.mark.exhaustive
def test_pivoted_landmarks_beat_iid_ones():
    pivoted, iid = (
        cd.DPP(cd.nystrom(KEY, make_kernel(), 12, how)).tv_bound() for how in ("pivoted", "iid")
    )
    assert pivoted < iid / 2


@pytest.mark.parametrize(
    "similarity", cases([["Gaussian"], ["Laplacian"], ["Cauchy"]], lambda s: s == "Laplacian")
)
def test_rff_is_unbiased_at_an_odd_rank(similarity):
    kernel, x = (
        make_kernel("Uniform", similarity, dim=7, scale=4.0),
        np.linspace(0, 1, 14).reshape(2, 7),
    )
    keys = jax.random.split(KEY, 2000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: cd.rff(key, kernel, 3).matrix(x, x)))(keys))
    assert np.all(
        np.abs(draws.mean(0) - kernel.matrix(x, x)) < oracles.LIMIT * draws.std(0) / 2000**0.5
    )


@pytest.mark.exhaustive
def test_polynomial_spectrum_is_exact_with_a_full_covariance(float64):
    quality = cd.quality.Gaussian.from_cov([0.5, -1], [[1.0, 0.6], [0.6, 0.8]])
    kernel, x = (
        cd.Kernel(quality, cd.similarity.Polynomial(3, 0.7)),
        np.random.default_rng(0).normal(size=(5, 2)),
    )
    for spectrum in (cd.spectral(kernel), cd.nystrom(KEY, kernel, 16)):
        assert spectrum.rank == 10
        np.testing.assert_allclose(spectrum.matrix(x, x), kernel.matrix(x, x), atol=1e-8)


def tilted_box():
    return cd.Kernel(
        cd.quality.Uniform([0, 0], 1), cd.similarity.Gaussian.from_cov([[2, 1], [1, 2]])
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: cd.rff(KEY, make_kernel(similarity="Linear"), 8), "shift-invariant.*cd.spectral"),
        (lambda: cd.spectral(tilted_box()), "common axes.*cd.rff"),
        (lambda: cd.nystrom(KEY, tilted_box(), 8), "common axes.*cd.rff"),
        (lambda: cd.nystrom(KEY, make_kernel(), 8, "greedy"), "landmarks must be one of"),
        (lambda: cd.nystrom(KEY, make_kernel(), 8, np.zeros((3, 1))), r"\(8, 1\)"),
        (lambda: cd.nystrom(0, make_kernel(), 8), "PRNG key"),
        (lambda: cd.spectral(make_kernel(), 2.5), "Python integer"),
        (lambda: cd.spectral(make_kernel("Uniform"), exact=True), "closed form"),
        (lambda: cd.spectral(make_kernel("Uniform", scale=1e-4)), "limit is 384.*cd.Gibbs"),
        (lambda: cd.KDPP(make_kernel().quality, 3), "cd.spectral"),
        (
            lambda: cd.KDPP(cd.nystrom(KEY, make_kernel(scale=5.0), 12), 12),
            "numerical rank of [2-8],",
        ),
    ],
)
def test_refusals_give_an_alternative(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("dim", cases([[1], [2]], lambda d: d == 1))
def test_landmarks_far_beyond_the_numerical_rank(dim, float64):
    """Most are then ignored, and leave equal columns, which LAPACK must survive."""
    for seed, scale in enumerate([1.0, 2.0, 5.0, 50.0]):
        kernel = make_kernel(dim=dim, scale=scale)
        top = cd.nystrom(jax.random.key(seed), kernel, 100, "iid").log_eigenvalues[0]
        assert top == pytest.approx(float(cd.spectral(kernel, 12).log_eigenvalues[0]), abs=1e-3)
