"""Gradients, likelihoods and fits of kernels that take the walk."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro import distributions

import contdpp_jax as cd
from contdpp_jax.processes.base import as_route
from tests import models, oracles
from tests.models import MODELS, Model, Q, S
from tests.oracles import LIMIT
from tests.tables import cases

KEY = jax.random.key(0)


def total(x):
    points, mask = x if isinstance(x, cd.PointSet) else (x, True)
    return jnp.where(mask, 1 / (1 + points[:, 0] ** 2), 0).sum()


def matern_twin(theta, square=None, low=-6.0, high=6.0):
    square = square or (lambda x: models.bell((x - theta[0]) / theta[1]))
    return Model(
        None,
        None,
        models.radial(theta[3]),
        lambda: models.weighted(square, low, high, 24),
        theta[2],
    )


# A kernel and its twin, as functions of the leaves to differentiate; and those leaves' values.
FAMILIES = {
    "Matern": (
        lambda t: cd.Kernel(Q.Gaussian(t[0], t[1]), S.Matern(t[2], t[3]), 1.0),
        matern_twin,
        [0.4, 1.1, 0.7, 1.5],
    ),
    "subclass": (
        lambda t: cd.Kernel(Q.Gaussian(t[0], t[1]), models.Matern32(t[2]), 1.0),
        lambda t: matern_twin([*t, 1.5]),
        [0.4, 1.1, 0.7],
    ),
    "closures": (
        lambda t: cd.Kernel(
            Q.Weighted(Q.Uniform(-1.0, 2.0), lambda x: -t[0] * x[0] ** 2),
            S.Warped(S.Matern(1.0), lambda x: jnp.tanh(t[1] * x) * t[2]),
            1.0,
        ),
        lambda t: Model(
            None,
            None,
            lambda x, y, s: models.radial(1.5)(np.tanh(t[1] * x), np.tanh(t[1] * y), s),
            lambda: models.weighted(lambda x: np.exp(-t[0] * x[:, 0] ** 2), -1.0, 2.0, 24),
            1 / t[2],
        ),
        [0.5, 0.8, 2.0],
    ),
    "Density": (
        lambda t: cd.Kernel(Q.Density(distributions.Normal(t[0], t[1])), S.Matern(0.7), 1.0),
        lambda t: matern_twin([0, 0, 0.7, 1.5], lambda x: models.stats.norm.pdf(x[:, 0], *t)),
        [0.4, 0.8],
    ),
    "box": (
        lambda t: cd.Kernel(Q.Uniform(t[0], t[1]), S.Matern(0.7), 1.0),
        lambda t: matern_twin([0, 0, 0.7, 1.5], lambda x: np.ones(len(x)), t[0], t[1]),
        [-0.5, 2.0],
    ),
}


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, k, smooth, dtype",
    cases(
        [
            ("Matern", 3, False, "float32"),
            ("Matern", None, True, "float64"),
            ("closures", 3, False, "float32"),
            ("box", 3, True, "float32"),
            ("subclass", 3, True, "float32"),
            ("Matern", 3, True, "float64"),
            ("closures", None, True, "float64"),
            ("Density", 3, False, "float64"),
        ],
        lambda name, k, smooth, dtype: dtype == "float32" and name in ("Matern", "box"),
    ),
    indirect=["dtype"],
)
def test_gradients_match_finite_differences_of_quadrature(name, k, smooth, dtype):
    build, twin, theta = FAMILIES[name]
    theta = np.array(theta)

    def mean(theta, key):
        process = cd.KDPP(build(theta), k) if k else cd.DPP(build(theta), 16)
        return cd.expectation(key, total, process, 1000, smooth)

    def exact(theta):
        return twin(theta).moments(k, log_amplitude=1.0)[0]

    gradient = jax.jit(jax.grad(mean))
    found = np.array([gradient(theta, key) for key in jax.random.split(KEY, 32)])
    slopes = np.array(
        [(exact(theta + h) - exact(theta - h)) / 0.01 for h in 0.005 * np.eye(len(theta))]
    )
    errors = found.std(0, ddof=1) / len(found) ** 0.5
    assert np.all(np.abs(found.mean(0) - slopes) < LIMIT * errors)
    assert np.all(np.abs(slopes) > LIMIT * errors)  # A silent zero would fail.


@pytest.mark.optimised
@pytest.mark.exhaustive
@pytest.mark.parametrize("route", ["walk", "spectrum"])
def test_smooth_lowers_the_variance(route):
    def mean(scale, key, smooth):
        kernel = cd.Kernel(Q.Gaussian(jnp.zeros(10), scale), S.Gaussian(3.0))
        source = kernel if route == "walk" else cd.spectral(kernel, 64, exact=True)
        return cd.expectation(key, lambda x: (x**2).sum(), cd.KDPP(source, 5), 100, smooth)

    gradient = jax.jit(jax.grad(mean), static_argnums=2)
    rough, smooth = (
        np.array([gradient(1.0, key, s) for key in jax.random.split(KEY, 40)])
        for s in (False, True)
    )
    assert smooth.var() < rough.var() / 10
    assert abs(smooth.mean() - rough.mean()) < LIMIT * np.sqrt((smooth.var() + rough.var()) / 40)


class Disc(Q.Quality):
    radius: jax.Array
    dim = 2

    def log_value(self, x):
        return jnp.where(jnp.linalg.norm(x, axis=-1) <= self.radius, 0.0, -jnp.inf)

    def sample(self, key, shape=()):
        return self.radius * jax.random.ball(key, 2, shape=shape)


EDGES = {
    "Polygon": lambda s: Q.Polygon(s * jnp.array([[0.0, 0], [1, 0], [0, 1]])),
    "Image": lambda s: Q.Image(np.ones((2, 2)), 0, s),
    "Weighted box": lambda s: Q.Weighted(Q.Uniform(0.0, s), lambda x: -x[0]),
    "Density": lambda s: Q.Density(distributions.Uniform(0.0, s)),
    "threshold": lambda s: Q.Weighted(
        Q.Uniform(0.0, 2.0), lambda x: jnp.where(x[0] < s, 0, -jnp.inf)
    ),
    "subclass": Disc,
}


@pytest.mark.parametrize("name", cases([[n] for n in EDGES], lambda n: n == "Polygon"))
def test_a_moving_edge_is_never_a_silent_zero(name):
    def mean(s):
        return cd.expectation(KEY, total, cd.KDPP(cd.Kernel(EDGES[name](s), S.Matern(0.3)), 3), 200)

    with pytest.raises(ValueError, match="A score cannot see"):
        jax.grad(mean)(1.0)
    if name in ("Density", "threshold", "subclass"):
        assert np.isnan(jax.jit(jax.grad(mean))(1.0))


@pytest.mark.optimised
@pytest.mark.parametrize("model", cases([["kdpp"], ["dpp"]], lambda m: m == "kdpp"))
def test_likelihood_and_its_gradient(model):
    twin, patterns = (
        MODELS["Weighted"],
        [np.array([[-1.0], [0.3], [1.0]]), np.array([[0.0], [0.8]])],
    )

    def exact(scale):
        value = 0
        for x in patterns:
            value += (
                np.linalg.slogdet(twin.matrix(x, x, scale))[1] + (1.5 * np.sin(2 * x) - x**2).sum()
            )
            size = len(x) if model == "kdpp" else None
            value -= twin.log_normalizer(size, scale=scale) + (
                np.log(np.arange(len(x)) + 1).sum() if size else 0
            )
        return value

    found = jax.jit(
        jax.value_and_grad(
            lambda s, key: cd.log_likelihood(
                twin.kernel(s), patterns, model, key=key, num_samples=1024
            )
        )
    )
    values = np.array([found(0.5, key) for key in jax.random.split(KEY, 24)])
    truth = exact(0.5), (exact(0.501) - exact(0.499)) / 0.002
    margins = LIMIT * values.std(0, ddof=1) / 24**0.5
    assert np.all(np.abs(values.mean(0) - truth) < margins)
    assert np.all(margins < 0.1 * np.maximum(np.abs(truth), 1))  # Noise cannot hide a large error.


@pytest.mark.optimised
@pytest.mark.parametrize(
    "model, start, count",
    cases(
        [
            ("kdpp", 0.001, None),
            ("dpp", 0.5, None),
            ("kdpp", 30.0, None),
            ("kdpp", 0.001, 4096),
            ("dpp", 0.5, 2048),
        ],
        lambda *row: row == ("kdpp", 0.001, None),
    ),
)
def test_fit_recovers_a_matern_scale(model, start, count):
    truth = MODELS["Matern"].kernel(0.25, 3.0)
    process = cd.KDPP(truth, 8) if model == "kdpp" else cd.DPP(truth)
    found = cd.fit(
        MODELS["Matern"].kernel(start), process.sample(KEY, (150,)), model, num_samples=count
    )
    error = found.standard_errors["similarity.scale"]
    assert found.converged and abs(found.kernel.similarity.scale - 0.25) < 3 * error < 0.1
    assert found.kernel.similarity.nu == 1.5 and found.log_likelihood_error < 3
    assert (found.log_likelihood_error > 0) == bool(count)
    assert type(found.process()) is type(process) and found.process(4).k == 4
    assert "similarity.scale" in found.summary() and "The kernel is L" in found.summary()
    if model == "dpp":
        assert abs(found.kernel.log_amplitude - 3) < 3 * found.standard_errors["log_amplitude"]


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_fit_agrees_with_the_exact_one_and_so_do_its_errors():
    """Warping by the identity hides the spectrum, and changes nothing else."""
    plain = oracles.make_kernel(scale=0.5)
    hidden = cd.Kernel(plain.quality, S.Warped(plain.similarity, jnp.positive))
    patterns = [*cd.KDPP(plain, 4).sample(KEY, (60,)), *cd.KDPP(plain, 2).sample(KEY, (40,))]
    exact, walked = (cd.fit(kernel, patterns, "kdpp", progress=False) for kernel in (plain, hidden))
    for (name, error), other in zip(
        exact.standard_errors.items(), walked.standard_errors, strict=True
    ):
        np.testing.assert_allclose(walked.standard_errors[other], error, rtol=0.2)
        apart = operator.attrgetter(name)(exact.kernel) - operator.attrgetter(other)(walked.kernel)
        assert np.all(np.abs(apart) < 0.6 * error)
    with pytest.raises(ValueError, match="different sizes"):
        walked.process()


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_fit_with_an_optimiser_and_a_distributions_own_constraints():
    def kernel(a):
        return cd.Kernel(Q.Density(distributions.Gamma(a, 5.0)), S.Matern(0.1))

    name, patterns = (
        "quality.distribution.concentration",
        cd.KDPP(kernel(2.0), 3).sample(KEY, (100,)),
    )
    assert cd.unconstrain(kernel(2.0))[name] == pytest.approx(np.log(2))
    found = cd.fit(
        kernel(1.0), patterns, "kdpp", name, optax.adam(0.1, b1=0.5), max_steps=60, progress=False
    )
    assert (
        abs(found.kernel.quality.distribution.concentration - 2) < 3 * found.standard_errors[name]
    )


def test_a_marginal_model_needs_a_spectrum():
    for call in (cd.fit, cd.log_likelihood):
        with pytest.raises(ValueError, match="model='dpp'"):
            call(MODELS["Matern"].kernel(), [[0.1, 0.2]], "marginal")


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_a_users_norm_spoils_no_derivative(derivative, dtype):
    """The scale is inside the norm, the diagonal is not constant, and it has a nugget."""

    def matrix(theta):
        x, y = theta[:2, None], theta[None, :2]
        return x * y * np.exp(-abs(x - y) / theta[2]) + theta[3] * np.eye(2)

    def log_det(theta):
        def f(x, y):
            nugget = jnp.where(x[0] == y[0], theta[3], 0)
            return x[0] * y[0] * jnp.exp(-jnp.linalg.norm((x - y) / theta[2])) + nugget

        route = as_route(cd.DPP(cd.Kernel(Q.Uniform(1.0, 2.0), S.Function(f, 9.0)), 8))
        return route.log_det(jnp.append(theta[:2], jnp.zeros(2))[:, None], np.arange(4) < 2)

    theta = np.array([1.2, 1.7, 0.4, 0.3])
    exact = [
        np.subtract(*(np.linalg.slogdet(matrix(theta + s))[1] for s in (h, -h))) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(jax.jit(derivative(log_det))(theta), exact, rtol=1e-3)


def test_an_empty_pattern_spoils_no_derivative(dtype):
    x, count = np.array([[1.2], [1.7]]), 16384

    def value(a):
        quality = Q.Weighted(Q.Uniform(1.0, 2.0), lambda x: a * jnp.log(x[0]), 1.0)
        kernel, patterns = cd.Kernel(quality, S.Matern(0.2)), [x, np.zeros((0, 1)), x, x, x]
        return cd.log_likelihood(kernel, patterns, "kdpp", num_samples=count)

    u, v = np.meshgrid(*[np.linspace(1, 2, 801)[1::2]] * 2)
    t = 3**0.5 * abs(u - v) / 0.2
    density, score = (u * v) ** 0.5 * (1 - ((1 + t) * np.exp(-t)) ** 2), np.log(u * v)
    mean = np.average(score, weights=density)
    error = np.sqrt(np.average((score - mean) ** 2, weights=density) / (count / 2))
    slope = jax.jit(jax.grad(value))(0.5) / 4
    assert abs(slope - (np.log(x).sum() - mean)) < oracles.LIMIT * error


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_fit_grows_sets_large_enough_for_a_fixed_amplitude():
    found = cd.fit(
        MODELS["Matern"].kernel(0.1, 4.0),
        [[0.2, 0.2], [0.7, 0.7]],
        "dpp",
        "similarity.scale",
        max_steps=1,
        num_samples=256,
    )
    assert found.kernel.similarity.scale > 0.1
