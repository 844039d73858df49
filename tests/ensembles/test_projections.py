"""The Ginibre, spherical and multivariate Jacobi ensembles, and the two rules of integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import contdpp_jax as cd
from tests.ensembles.exact import E, cube_rule, dealt_out, linear_moments, polynomials
from tests.oracles import LIMIT, assert_law, z_scores
from tests.tables import cases

KEY = jax.random.key(0)
SIZES = cases([(1, 4000), (7, 4000), (100, 200)], lambda n, count: n == 7)
A, B = (0.6, 3.0), (1.5, 0.4)


def assert_linear_law(x, f, mean, variance):
    """Σ f(x) has these moments, and does not once the repulsion is removed."""
    x = np.asarray(x, float)
    assert_law(f(x).sum(-1), mean, variance)
    if x.shape[1] > 1:
        assert np.abs(z_scores(f(dealt_out(x)).sum(-1), mean, variance)).max() > LIMIT


def assert_scores(ensemble, x, features):
    """The density of a projection DPP is |det Φ|² / n!, for orthonormal functions Φ."""
    expected = 2 * np.linalg.slogdet(features)[1] - special.gammaln(ensemble.n + 1)
    tolerance = 1e-4 * (ensemble.n + 10) if x.dtype == "float32" else 1e-6
    np.testing.assert_allclose(ensemble.log_prob(x), expected, atol=tolerance)


@pytest.mark.parametrize(("n", "count"), SIZES)
def test_ginibre(n, count, dtype):
    ensemble = E.Ginibre(n)
    x = ensemble.sample(KEY, count)
    # The squared radii are independent Gamma(1), ..., Gamma(n), and Σ z is the matrix's trace.
    assert_linear_law(x, lambda x: (x**2).sum(-1), n * (n + 1) / 2, n * (n + 1) / 2)
    assert_linear_law(x, lambda x: x[..., 0], 0, n / 2)
    z, k = (np.asarray(x[:4], float) @ [1, 1j])[..., None], np.arange(n)
    logs = k * np.log(z) - (abs(z) ** 2 + special.gammaln(k + 1) + np.log(np.pi)) / 2
    assert_scores(ensemble, x[:4], np.exp(logs))
    np.testing.assert_allclose(ensemble.intensity(x[:4]), np.exp(2 * logs.real).sum(-1), rtol=2e-3)


@pytest.mark.parametrize(("n", "count"), SIZES)
def test_spherical(n, count, dtype):
    ensemble, k = E.Spherical(n), np.arange(n)
    x = ensemble.sample(KEY, count)
    # Along any axis, (1 + height) / 2 are independent Beta(k + 1, n - k).
    variance = 4 * np.sum((k + 1) * (n - k)) / ((n + 1) ** 2 * (n + 2))
    for axis in ([0, 0, 1], [0.6, 0.8, 0]):
        assert_linear_law(x, lambda x, axis=axis: x @ axis, 0, variance)
    some = np.asarray(x[:4], float)
    some = some / np.linalg.norm(some, axis=-1, keepdims=True)
    share, angle = (1 + some[..., 2:]) / 2, np.arctan2(some[..., 1:2], some[..., :1])
    logs = k * np.log(share) + (n - 1 - k) * np.log1p(-share) - special.betaln(k + 1, n - k)
    assert_scores(ensemble, x[:4], np.exp((logs - np.log(4 * np.pi)) / 2 + 1j * k * angle))
    assert ensemble.intensity(x[0])[0] == pytest.approx(n / (4 * np.pi), rel=1e-6)


def wave(x):
    return np.cos(2 * x[..., -1] + x[..., 0])


@pytest.mark.parametrize(
    ("n", "a", "b", "count"),
    cases(
        [
            (7, A, B, 4000),
            (1, A, B, 4000),
            (2, A, B, 4000),
            (7, (0.6,), (1.5,), 4000),
            (3, (2.0, 1.0, 0.5), (0.5, 1.0, 4.0), 4000),
            (30, (2.0, 1.0, 0.5), (0.5, 1.0, 4.0), 2000),
            (100, (1.0, 1.0), (1.0, 1.0), 200),
            (12, (0.05, 200.0), (0.3, 40.0), 4000),
        ],
        lambda n, a, b, count: (n, a) == (7, A),
    ),
)
def test_multivariate_jacobi(n, a, b, count, dtype):
    ensemble = E.MultivariateJacobi(n, a, b)
    x = ensemble.sample(KEY, count)
    assert_linear_law(x, wave, *linear_moments(n, a, b, wave))
    some = np.asarray(x[:4], float)
    weight = np.prod(some ** (np.array(a) - 1) * (1 - some) ** (np.array(b) - 1), -1)
    features = polynomials(n, a, b, some) * np.sqrt(weight)[..., None]
    assert_scores(ensemble, x[:4], features)
    np.testing.assert_allclose(ensemble.intensity(x[:4]), (features**2).sum(-1), rtol=2e-3)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Ginibre", "Spherical", "MultivariateJacobi"])
def test_a_thousand_points_in_float32(name):
    """Few sets are needed, because a linear statistic of so many points is nearly normal."""
    n, k = 1000, np.arange(1000)
    ensemble = getattr(E, name)(n, *((A, B) if name == "MultivariateJacobi" else ()))
    x = ensemble.sample(KEY, 2)
    if name == "MultivariateJacobi":
        f, (mean, variance) = wave, linear_moments(n, A, B, wave, 40)
    else:
        variance = n / 2 if name == "Ginibre" else 4 * np.sum((k + 1) * (n - k)) / (n + 1) ** 3
        f, mean = lambda x: x[..., 0], 0
    values = f(np.asarray(x, float))
    assert np.abs(values.sum(-1) - mean).max() < LIMIT * np.sqrt(variance)
    with jax.enable_x64(True):
        precise = np.asarray(jax.tree.map(np.float64, ensemble).log_prob(np.asarray(x)))
    np.testing.assert_allclose(ensemble.log_prob(x), precise, atol=0.25)
    assert precise.min() > ensemble.log_prob(dealt_out(x)).max() + 50


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Ginibre", "Spherical", "MultivariateJacobi"])
def test_traced_draws_under_either_policy(name, policy):
    """Forty points are more than an accelerator places from one pool of proposals."""
    arguments = (jnp.array(A), jnp.array(B)) if name == "MultivariateJacobi" else ()
    x = jax.jit(lambda key, p: getattr(E, name)(40, *p).sample(key, 300))(KEY, arguments)
    k = np.arange(40)
    if name == "MultivariateJacobi":
        assert_linear_law(x, wave, *linear_moments(40, A, B, wave))
    else:
        variance = 20 if name == "Ginibre" else 4 * np.sum((k + 1) * (40 - k)) / (41**2 * 42)
        assert_linear_law(x, lambda x: x[..., 0], 0, variance)


@pytest.mark.parametrize("method", ["intensity", "interpolation"])
def test_each_rule_is_unbiased_with_its_known_variance(method, dtype):
    ensemble = E.MultivariateJacobi(7, A, B)
    x = ensemble.sample(KEY, 4000)
    weights, x = np.asarray(ensemble.weights(x, method), float), np.asarray(x, float)
    nodes, w = cube_rule(A, B, 60)
    basis = polynomials(7, A, B, nodes)
    estimates = (weights * wave(x)).sum(-1)
    error = estimates.std() / np.sqrt(len(x))
    assert abs(estimates.mean() - w @ wave(nodes)) < LIMIT * error
    if method == "intensity":

        def share(x):
            return wave(x) / (polynomials(7, A, B, x) ** 2).sum(-1)

        assert_linear_law(x, share, *linear_moments(7, A, B, share, 60))
        return
    own = np.einsum("si,sij->sj", weights, polynomials(7, A, B, x))
    errors = np.abs(own - w @ basis).max(1) / np.abs(weights).sum(1)
    assert errors.max() < (1e-4 if dtype == "float32" else 1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("b", [B, (0.1, 0.4)])
def test_the_gradient_of_an_expectation(b, dtype):
    """With b = 0.1, a quarter of the points next to a face are within float32 rounding of it."""
    parameters = np.array([A, b])

    def estimate(p, key):
        ensemble = E.MultivariateJacobi(5, *p)
        return cd.expectation(key, lambda x: jnp.cos(2 * x[:, 1] + x[:, 0]).sum(), ensemble, 1000)

    gradient = jax.jit(jax.grad(estimate))
    values = np.array([gradient(parameters, key) for key in jax.random.split(KEY, 48)])
    for index in np.ndindex(2, 2):
        step = np.zeros((2, 2))
        step[index] = 1e-4
        up, down = (linear_moments(5, *(parameters + s), wave)[0] for s in (step, -step))
        exact, found = (up - down) / 2e-4, values[:, *index]
        assert abs(found.mean() - exact) < LIMIT * found.std(ddof=1) / np.sqrt(48) < abs(exact)


@pytest.mark.exhaustive
@pytest.mark.parametrize("n", [7, 100])
@given(st.lists(st.floats(-6, 6), min_size=4, max_size=4))
def test_the_majorant_holds_for_any_parameters(n, exponents):
    a, b = 10.0 ** np.reshape(exponents, (2, 2))
    x = E.MultivariateJacobi(n, a, b).sample(KEY, 4000 // n)
    assert x.min() > 0 and x.max() < 1
