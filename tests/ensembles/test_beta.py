"""The four β-ensembles, against the derivatives of their closed-form integrals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import contdpp_jax as cd
from contdpp_jax.ensembles.recurrences import Bidiagonal, Tridiagonal
from contdpp_jax.ensembles.roots import Brackets
from tests.ensembles.exact import E, cumulant, dealt_out, log_density, statistics
from tests.oracles import LIMIT, assert_law, z_scores
from tests.tables import cases

KEY = jax.random.key(0)
OTHERS = {"Hermite": {}, "Laguerre": {"a": 0.6}, "Jacobi": {"a": 0.7, "b": 2.5}, "Circular": {}}
NAMES = list(OTHERS)


def build(name, n, **parameters):
    return getattr(E, name)(n, **parameters)


def assert_cumulants(name, x, parameters):
    """Each statistic has its mean and variance, and independent points fail the same test."""
    n = x.shape[-2]
    for key, values in statistics(name, x).items():
        moments = cumulant(name, n, parameters, key), cumulant(name, n, parameters, key, key)
        assert_law(values, *moments)
        if key == "beta":
            with np.errstate(all="ignore"):
                control = z_scores(statistics(name, dealt_out(x))[key], *moments)
            assert not np.abs(control).max() < LIMIT


@pytest.mark.parametrize(
    ("name", "n", "beta"),
    cases(
        [(name, n, beta) for name in NAMES for n in (2, 6) for beta in (0.3, 1, 2, 4, 7.5)],
        lambda name, n, beta: n == 6 and beta in (0.3, 7.5),
    ),
)
def test_law_and_score(name, n, beta, dtype):
    parameters = {**OTHERS[name], "beta": beta}
    ensemble = build(name, n, **parameters)
    x = ensemble.sample(KEY, 4000)
    assert x.shape == (4000, n, 1) and x.dtype == dtype
    assert_cumulants(name, x, parameters)
    # The order is random, so the first point is the least as often as any other is.
    assert abs(np.mean(np.argmin(np.asarray(x)[..., 0], 1) == 0) - 1 / n) < LIMIT * np.sqrt(
        1 / n / 4000
    )
    tolerance = 2e-2 if dtype == "float32" else 1e-9
    expected = log_density(name, x[:16], **parameters)
    np.testing.assert_allclose(ensemble.log_prob(x[:16]), expected, atol=tolerance)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", NAMES)
def test_the_density_integrates_to_one_and_the_draws_follow_it(name, float64):
    """With no closed form: quadrature of ``log_prob`` gives the moments of a bounded function."""
    parameters = {key: 3.0 for key in OTHERS[name]} | {"beta": 3.3}
    ensemble = build(name, 2, **parameters)
    low, high = {"Hermite": (-9, 9), "Laguerre": (0, 50)}.get(name, ensemble.support)
    t, w = special.roots_legendre(300)
    t, w = low + (high - low) * (1 + t) / 2, w * (high - low) / 2
    grid = np.stack(np.meshgrid(t, t), -1).reshape(-1, 2, 1)
    masses = np.exp(ensemble.log_prob(grid)) * np.outer(w, w).ravel()
    assert masses.sum() == pytest.approx(1, abs=1e-6)

    def f(x):
        return np.cos(x[:, 0, 0] - x[:, 1, 0]) + np.sin(x[:, 0, 0]) / 4

    mean = masses @ f(grid)
    assert_law(f(np.asarray(ensemble.sample(KEY, 20_000))), mean, masses @ (f(grid) - mean) ** 2)


@pytest.mark.parametrize(("name",), cases([(name,) for name in NAMES], "Jacobi".__eq__))
def test_traced_parameters_give_the_same_draws_under_either_policy(name, policy):
    parameters = {**OTHERS[name], "beta": 0.3}
    traced = jax.jit(lambda p: build(name, 6, **p).sample(KEY, 4000))(parameters)
    assert_cumulants(name, traced, parameters)
    if policy == "cpu":
        eager = build(name, 6, **parameters).sample(KEY, 4000)
        np.testing.assert_allclose(traced, eager, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "beta", "smooth"),
    cases(
        [(name, beta, smooth) for name in NAMES for beta in (1.3, 6) for smooth in (True, False)],
        lambda name, beta, smooth: beta == 1.3 and name == "Jacobi",
    ),
)
def test_gradients_are_the_covariances_of_the_statistics(name, beta, smooth, dtype):
    parameters = {key: value + 1 for key, value in OTHERS[name].items()} | {"beta": float(beta)}

    @jax.jit
    def jacobian(key):
        def means(p):
            ensemble = build(name, 5, **p)
            return cd.expectation(key, lambda x: statistics(name, x, jnp), ensemble, 400, smooth)

        return jax.jacrev(means)(parameters)

    estimates = [jacobian(key) for key in jax.random.split(KEY, 48)]
    for of in parameters:
        for by in parameters:
            values = np.array([estimate[of][by] for estimate in estimates])
            error = values.std(ddof=1) / np.sqrt(len(values))
            exact = cumulant(name, 5, parameters, of, by)
            assert abs(values.mean() - exact) < LIMIT * error < abs(exact) + 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [0.01, 1.0, 300.0, 3e4, 1e6])
def test_the_gradient_of_one_gamma_variable_is_right_at_any_shape(shape, dtype):
    slopes = jax.jacfwd(lambda a: E.Laguerre(1, a).sample(KEY, 20_000).ravel())(shape)
    slopes = np.asarray(slopes, float)
    assert abs(slopes.mean() - 1) < LIMIT * slopes.std() / np.sqrt(len(slopes))


@pytest.mark.exhaustive
def test_a_score_is_unbiased_where_points_round_onto_an_edge():
    """A fifth of these points are within rounding of 1."""

    def mean(b, key):
        return cd.expectation(key, jnp.sum, E.Jacobi(1, 1.0, b), 2000)

    values = jax.vmap(jax.grad(mean), (None, 0))(0.1, jax.random.split(KEY, 64))
    assert abs(values.mean() + 1 / 1.1**2) < LIMIT * values.std() / 8


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("beta", [0.3, 2.0])
@pytest.mark.parametrize("name", NAMES)
def test_a_thousand_points_in_float32(name, beta):
    parameters = {**OTHERS[name], "beta": beta}
    ensemble = build(name, 1000, **parameters)
    x = ensemble.sample(KEY, 100)
    assert_cumulants(name, x, parameters)
    rounded = {key: float(np.float32(value)) for key, value in parameters.items()}
    expected = log_density(name, x[:8], **rounded)
    np.testing.assert_allclose(ensemble.log_prob(x[:8]), expected, atol=0.25)
    with jax.enable_x64(True):
        precise = build(name, 1000, **parameters).sample(KEY, 8)
    spacing = np.ptp(precise) / 1000
    assert np.median(np.abs(np.asarray(x[:8], float) - np.asarray(precise))) < 1e-3 * spacing


POWERS = st.floats(-6, 6).map(lambda exponent: 10.0**exponent)


@pytest.mark.parametrize(("name",), cases([(name,) for name in NAMES], "Jacobi".__eq__))
@given(POWERS, POWERS, POWERS)
def test_draws_are_distinct_and_strictly_inside_for_any_parameters(name, a, b, beta):
    ensemble = build(name, 6, **dict(zip(OTHERS[name], (a, b), strict=False)), beta=beta)
    x = np.sort(np.asarray(ensemble.sample(KEY, 4000), float)[..., 0])
    low, high = ensemble.support
    assert (np.diff(x) > 0).all() and low < x.min() and x.max() < high


@pytest.mark.exhaustive
def test_roots_agree_with_lapack_and_tiny_ones_keep_their_digits(dtype):
    rows = np.random.default_rng(0).gamma(0.3, size=(30, 2)).astype(dtype)
    rows[-1, 1] = 0
    exact = rows.astype(float)
    beside = np.diag(np.sqrt(exact[:-1, 1]), 1)

    @jax.jit
    def roots(recurrence):
        return jax.lax.while_loop(
            lambda brackets: ~brackets.are_narrow(recurrence),
            lambda brackets: brackets.halved(recurrence),
            Brackets.of(recurrence),
        ).roots(recurrence)

    tolerance = 1e-5 if dtype == "float32" else 1e-10
    expected = np.linalg.eigvalsh(np.diag(exact[:, 0]) + beside + beside.T)
    np.testing.assert_allclose(roots(Tridiagonal(jnp.asarray(rows))), expected, atol=tolerance)
    expected = np.linalg.svd(np.diag(np.sqrt(exact[:, 0])) + beside, compute_uv=False)[::-1] ** 2
    assert expected[0] < 1e-6 * expected[-1]
    np.testing.assert_allclose(roots(Bidiagonal(jnp.asarray(rows))), expected, rtol=tolerance)
