"""The computed normaliser of a radial similarity, and its spectrum on a line."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import diagnostics, infer
from scipy import special

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from tests import models, oracles
from tests.tables import cases

KEY = jax.random.key(0)


def on_cube(dim, scale, nu=1.5):
    return cd.Kernel(cd.quality.Uniform(np.zeros(dim), 1.0), cd.similarity.Matern(scale, nu))


def exponential_eigenvalues(scale, count=200_000):
    """Of exp(-|x - y| / scale) on [0, 1], whose frequencies solve ω + 2 atan(ω scale) = nπ."""
    turns = np.pi * np.arange(1, count + 1)
    omega = turns - np.pi
    for _ in range(100):
        omega -= (omega + 2 * np.arctan(omega * scale) - turns) / (
            1 + 2 * scale / (1 + (omega * scale) ** 2)
        )
    return 2 * scale / (1 + (omega * scale) ** 2)


def log_e_with_rest(values, rest, k):
    """log e_k, with a mass ``rest`` of eigenvalues that are too small to repel."""
    e = np.eye(k + 1)[0]
    for value in values:
        e[1:] += value * e[:-1]
    j = np.arange(k + 1)
    return np.log(e[::-1] @ (rest**j / special.factorial(j)))


def test_the_normaliser_on_a_line_matches_a_closed_form(dtype):
    found = jax.jit(lambda s: cd.KDPP(on_cube(1, s, 0.5), 20).log_normalizer())
    for scale in (0.003, 0.01, 0.1, 1.0, 3.0):
        values = exponential_eigenvalues(scale, 20_000)
        assert found(scale) == oracles.approx(
            log_e_with_rest(values, 1 - values.sum(), 20), abs=0.01
        )


def test_the_reported_error_holds_where_the_nodes_barely_resolve_the_scale(dtype):
    def value_and_error(scale):
        process = cd.KDPP(on_cube(1, scale, 0.5), 20)
        return process.log_normalizer(), process.log_normalizer_error()

    for run in (value_and_error, jax.jit(value_and_error)):
        for scale in (0.00228, 0.0005, 0.002, 0.003):
            values = exponential_eigenvalues(scale, 20_000)
            value, error = run(scale)
            assert abs(value - log_e_with_rest(values, 1 - values.sum(), 20)) < min(error, 0.01)


@pytest.mark.parametrize(
    ("name", "k"),
    cases(
        [("Matern", 20), ("Matern", None), ("Matern-any", 8), ("RationalQuadratic", 5)],
        lambda *row: row == ("Matern", 20),
    ),
)
def test_the_normaliser_is_smooth_and_agrees_with_its_gradient(name, k, dtype):
    model = models.MODELS[name]
    if name == "Matern":
        model = model._replace(measure=lambda: models.rule([0, 0], 1, 6))

    def process(scale):
        kernel = model.kernel(scale, 3.0)
        return cd.DPP(kernel, 40) if k is None else cd.KDPP(kernel, k)

    both = jax.jit(jax.value_and_grad(lambda s: process(s).log_normalizer()))
    scales = model.scale * (1 + 5e-4 * np.arange(5))
    values, slopes = np.transpose([both(scale) for scale in scales.astype(dtype)])
    assert values[0] == oracles.approx(model.log_normalizer(k, log_amplitude=3.0), abs=0.01)
    rounding = 3e-4 if dtype == "float32" else 1e-8  # In a difference of two values.
    np.testing.assert_allclose(np.diff(values), slopes[1:] * np.diff(scales), 0.01, rounding)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("scale", [0.01, 0.05, 1.0])
def test_the_normaliser_of_a_square_matches_a_long_estimate(scale):
    process = cd.KDPP(on_cube(2, scale, 0.5), 20)
    estimate, error = (
        f(num_samples=2**18) for f in (process.log_normalizer, process.log_normalizer_error)
    )
    assert 0 < error < 0.005 and process.log_normalizer_error() < 0.03
    assert (
        abs(process.log_normalizer() - estimate)
        < oracles.LIMIT * error + process.log_normalizer_error()
    )


@pytest.mark.exhaustive
def test_a_lane_that_fails_is_nan_and_spoils_no_other():
    def log_normalizer(scales, **options):
        return cd.KDPP(on_cube(2, scales), 20).log_normalizer(**options)

    scales = np.array([[0.2, 0.2], [0.02, 30.0], [100.0, 100.0]], np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_normalizer)))(scales)
    assert values[0] == oracles.approx(log_normalizer(scales[0]), abs=1e-3)
    assert values[1] == oracles.approx(log_normalizer(scales[1], num_samples=2**15), abs=0.05)
    assert np.isfinite(slopes[:2]).all() and np.isnan(values[2]) and np.isnan(slopes[2]).all()


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.lenient
@pytest.mark.parametrize("name", ["cube", "Polygon", "Image", "given"])
def test_the_posterior_of_a_scale_matches_quadrature(name):
    k, twin, given = 5, models.MODELS.get(name, models.MODELS["Matern"]), None
    if name == "cube":
        twin = twin._replace(
            quality=lambda: on_cube(3, 1.0).quality,
            measure=lambda: models.rule([0] * 3, 1, 1),
            scale=0.4,
        )
    if name == "given":
        given = np.array([[0.3, 0.4], [0.7, 0.6]])
    low, high = twin.scale / 2, 2 * twin.scale

    def process(scale):
        kernel = twin.kernel(scale)
        return cd.KDPP(kernel, k) if given is None else cd.KDPP(kernel, k + 2).condition(given)

    sets = np.asarray(process(twin.scale).sample(KEY, 120 if name == "cube" else 30), float)

    def model():
        scale = numpyro.sample("scale", numpyro.distributions.Uniform(low, high))
        numpyro.sample("sets", KDPPDistribution(process(scale)), obs=sets)

    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=60, num_samples=300, progress_bar=False)
    mcmc.run(KEY)
    draws = np.asarray(mcmc.get_samples()["scale"], float)

    grid = np.linspace(low, high, 25)[1:] - (high - low) / 48
    logs = [
        np.linalg.slogdet(twin.matrix(sets, sets, s, given))[1].sum()
        - len(sets) * twin.log_normalizer(k, scale=s, given=given)
        for s in grid
    ]
    chances = special.softmax(logs)
    mean = chances @ grid
    variance = chances @ (grid - mean) ** 2
    for errors in (draws - mean, (draws - mean) ** 2 - variance):
        size = diagnostics.effective_sample_size(errors[None])
        assert abs(errors.mean()) < oracles.LIMIT * errors.std() / size**0.5
    assert variance < (high - low) ** 2 / 24 and not mcmc.get_extra_fields()["diverging"].any()


def test_the_spectrum_of_an_exponential_on_a_line_matches_a_closed_form(dtype):
    spectrum = cd.spectral(on_cube(1, 0.2, 0.5), 32)
    np.testing.assert_allclose(
        jnp.exp(spectrum.log_eigenvalues), exponential_eigenvalues(0.2, 32), rtol=1e-3
    )
    assert type(spectrum.kernel.similarity) is cd.similarity.Matern


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["Matern-any", "RationalQuadratic"])
def test_the_law_on_the_spectrum_of_a_line(name, dtype):
    model = models.MODELS[name]
    process = cd.KDPP(cd.spectral(model.kernel()), 4, tolerance=0.01)
    draws = process.sample(KEY, 20000)
    oracles.assert_repulsive_law(draws, None, *model.moments(4))
    scores = model.score(draws, np.ones(draws.shape[:2], bool))
    other = cd.KDPP(cd.spectral(model.kernel(1.1 * model.scale)), 4).sample(KEY, 20000)
    wrong = model.score(other, np.ones(other.shape[:2], bool))
    errors = [
        abs(s.mean() - model.mean_score(4)) / s.std() * len(s) ** 0.5 for s in (scores, wrong)
    ]
    assert errors[0] < oracles.LIMIT < errors[1]
    traced = jax.jit(lambda s: cd.KDPP(cd.spectral(model.kernel(s), 128), 4).log_normalizer())
    assert traced(model.scale) == oracles.approx(model.log_normalizer(4), abs=0.01)
