"""The values and the draws of the qualities and similarities that have no spectrum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions
from scipy import stats

import contdpp_jax as cd
from tests import models, oracles
from tests.models import MODELS, Q, S
from tests.tables import both_precisions

KEY = jax.random.key(0)
TOLERANCE = {"float32": 3e-6, "float64": 1e-9}


@pytest.mark.parametrize("name", MODELS)
def test_each_kernel_equals_its_twin(name, dtype):
    model = MODELS[name]
    x = model.measure()[0][::37]
    found = model.kernel().similarity(x[:, None], x[None])
    np.testing.assert_allclose(found, model.matrix(x, x), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["Weighted", "Density", "Image", "Polygon"])
def test_a_quality_draws_from_its_own_square(name, dtype):
    quality, (x, w) = MODELS[name].quality(), MODELS[name].measure()
    f, p = oracles.bump(x), w / w.sum()
    points = quality.sample(KEY, (20000,))
    oracles.assert_law(oracles.bump(points), p @ f, p @ f**2 - (p @ f) ** 2)
    assert points.dtype == dtype and np.isfinite(quality.log_value(points)).all()
    if name != "Weighted":
        assert quality.log_mass() == pytest.approx(np.log(w.sum()), abs=1e-5)


@jax.jit
def matern_along_a_line(r, nu):
    return S.Matern(1.0, nu)(r[:, None], jnp.zeros(1))


@both_precisions
@given(st.sampled_from([0.5, 1.5, 2.5]) | st.floats(0.1, 60))
def test_matern_of_any_order(dtype, nu):
    r = np.append(0, np.geomspace(1e-3, 20, 60))
    exact = models.matern(r, nu)
    np.testing.assert_allclose(matern_along_a_line(r, nu), exact, atol=TOLERANCE[dtype])


@both_precisions
def test_a_matern_of_a_huge_order(dtype):
    """The Bessel function overflows there, so the truth is a fine mixture of Gaussians."""
    r = np.linspace(0, 6, 61)
    for nu in np.geomspace(60, 1e6, 60):
        logs = np.linspace(-12, 12, 500) / nu**0.5
        weights = np.exp(nu * (logs - np.expm1(logs)))
        exact = np.exp(-(r[:, None] ** 2) / 2 / np.exp(logs)) @ weights / weights.sum()
        np.testing.assert_allclose(matern_along_a_line(r, float(nu)), exact, atol=TOLERANCE[dtype])


@pytest.mark.parametrize("nu", [0.3, 1.5, 4.0])
def test_materns_derivative_in_its_order(nu, float64):
    r = np.array([0.0, 0.1, 1.0, 3.0])
    exact = (models.matern(r, nu + 1e-5) - models.matern(r, nu - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(matern_along_a_line, 1)(r, nu), exact, atol=1e-6)


def test_an_image_is_laid_out_as_a_histogram():
    x = np.random.default_rng(0).random((50, 3)) * [1, 2, 3]
    counts, edges = np.histogramdd(x, (2, 3, 4), [(0, 1), (0, 2), (0, 3)])
    cells = tuple(np.digitize(column, e) - 1 for column, e in zip(x.T, edges, strict=True))
    image = Q.Image(counts, 0, [1, 2, 3])
    np.testing.assert_allclose(np.exp(2 * image.log_value(x)), counts[cells], rtol=1e-5)
    assert image.log_value(np.array([0.5, 0.5, 3.1])) == -np.inf


@pytest.mark.exhaustive
@given(st.integers(0, 10**6))
def test_any_rings_have_the_area_of_the_even_odd_rule(seed):
    """Random rings cross themselves and each other."""
    from matplotlib.path import Path

    rng = np.random.default_rng(seed)
    rings, x = rng.random((2, 5, 2)), rng.random((4000, 2))
    inside = Path(rings[0]).contains_points(x) ^ Path(rings[1]).contains_points(x)
    polygon = Q.Polygon(*rings)
    np.testing.assert_array_equal(polygon.log_value(x) == 0, inside)
    share = np.exp(polygon.log_mass())
    assert abs(inside.mean() - share) < oracles.LIMIT * np.sqrt(share * (1 - share) / len(x))
    drawn = np.asarray(polygon.sample(jax.random.key(seed), (1000,)))
    assert stats.ks_2samp(drawn.sum(1), x[inside].sum(1)).pvalue > 1e-6


class Triangle:
    """No pytree, and no NumPyro."""

    def sample(self, key, shape):
        return jnp.sqrt(jax.random.uniform(key, shape))

    def log_prob(self, x):
        return jnp.where((x > 0) & (x <= 1), jnp.log(2 * x), -jnp.inf)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "build, dim, outside",
    [
        (Triangle, 1, [2.0]),
        (lambda: distributions.Uniform(jnp.zeros(3), 1.0), 3, [0.5, 0.5, 2.0]),
        (lambda: distributions.Gamma(jnp.full(2, 2.0)).to_event(1), 2, [1.0, -1.0]),
    ],
)
@pytest.mark.lenient
def test_density_of_anything_that_samples_and_scores(build, dim, outside):
    kernel = cd.Kernel(Q.Density(build()), S.Matern(0.3))
    assert kernel.dim == dim and kernel.quality.log_value(np.array(outside)) == -np.inf
    assert np.isfinite(jax.jit(lambda k: cd.KDPP(k, 2).sample(KEY))(kernel)).all()


@pytest.mark.exhaustive
def test_they_compose():
    quality = Q.Weighted(Q.Weighted(Q.Polygon(*models.FRAME), lambda x: -x[0]), lambda x: -x[1])
    inner = S.Warped(S.Function(lambda x, y: jnp.exp(-abs(x - y).sum())), jnp.sqrt)
    kernel = cd.Kernel(quality, S.Warped(inner, lambda x: x.sum()))
    x = np.array([[0.5, 0.5], [1.5, 2.5]])
    np.testing.assert_allclose(kernel.matrix(x, x)[0, 1], np.exp(-2.5 - 1), rtol=1e-5)
    assert np.isfinite(quality.log_value(cd.KDPP(kernel, 3).sample(KEY, (20,)))).all()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: S.Matern(1.0, nu=0), "nu must be positive"),
        (lambda: S.RationalQuadratic(1.0, [1, 2]), "alpha must be a scalar"),
        (lambda: S.Warped(jnp.sin, S.Matern(1.0)), "then a function"),
        (lambda: S.Function(jnp.dot, bound=-1), "bound must be positive"),
        (lambda: Q.Weighted(Q.Uniform(0, 1), 3.0), "then a function"),
        (lambda: Q.Weighted(Q.Uniform(0, 1), jnp.sum).sample(KEY, 5), "above log_bound"),
        (lambda: Q.Density(stats.norm()), "sample.key, shape."),
        (lambda: Q.Density(distributions.Poisson(1.0)), "real numbers"),
        (lambda: Q.Image([[1, -1]], 0, 1), "negative"),
        (lambda: Q.Image([[1, np.nan]], 0, 1), "missing"),
        (lambda: Q.Image(np.zeros((2, 2)), 0, 1), "no mass"),
        (lambda: Q.Image(np.ones((2, 2, 3)), [0, 0], [1, 1]), "channels"),
        (lambda: Q.Polygon([[0, 0], [1, 1], [2, 2]]), "no area"),
        (lambda: Q.Polygon([[0, 0], [1, 1]]), "at least 3"),
        (Q.Polygon, "at least one ring"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda s: Q.Image(jnp.array([[1.0, -s]]), 0, 1),
        lambda s: Q.Polygon(s * jnp.array([[0.0, 0], [1, 1], [2, 2]])),
    ],
)
def test_bad_input_under_a_trace_is_nan(build):
    points = jax.jit(lambda s: cd.KDPP(cd.Kernel(build(s), S.Matern(0.2)), 2).sample(KEY))(1.0)
    assert np.isnan(points).all()
