"""Gaussian × Gaussian with traced scales, against exact answers at every scale."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.routes.deferred import independent
from contdpp_jax.spectra import static_sizes
from tests import oracles
from tests.tables import cases
from tests.traced import exact

KEY = jax.random.key(0)
SCALES = 0.02, 0.1, 0.3, 0.7, 2.0, 20.0
# The places of 0.3 and 0.7. The law nears a limit at either end, where 10% changes it too little.
FEEL_THE_SCALE = 2, 3


def kernel_of(scales, log_amplitude=0.0):
    quality = cd.quality.Gaussian(np.zeros(len(scales)), 1.0)
    return cd.Kernel(quality, cd.similarity.Gaussian(scales), log_amplitude)


def squares(x):
    return np.square(x, dtype=float).sum(-1)


def scale_scores(points, scales):
    """∂ log det / ∂ log scale, which feels even a narrow repulsion. Its mean is log e_k's slope."""
    u = np.asarray(points, float) / scales
    r = squares(u[:, :, None] - u[:, None])
    return np.trace(np.linalg.solve(np.exp(-r / 2), r * np.exp(-r / 2)), axis1=1, axis2=2)


def errors_off(values, mean):
    return abs(values.mean() - mean) / values.std(ddof=1) * len(values) ** 0.5


def assert_law(points, scales):
    k, dim = points.shape[1:]
    moments = exact.moments_of_squares(k, scales)
    if min(scales) > 0.5:
        return oracles.assert_repulsive_law(points, None, *moments, squares)
    oracles.assert_law(squares(points).sum(1), *moments)
    slope = exact.with_slope(functools.partial(exact.log_e, k), scales)[1]
    dealt = np.random.default_rng(0).permutation(np.reshape(points, (-1, dim)))
    assert errors_off(scale_scores(points, scales), slope) < oracles.LIMIT
    assert errors_off(scale_scores(dealt.reshape(points.shape), scales), slope) > oracles.LIMIT


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("k", "dim", "policy"),
    cases(
        [
            (5, 1, "cpu"),
            (5, 2, "cpu"),
            (12, 2, "cpu"),
            (5, 2, "accelerator"),
            (12, 1, "accelerator"),
        ],
        lambda *row: row == (5, 1, "cpu"),
    ),
    indirect=["policy"],
)
def test_the_law_at_every_scale(k, dim, policy, dtype):
    """One ``vmap`` holds all the scales, so its lanes take different methods."""
    scales = np.outer(SCALES, [1, 4][:dim]) if dim == 1 else np.outer(SCALES, [1, 8])
    count = 20000 if k == 5 else 4000
    draw = jax.vmap(lambda key, s: cd.KDPP(kernel_of(s), k).sample(key, count))
    draws = jax.jit(draw)(jax.random.split(KEY, len(scales)), scales)
    for points, own in zip(np.asarray(draws), scales, strict=True):
        assert_law(points, own)
    for lane in FEEL_THE_SCALE:
        with pytest.raises(AssertionError):
            assert_law(np.asarray(draws[lane]), 1.1 * scales[lane])


@functools.cache
def scorer(k, dim):
    def log_prob(log_factor, scales, x):
        return cd.KDPP(kernel_of(scales * jnp.exp(log_factor)), k).log_prob(x)

    return jax.jit(jax.vmap(functools.partial(jax.value_and_grad(log_prob), 0.0)))


def assert_scores(scales, x):
    scales, x = scales.astype(np.float32), x.astype(np.float32)
    wanted = np.transpose([exact.log_prob(*pair) for pair in zip(x, scales, strict=True)])
    np.testing.assert_allclose(scorer(*x.shape[1:])(scales, x), wanted, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("k", "dim"), cases([(5, 2), (5, 1), (20, 2), (20, 8), (5, 64)], lambda *row: row == (5, 2))
)
def test_the_score_and_its_gradient_at_every_scale(k, dim, dtype):
    x = np.random.default_rng(0).normal(size=(len(SCALES), k, dim))
    assert_scores(np.outer(SCALES, np.ones(dim)), x)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_the_score_with_any_scale_on_each_axis(seed):
    rng = np.random.default_rng(seed)
    scales = np.exp(rng.uniform(np.log(0.02), np.log(20), (len(SCALES), 2)))
    assert_scores(scales, rng.normal(size=(len(SCALES), 5, 2)))


