import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.determinants import log_det
from contdpp_jax.numerics.hermite import hermite_functions, hermite_reach, hermite_select
from contdpp_jax.numerics.linalg import hadamard_root
from contdpp_jax.numerics.roots import find_root
from contdpp_jax.numerics.symmetric import Contour, symmetric_table
from contdpp_jax.numerics.waves import cos_sin
from tests import oracles
from tests.tables import both_precisions

TOLERANCE = {"float32": 2e-5, "float64": 1e-11}


def test_streams_are_threefry():
    seed = streams.seeds(jax.random.key(5))
    counters = jnp.array([[7] * 9, range(9)], jnp.uint32)
    first, second = jax.extend.random.threefry_2x32(seed, counters)
    np.testing.assert_array_equal(streams.words(seed, 7, (9,)), first ^ second)


@jax.jit
def both_forms(logs):
    return symmetric_table(logs, 7)[1][-1], Contour.around(logs, 7, 7).log_value


@both_precisions
@given(st.integers(0, 1000), st.floats(0, 6), st.floats(-200, 200))
def test_symmetric_polynomials(dtype, seed, spread, shift):
    logs = -np.sort(np.random.default_rng(seed).normal(size=20) * spread)
    expected = oracles.log_normalizer(np.exp(logs), 7) + 7 * shift
    tolerance = TOLERANCE[dtype] * (10 + abs(expected))
    np.testing.assert_allclose(both_forms(logs + shift), expected, atol=tolerance)


@pytest.mark.parametrize("count", [20, 1200])
def test_hermite_functions_are_orthonormal(count, dtype):
    z = np.linspace(-1, 1, 4001).astype(dtype) * hermite_reach(count)
    degrees = np.array([[0, 3, count - 2, count - 1]], np.int32)
    values = np.asarray(
        jax.jit(hermite_select, static_argnums=2)(z[None], degrees, count)[0], float
    )
    np.testing.assert_allclose(
        values @ values.T * np.ptp(z) / 4000, np.eye(4), atol=10 * TOLERANCE[dtype]
    )
    cubic = special.eval_hermite(3, z) * np.exp(-z * z / 2) / math.sqrt(48 * math.sqrt(math.pi))
    np.testing.assert_allclose(values[1], cubic, atol=1e-5)
    table, log_scale = jax.jit(hermite_functions, static_argnums=1)(z, count)
    np.testing.assert_allclose(table[-1] * np.exp(log_scale), values[-1], atol=1e-4)


@both_precisions
def test_cos_sin(dtype):
    angle = np.linspace(-30, 30, 1001).astype(dtype)
    np.testing.assert_allclose(
        jax.jit(cos_sin)(angle), [np.cos(angle), np.sin(angle)], atol=60 * np.finfo(dtype).eps
    )


@jax.jit
def cube_root(target):
    return find_root(lambda x: (x**3 - target, 3 * x**2), -jnp.ones(()) * 10, jnp.ones(()) * 10)


@both_precisions
@given(st.floats(0.001, 900))
def test_root_finder_survives_a_flat_start(dtype, target):
    assert cube_root(target) == pytest.approx(np.cbrt(target), rel=TOLERANCE[dtype])


@pytest.mark.exhaustive
def test_cells_dominate_and_draw_from_their_own_heights():
    cells = Cells.above(lambda u: jnp.sin(9 * u)[..., None], jnp.linspace(0, 1, 25)[None])
    bits = jax.random.bits(jax.random.key(0), (2, 50000, 1))
    u, cell = map(np.ravel, cells.draw(bits, jnp.zeros((50000, 1), jnp.int32)))
    ratio = np.sin(9 * u) ** 2 / np.asarray(cells.heights)[0, cell, 0]
    assert ratio.max() <= 1 + 1e-5
    expected = (0.5 - np.sin(18) / 36) / cells.masses[0, 0]
    assert abs(ratio.mean() - expected) < oracles.LIMIT * ratio.std() / 50000**0.5


def test_hadamard_root_keeps_small_singular_values():
    x = np.linspace(0, 1, 12)
    first, second = (
        np.linalg.qr(np.exp(-((x[:, None] - y) ** 2)), mode="r") for y in (x, x[::-1] ** 2)
    )
    expected = np.linalg.svd((first[:, None] * second).reshape(-1, 12), compute_uv=False)[:6]
    root = hadamard_root(jnp.asarray(first), jnp.asarray(second))
    assert expected[-1] / expected[0] < 1e-3
    np.testing.assert_allclose(np.linalg.svd(root, compute_uv=False)[:6], expected, rtol=0.02)


@pytest.mark.exhaustive
def test_log_det_has_derivatives_of_any_order_and_none_from_a_singular_matrix(float64):
    x, mask = np.array([0.0, 0.4, 1.0]), np.ones(3, bool)

    def matrix(scale, x):
        return jnp.exp(-(((x[:, None] - x[None]) / scale) ** 2))

    def ours(scale, x=x):
        return log_det(matrix(scale, x), mask).value

    def plain(scale):
        return jnp.linalg.slogdet(matrix(scale, x))[1]

    assert jax.grad(jax.grad(ours))(0.7) == pytest.approx(jax.grad(jax.grad(plain))(0.7))
    assert jax.value_and_grad(ours)(0.7, np.zeros(3)) == (-np.inf, 0)


def test_log_gammas_have_their_law_at_any_shape(dtype):
    shapes = np.array([0.01, 0.33, 1.0, 7.5, 2e4], dtype)
    seeds = streams.seeds(jax.random.key(0), (20000,))
    draws = jax.jit(jax.vmap(streams.log_gammas, (0, None)))(seeds, shapes)
    for column, shape in zip(np.asarray(draws, float).T, shapes.tolist(), strict=True):
        assert stats.kstest(column, stats.loggamma(shape).cdf).pvalue > 1e-5
        assert stats.kstest(column, stats.loggamma(1.1 * shape).cdf).pvalue < 1e-5
