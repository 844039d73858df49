"""The solvers of a GPU may be far less accurate than LAPACK, and no result may rest on which."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.numerics import linalg
from tests import oracles

KEY = jax.random.key(0)
ERROR = 85  # In units of ε times the norm. JAX's own tests allow a GPU this much.
IS_ROUGH = jax.make_user_context(False)  # It keeps these programs out of other tests' caches.


def shaken(matrix):
    """``matrix`` with an error of that norm, which is symmetric if the shape allows."""
    noise = np.random.default_rng(0).normal(size=matrix.shape)
    noise = noise + noise.T if len(noise) == noise.shape[1] else noise
    noise *= ERROR * np.finfo(matrix.dtype).eps / np.linalg.norm(noise, 2)
    return matrix + jnp.linalg.norm(matrix, 2) * noise.astype(matrix.dtype)


@pytest.fixture
def rough_solvers(monkeypatch):
    exact, calls = linalg._without_nan, []
    monkeypatch.setattr(
        linalg, "_without_nan", lambda f, matrix: calls.append(f) or exact(f, shaken(matrix))
    )
    with IS_ROUGH(True):
        yield
    assert calls


def graded(size=200):
    """A matrix whose eigenvalues halve, far into rounding; and those eigenvalues."""
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size)))[0]
    values = 0.5 ** np.arange(size)
    return jnp.asarray(vectors * values @ vectors.T), values


@pytest.mark.parametrize("name", ["eigh_with_noise", "svd_with_noise"])
def test_the_noise_covers_the_solvers_error(name, rough_solvers, dtype):
    matrix, exact = graded()
    *parts, noise = jax.jit(getattr(linalg, name))(matrix)
    values = next(part for part in parts if part.ndim == 1)
    assert np.abs(values - exact).max() < 2 * noise < 2 * ERROR * np.finfo(dtype).eps


@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_an_accurate_solver_has_little_noise_in_any_unit(size):
    noise = linalg.eigh_with_noise(size * graded()[0])[2]
    assert 0.99 < noise / size / np.finfo(np.float32).eps < 2


def test_a_rough_solver_keeps_the_warning_and_the_bound(rough_solvers):
    kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Matern(0.3))
    with pytest.warns(cd.TruncationWarning):
        process = cd.KDPP(cd.spectral(kernel), 20)
    t = 3**0.5 / 0.3 * np.abs(np.subtract.outer(*[np.arange(1000)] * 2)) / 1000
    values = np.linalg.eigvalsh((1 + t) * np.exp(-t) / 1000)[::-1]
    listed = np.exp(np.asarray(process.spectrum.log_eigenvalues, float))
    np.testing.assert_allclose(listed[:20], values[:20], rtol=0.01)
    lacking = -np.expm1(float(process.log_normalizer()) - oracles.log_normalizer(values, 20))
    assert 0 < lacking <= process.tv_bound()


def test_a_rough_solver_does_not_raise_a_matrixs_rank(rough_solvers):
    features = np.random.default_rng(2).normal(size=(60, 5)).astype(np.float32)
    with pytest.raises(ValueError, match="rank of 5"):
        cd.finite.sample_kdpp(KEY, features @ features.T, 6)


def test_a_rough_solver_does_not_condemn_a_valid_profile(rough_solvers):
    class Wide(cd.similarity.SeparableSimilarity):
        def profile(self, r):
            return jnp.exp(-((r / 8) ** 2))

    kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), Wide(1.0))
    assert kernel.matrix(jnp.zeros(1), jnp.ones(1)).item() == pytest.approx(np.exp(-1 / 64))


def test_a_gpu_is_asked_for_the_qr_algorithm():
    exported = jax.export.export(jax.jit(linalg.thin_svd), platforms=["cuda"])(jnp.ones((8, 4)))
    assert "gesvd" in exported.mlir_module() and "gesvdj" not in exported.mlir_module()
