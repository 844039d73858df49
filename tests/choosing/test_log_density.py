"""``Points.from_log_density``. Its points depend on each other, so errors come from reruns."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests import models, oracles

Q, KEY = cd.quality, jax.random.key(0)
CUBE = Q.Uniform(np.zeros(8), 1.0)
CENTRES = np.random.default_rng(0).uniform(0.2, 0.8, (3, 8))
MASSES, WIDTHS = np.array([0.2, 0.3, 0.5]), np.array([0.02, 0.03, 0.025])
pytestmark = [pytest.mark.exhaustive, pytest.mark.optimised]


def modes(x):
    squares = ((x[None] - CENTRES) ** 2).sum(1) / WIDTHS**2
    return jax.nn.logsumexp(np.log(MASSES / WIDTHS**8) - squares / 2) - 137


def assert_means(statistic, wanted, log_density, base, most_error, runs=10, **options):
    """Over independent runs, of which each is off by about ``most_error`` or less."""
    with warnings.catch_warnings(action="error", category=cd.ConvergenceWarning):
        keys = jax.random.split(KEY, runs)
        found = [Q.Points.from_log_density(key, log_density, base, **options) for key in keys]
    assert all(quality.weights.sum() == oracles.approx(1, abs=1e-4) for quality in found)
    values = np.array([statistic(np.asarray(quality.points, float)) for quality in found])
    spread = values.std(0, ddof=1)
    assert (spread < most_error).all()
    assert (np.abs(values.mean(0) - wanted) < oracles.LIMIT * spread / runs**0.5).all()


def test_the_masses_and_widths_of_narrow_modes_in_eight_dimensions(dtype):
    def statistic(x):
        squares = models.distances(x, CENTRES) ** 2
        nearest = squares.argmin(1)
        widths = [(squares[nearest == i, i].mean() / 8) ** 0.5 / WIDTHS[i] for i in range(3)]
        return [*np.bincount(nearest) / len(x), *widths]

    assert_means(statistic, [*MASSES, 1, 1, 1], modes, CUBE, 0.01)


def test_the_shape_of_the_base_does_not_count_but_its_support_does():
    def log_density(x):
        return jnp.where(x[0] > 0, -x[0], -jnp.inf)

    def moments(x):
        return x.mean(), (x**2).mean()

    assert_means(moments, [1, 2], log_density, Q.Gaussian(-1.0, 3.0), 0.1)
    cut = (1 - 2 / np.e) / (1 - 1 / np.e), (2 - 5 / np.e) / (1 - 1 / np.e)
    assert_means(moments, cut, log_density, Q.Uniform(-3.0, 1.0), 0.01)


def test_a_density_on_a_sphere():
    def statistic(x):
        assert np.allclose(np.linalg.norm(x, axis=1), 1, atol=1e-4)
        return 200 * (1 - x[:, 0]).mean()

    assert_means(statistic, 1, lambda x: 200 * x[0], Q.Sphere(3), 0.05, num_points=4096)


def test_a_base_of_rows_is_reweighted():
    base = Q.Points([0.0, 1.0, 1.0, 2.0, 3.0], [1, 5, 5, 1, 0])
    found = Q.Points.from_log_density(KEY, lambda x: x[0] * np.log(2).item(), base)
    np.testing.assert_allclose(
        jnp.exp(2 * found.log_value(np.arange(4.0)[:, None])), np.array([1, 2, 4, 0]) / 7, atol=1e-6
    )


def test_too_few_points_are_warned_of():
    with pytest.warns(cd.ConvergenceWarning, match="too few to trust"):
        Q.Points.from_log_density(KEY, modes, CUBE, 256)


def test_a_density_with_no_integral_is_refused():
    with pytest.raises(ValueError, match="integral may be infinite"):
        Q.Points.from_log_density(KEY, lambda x: 0 * x[0], Q.Gaussian(-1.0, 3.0))


def test_under_jit_and_vmap():
    def spread(width):
        square = Q.Uniform(np.zeros(2), 1.0)
        found = Q.Points.from_log_density(
            KEY, lambda x: -(((x - 0.5) / width) ** 2).sum() / 2, square
        )
        return found.points.std() / width

    spreads = jax.jit(jax.vmap(spread))
    np.testing.assert_allclose(spreads(jnp.array([0.1, 1e-3])), 1, atol=0.02)
    assert np.isnan(spreads(jnp.array([0.1, jnp.nan]))).tolist() == [False, True]
    with pytest.raises(ValueError, match="log_density gave NaN"):
        cd.checked(spreads)(jnp.array([0.1, jnp.nan]))