def test_the_score_of_points_on_a_grid_or_a_line():
    """The leading features of such points are dependent, so later ones must take their place."""
    line, grid = np.outer(np.arange(5), [0.5, 0]), np.argwhere(np.ones((2, 3)))[:5] * 0.5
    assert_scores(np.outer([3, 8, 20] * 2, np.ones(2)), np.repeat([line, grid], 3, axis=0))


def test_independent_sets_are_kept_often_wherever_the_tables_end():
    k, scale = independent.MOST_POINTS, 0.15
    expansion = static_sizes.for_draws(kernel_of(np.array([scale])), k)
    assert expansion.values.is_quick(expansion.values.table(k).log_z())
    log_e = exact.with_slope(functools.partial(exact.log_e, k), [scale])[0]
    assert np.exp(log_e) * np.prod(np.arange(1, k + 1)) / np.pi ** (k / 2) > 1 / 60


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_random_size_and_the_intensity_match_quadrature(dtype):
    x = np.array([[0.0], [0.4], [1.7]])

    @jax.jit
    def traced(scale):
        process = cd.DPP(kernel_of(scale, 2.0), 48)
        return process.sample(KEY, 4000), process.log_normalizer(), process.intensity(x)

    for scale in (0.03, 0.5, 10.0):
        with jax.enable_x64(True):
            kernel = kernel_of(np.array([scale]), 2.0)
            nodes, weights = oracles.grid(kernel, 1600)
            root = np.sqrt(np.append(weights, np.zeros(len(x))))
            matrix = np.asarray(kernel.matrix(*[np.concatenate([nodes, x])] * 2))
            features = oracles.true_features(kernel, nodes)[:, -400:]
        inner = np.eye(len(root)) + root[:, None] * matrix * root
        across = root[:, None] * matrix[:, -len(x) :]
        intensity = np.diag(matrix)[-len(x) :] - np.diag(across.T @ np.linalg.solve(inner, across))
        sets, log_normalizer, found = traced(np.array([scale]))
        assert log_normalizer == oracles.approx(np.linalg.slogdet(inner)[1], abs=1e-3)
        np.testing.assert_allclose(found, intensity, rtol=1e-3)
        moments = oracles.moments(features, weights, oracles.bump(nodes), None)
        oracles.assert_repulsive_law(*sets, *moments)


@pytest.mark.exhaustive
def test_the_gradient_of_an_intensity_where_a_covariance_has_tied_axes(float64):
    @jax.jit
    def intensity(coupling):
        cov = 0.1 * (jnp.eye(2) + coupling * (1 - jnp.eye(2)))
        kernel = cd.Kernel(
            cd.quality.Gaussian(np.zeros(2), 1.0), cd.similarity.Gaussian.from_cov(cov)
        )
        return cd.KDPP(kernel, 6).intensity(np.array([[0.5, 0.9]]))[0]

    slope = (intensity(1e-3) - intensity(-1e-3)) / 2e-3
    assert abs(slope) > 1e-3 and jax.grad(intensity)(0.0) == oracles.approx(slope, rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dim", "batch"), [(2, 8192), (64, 48)])
def test_a_large_batch_of_covariances_calls_lapack_for_one_matrix_at_a_time(dim, batch):
    """Several batches of LAPACK calls at once can deadlock a CPU with few cores."""

    def log_prob(scale, x):
        quality = cd.quality.Gaussian.from_cov(np.zeros(dim), (1 + 0 * scale) * jnp.eye(dim))
        similarity = cd.similarity.Gaussian.from_cov(scale**2 * jnp.eye(dim))
        return cd.KDPP(cd.Kernel(quality, similarity), 5).log_prob(x)

    step = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))
    scales = np.geomspace(0.02, 20, batch, dtype=np.float32)
    x = np.random.default_rng(0).normal(size=(batch, 5, dim)).astype(np.float32)
    calls = [line for line in step.lower(scales, x).as_text().splitlines() if "lapack_" in line]
    assert calls and not [line for line in calls if f"tensor<{batch}x" in line]
    values, slopes = step(scales, x)
    for i in (0, batch // 2, -1):
        wanted = exact.log_prob(x[i], [scales[i]] * dim)
        np.testing.assert_allclose((values[i], slopes[i] * scales[i]), wanted, atol=0.01)
