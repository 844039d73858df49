import jax
import numpy as np
import pytest
from scipy import integrate

import contdpp_jax as cd
from contdpp_jax.kernels.separable import standardise
from tests import oracles

Q, S = cd.quality, cd.similarity
X, Y = np.random.default_rng(0).normal(size=(2, 4, 2))
LOC, SCALE, COV = np.array([0.1, -0.2]), np.array([0.7, 1.3]), np.array([[1.0, 0.4], [0.4, 0.5]])
U, R = (X - LOC) / SCALE, (X - Y) / SCALE


@pytest.mark.parametrize(
    "build, expected",
    [
        (lambda: Q.Gaussian(LOC, SCALE), np.exp(-(U**2).sum(1) / 2)),
        (
            lambda: Q.Gaussian.from_cov(LOC, COV),
            np.exp(-((X - LOC) @ np.linalg.inv(COV) * (X - LOC)).sum(1) / 2),
        ),
        (lambda: Q.Laplacian(LOC, SCALE), np.exp(-np.abs(U).sum(1))),
        (lambda: Q.Cauchy(LOC, SCALE), (1 / (1 + U**2)).prod(1)),
        (lambda: Q.Uniform([-1, -1], 0.5), ((X >= -1) & (X <= 0.5)).all(1)),
    ],
)
def test_qualities(build, expected):
    np.testing.assert_allclose(np.exp(build().log_value(X)), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "build, expected",
    [
        (lambda: S.Gaussian(SCALE), np.exp(-(R**2).sum(1) / 2)),
        (
            lambda: S.Gaussian.from_cov(COV),
            np.exp(-((X - Y) @ np.linalg.inv(COV) * (X - Y)).sum(1) / 2),
        ),
        (lambda: S.Laplacian(SCALE), np.exp(-np.abs(R).sum(1))),
        (lambda: S.Cauchy(SCALE), (1 / (1 + R**2)).prod(1)),
        (lambda: S.Linear(), (X * Y).sum(1)),
        (lambda: S.Polynomial(3, 0.5), ((X * Y).sum(1) + 0.5) ** 3),
    ],
)
def test_similarities_in_a_kernel(build, expected):
    matrix = cd.Kernel(Q.Laplacian(np.zeros(2), 1.0), build(), 0.3).matrix(X, Y)
    weight = np.exp(0.3 - np.abs(X).sum(1) - np.abs(Y).sum(1))
    np.testing.assert_allclose(np.diag(matrix), weight * expected, rtol=1e-4)


class Sech(Q.SeparableQuality):
    reach = 18.0

    def log_profile(self, u):
        return -jax.numpy.logaddexp(u, -u)


@pytest.mark.parametrize(
    "build",
    [lambda f=f: f(0.0, 1.0) for f in (Q.Gaussian, Q.Laplacian, Q.Cauchy, Sech)]
    + [lambda: Q.Uniform(-1, 1)],
)
def test_integrals_and_draws_of_the_squared_quality(build, float64):
    quality = build()
    x, w = oracles.grid(cd.Kernel(quality, S.Gaussian(1.0)))
    w = w * np.exp(2 * quality.log_value(x))
    assert quality.log_mass() == pytest.approx(np.log(w.sum()), abs=1e-7)
    f, p = oracles.bump(x), w / w.sum()
    oracles.assert_law(
        oracles.bump(quality.sample(jax.random.key(0), (20000,))), p @ f, p @ f**2 - (p @ f) ** 2
    )

    density = jax.jit(lambda u: jax.numpy.exp(2 * quality.log_profile(u)) / w.sum())
    omega, end = np.array([-3.0, 0.0, 0.02, 7.0]), min(quality.reach, 300)
    for t in (-0.6, 0.3):
        expected = integrate.quad_vec(
            lambda u: float(density(u)) * np.exp(1j * omega * u), t, end, points=[0]
        )[0]
        np.testing.assert_allclose(
            jax.jit(standardise(quality).density.fourier)(omega, t), expected, atol=2e-6
        )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: S.Gaussian(0.0), "scale must be positive"),
        (lambda: Q.Gaussian(0.0, -1.0), "scale must be positive"),
        (lambda: Q.Gaussian([0, np.nan], 1.0), "loc holds NaN.*replace"),
        (lambda: Q.Gaussian([0, 0], [1, 1, 1]), "dimension 3.*Make them agree"),
        (lambda: Q.Uniform(1, 0), "low first"),
        (lambda: S.Gaussian(COV), "from_cov"),
        (lambda: S.Gaussian.from_cov([[1, 2], [2, 1]]), "not positive definite.*collinear"),
        (lambda: S.Gaussian.from_cov([[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: S.Polynomial(2, -1.0), "offset must be 0 or more"),
        (lambda: S.Polynomial(13, 1.0), "limit of 12"),
        (lambda: cd.Kernel(Q.Gaussian(0, 1), S.Gaussian(SCALE)), "dimension 2.*dimension 1"),
        (lambda: Q.Gaussian(0, 1).log_value(np.zeros(5)), r"\(\.\.\., 1\)"),
        (lambda: Q.Uniform(0, [1, 2]), "shape of low"),
        (lambda: cd.Kernel(S.Gaussian(1), Q.Gaussian(0, 1)), "takes a quality"),
        (lambda: cd.Kernel(Q.Gaussian(0, 1), S.Gaussian(1), np.inf), "log_amplitude"),
        (lambda: cd.Kernel(Q.Cauchy(0, 1), S.Polynomial(2, 1.0)), "diverges.*degree 1"),
        (lambda: oracles.make_kernel(dim=3).matrix(X, Y), r"\(\.\.\., n, 3\)"),
        (lambda: cd.spectral(jax.tree.map(lambda a: -a, oracles.make_kernel())), "positive"),
    ],
)
def test_bad_kernels_name_cause_and_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class PowerExponential(S.SeparableSimilarity):
    power: jax.Array

    def profile(self, r):
        return jax.numpy.exp(-(abs(r) ** self.power))


def test_a_separable_subclass_adds_leaves_and_must_be_definite(dtype):
    def build(power):
        return cd.Kernel(Q.Uniform(0, 1), PowerExponential(0.5, power))

    assert build(2.0).matrix([0.0], [1.0]) == pytest.approx(np.exp(-4), rel=1e-5)
    assert len(jax.tree.leaves(build(2.0).similarity)) == 2
    with pytest.raises(ValueError, match="positive semidefinite"):
        build(3.0)
    assert np.isnan(jax.jit(build)(3.0).similarity.scale)


def test_a_subclass_may_assign_leaves_that_it_never_annotated():
    class Stretched(S.Similarity):
        def __init__(self, width, height):
            self.width, self.height = width, height

        def __call__(self, x, y):
            return self.height * S.Gaussian(self.width)(x, y)

    assert jax.tree.leaves(Stretched(1.0, 2.0)) == [2.0, 1.0]  # In the order of their names.


def test_a_subclass_of_a_built_in_gets_its_own_profiles_integrals(float64):
    class Flatter(cd.quality.Gaussian):
        def log_profile(self, u):
            return -u * u / 4

    assert Flatter(0.0, 1.0).log_mass() == pytest.approx(np.log(2 * np.pi) / 2)
