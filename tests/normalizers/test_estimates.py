"""Normalisers, sizes and intensities by Monte Carlo, against quadrature and the exact spectrum."""

import itertools

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.models import MODELS
from tests.oracles import LIMIT
from tests.tables import PRECISIONS, cases

KEYS = jax.random.split(jax.random.key(0), 24)
pytestmark = pytest.mark.optimised
EFFORT = {"num_samples": 1024}


def over_keys(estimate):
    return np.array([estimate(key) for key in KEYS], float)


def disguised(kernel, route):
    """For the walk, the same kernel in a form that is not known to be a product over axes."""
    similarity = cd.similarity.Warped(kernel.similarity, jax.numpy.positive)
    return (
        cd.Kernel(kernel.quality, similarity, kernel.log_amplitude) if route == "walk" else kernel
    )


def assert_mean(values, exact, slack=0.0):
    """``slack`` is for the quadrature's own error. Noise cannot hide an error of a tenth."""
    error = values.std(0, ddof=1) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - exact) < LIMIT * error + slack), (values.mean(0), exact)
    assert LIMIT * np.max(error) < 0.1 * max(np.abs(exact).max(), 1)


# ``test_laws`` gives each model a fixed size in float32, so here it has a random one in float64.
@pytest.mark.parametrize(
    "name, k, dtype",
    cases(
        [
            *((name, None, "float64") for name in MODELS),
            *((name, 3, "float32") for name in ("Weighted", "Image", "Function", "Polynomial")),
        ],
        lambda n, k, _: (n, k) == ("Weighted", 3),
    ),
    indirect=["dtype"],
)
def test_normaliser_and_its_error(name, k, dtype):
    model = MODELS[name]
    kernel = model.kernel(None, 0.5)
    process = cd.KDPP(kernel, k) if k else cd.DPP(kernel, 8 * kernel.dim)
    values = over_keys(lambda key: process.log_normalizer(key=key, **EFFORT))
    errors = over_keys(lambda key: process.log_normalizer_error(key=key, **EFFORT))
    assert_mean(values, model.log_normalizer(k, log_amplitude=0.5), 2e-3)
    assert 0.55 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.6
    assert process.log_normalizer(**EFFORT) == process.log_normalizer(**EFFORT)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim, scale", [(4, 1.0), (10, 2.0), (16, 4.0)])
def test_the_default_error_is_under_a_tenth(dim, scale):
    kernel = oracles.make_kernel(dim=dim, scale=scale)
    walk, exact = cd.KDPP(disguised(kernel, "walk"), 20), cd.KDPP(kernel, 20, route="spectrum")
    error = walk.log_normalizer_error()
    assert 0 < error < 0.1 and exact.log_normalizer_error() == 0
    assert abs(walk.log_normalizer() - exact.log_normalizer()) < LIMIT * error


@pytest.mark.exhaustive
def test_a_traced_estimate_and_its_amplitude_match_the_spectrum():
    def found(scale, route):
        kernel = disguised(oracles.make_kernel(dim=5, scale=scale), route)
        process = cd.KDPP(kernel, 10)
        amplitude = cd.DPP.with_expected_size(kernel, 5.0).kernel.log_amplitude
        return process.log_normalizer(), process.log_normalizer_error(), amplitude

    (value, error, amplitude), exact = jax.jit(found, static_argnums=1)(1.5, "walk"), found(1.5, "")
    assert abs(value - exact[0]) < LIMIT * error and 0 < error < 0.1
    assert amplitude == oracles.approx(exact[2], abs=0.05)


@pytest.mark.parametrize(
    "k, dtype",
    cases(itertools.product([5, None], PRECISIONS), lambda *row: row == (5, "float32")),
    indirect=["dtype"],
)
def test_conditioned_scores_and_intensities_match_the_spectrum(k, dtype):
    kernel, x = (
        oracles.make_kernel("Uniform", scale=0.3, log_amplitude=2.0),
        np.array([-0.4, 0.5, 1.2]),
    )
    walk, exact = (
        (cd.KDPP(kernel, k, route=route) if k else cd.DPP(kernel, 16, route=route))
        .condition([0.1])
        .condition([0.9])
        for route in ("walk", "spectrum")
    )
    for call in (
        lambda p, **o: p.log_prob(x, **o),
        lambda p, **o: p.intensity(np.append(x, [0.1, 2.0]), **o),
        lambda p, **o: p.expected_size(**o),
    ):
        assert_mean(over_keys(lambda key, f=call: f(walk, key=key, **EFFORT)), call(exact), 1e-3)
    assert walk.log_prob([0.1, 0.3, 0.5], **EFFORT) == -np.inf


@pytest.mark.exhaustive
def test_amplitude_by_expected_size():
    model = MODELS["Weighted"]
    process = cd.DPP.with_expected_size(model.kernel(), 6.0)
    assert process.route == "walk" and process.expected_size() == pytest.approx(6, abs=1e-3)
    values = np.linalg.eigvalsh(
        model.operator(log_amplitude=float(process.kernel.log_amplitude))[1]
    )
    assert (values / (1 + values)).sum() == pytest.approx(6, abs=0.05)
    assert 10 < process.max_points <= 24


QUANTITIES = {
    "kdpp": lambda kernel, route, **o: cd.KDPP(kernel, 3, route=route).log_prob(
        [0.0, 0.4, 1.0], **o
    ),
    "size": lambda kernel, route, **o: cd.DPP(kernel, 16, route=route).expected_size(**o),
    "intensity": lambda kernel, route, **o: cd.KDPP(kernel, 3, route=route).intensity([0.2], **o)[
        0
    ],
    "dpp": lambda kernel, route, **o: cd.DPP(kernel, 16, route=route).intensity([0.2], **o)[0],
    "given": lambda kernel, route, **o: (
        cd.KDPP(kernel, 3, route=route).condition([0.3]).log_normalizer(**o)
    ),
}


@pytest.mark.parametrize("name", cases([[n] for n in QUANTITIES], lambda n: n == "kdpp"))
def test_derivatives_match_finite_differences_of_the_spectrum(name, float64):
    def value(theta, route, **options):
        quality = cd.quality.Uniform(-0.5, theta[0])
        kernel = cd.Kernel(quality, cd.similarity.Gaussian(theta[1]), theta[2])
        return QUANTITIES[name](disguised(kernel, route), route, **options)

    theta = np.array([1.5, 0.4, 1.0])
    exact = [
        (value(theta + h, "spectrum") - value(theta - h, "spectrum")) / 2e-4
        for h in 1e-4 * np.eye(3)
    ]
    count = 4096 if name == "intensity" else 1024  # That derivative is the noisiest.
    slopes = jax.jit(lambda key: jax.grad(value)(theta, "walk", key=key, num_samples=count))
    assert_mean(over_keys(slopes), exact, 1e-3)


@pytest.mark.exhaustive
def test_the_amplitude_of_an_expected_size_is_differentiable(float64):
    def amplitude(theta, route):
        kernel = disguised(oracles.make_kernel("Uniform", scale=theta[0]), route)
        return cd.DPP.with_expected_size(kernel, theta[1], 16, route=route).kernel.log_amplitude

    theta = np.array([0.3, 3.0])
    walk, exact = (jax.grad(amplitude)(theta, route) for route in ("walk", "spectrum"))
    np.testing.assert_allclose(walk, exact, rtol=0.05)
