"""A decomposition written against the interfaces alone serves every process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.numerics.quadrature import even_edges
from contdpp_jax.spectra.eigenfunctions.bases.axes import Axes
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.products import Products
from contdpp_jax.spectra.eigenfunctions.ties import NoTies
from contdpp_jax.spectra.eigenvalues.listed import Listed
from contdpp_jax.spectra.expansion import Expansion
from tests import oracles

pytestmark = pytest.mark.exhaustive


class Cosines(Axes):
    """cos(nπ(u + 1) / 2), orthonormal on [-1, 1]."""

    count: int = cd.static()

    def scaled(self, u):
        n = jnp.arange(self.count, dtype=u.dtype)[:, None, None]
        values = jnp.cos(n * jnp.pi * (u[None] + 1) / 2) * jnp.where(n == 0, 0.5**0.5, 1)
        return jnp.where(jnp.abs(u[None]) <= 1, values, 0), 0 * u

    def edges(self):
        return even_edges(1.0, self.count)[None]


def cosine(kernel, rank):
    """A Gaussian similarity on an interval, reflected at both ends: the heat kernel."""
    frame, scale = standardise(kernel.quality).frame, kernel.similarity.scale
    indices = jnp.arange(rank, dtype=jnp.int32)[:, None]
    omega = indices[:, 0].astype(scale.dtype) * jnp.pi / (2 * frame.forward[0])
    logs = kernel.log_amplitude + jnp.log((2 * jnp.pi) ** 0.5 * scale) - (omega * scale) ** 2 / 2
    functions = Products(frame, TensorBasis.of(Cosines(rank), indices), NoTies())
    return cd.Spectrum(Expansion(kernel, Listed(logs), functions))


def reflected(x, y, scale):
    """The same kernel on [0, 2] by the method of images, with amplitude e²."""
    images = np.array([sign * y + 4 * m for sign in (1, -1) for m in (-1, 0, 1)])
    return np.exp(2 - (x[None, :, None] - images[:, None]) ** 2 / (2 * scale**2)).sum(0)


def exact_moments(kernel, k, scale):
    x, w = oracles.grid(kernel, 128)
    values, vectors = np.linalg.eigh(reflected(x[:, 0], x[:, 0], scale))
    return oracles.moments(vectors * np.sqrt(np.maximum(values, 0)), w, oracles.bump(x), k)


@pytest.mark.optimised
@pytest.mark.parametrize("k, method", [(4, "auto"), (None, "inverse_cdf")])
def test_draws_have_the_reflected_kernels_law(k, method, dtype):
    kernel = cd.Kernel(cd.quality.Uniform(0.0, 2.0), cd.similarity.Gaussian(0.3), 2.0)
    process = cd.KDPP(cosine(kernel, 16), k) if k else cd.DPP(cosine(kernel, 16))
    draws = process.sample(jax.random.key(0), (20000,), method)
    points, mask = (draws, None) if k else draws
    oracles.assert_repulsive_law(points, mask, *exact_moments(kernel, k, 0.3))
    off = oracles.z_scores(oracles.statistic(points, mask), *exact_moments(kernel, k, 0.33))
    assert np.abs(off).max() > oracles.LIMIT


def test_it_scores_and_conditions(float64):
    kernel = cd.Kernel(cd.quality.Uniform(0.0, 2.0), cd.similarity.Gaussian(0.3), 2.0)
    process, x = cd.DPP(cosine(kernel, 24)), np.array([0.1, 0.9, 1.5])
    matrix = reflected(x, x, 0.3)
    log_det = process.log_prob(x) + process.log_normalizer()
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    schur = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    np.testing.assert_allclose(process.condition(x[:1]).spectrum.matrix(x[1:], x[1:]), schur, 1e-6)
