"""The computed normalisers, against Gauss-Legendre quadrature, enumeration and closed forms."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from scipy import stats

import contdpp_jax as cd
from contdpp_jax.normalizers import axes
from tests import models, oracles
from tests.models import MODELS, Model
from tests.tables import cases

Q, S = cd.quality, cd.similarity
BLOBS = np.array([[0.2, 0.2], [0.8, 0.3], [0.5, 0.8]], np.float32)


def gaussian(x, y, s):
    return np.exp(-((models.distances(x, y) / s) ** 2) / 2)


class Blobs:
    def sample(self, key, shape):
        which, offsets = jax.random.split(key)
        centres = jnp.asarray(BLOBS, float)[jax.random.randint(which, shape, 0, 3)]
        return centres + 0.08 * jax.random.normal(offsets, (*shape, 2))

    def log_prob(self, x):
        each = jax.scipy.stats.norm.logpdf(x[None], BLOBS.astype(x.dtype), 0.08).sum(1)
        return jax.nn.logsumexp(each) - float(np.log(3))


def on_sphere():
    (heights, weights), angles = models.rule(-1.0, 1.0, 3), np.arange(48) * np.pi / 24
    z, angle = (a.ravel() for a in np.meshgrid(heights, angles))
    x = np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], 1)
    return x, np.tile(weights, 48) * np.pi / 24


MORE = {
    "blobs": Model(
        lambda: Q.Density(Blobs()),
        S.Gaussian,
        gaussian,
        lambda: models.weighted(
            lambda x: stats.norm.pdf(x[:, None], BLOBS, 0.08).prod(2).mean(1), [-0.2, -0.2], 1.2, 6
        ),
        0.08,
    ),
    "bump": Model(
        lambda: Q.Weighted(Q.Uniform(0.0, 1.0), lambda x: 9 * jnp.exp(-((x[0] - 0.3) ** 2) / 1e-3)),
        S.Matern,
        models.radial(1.5),
        lambda: models.weighted(
            lambda x: np.exp(9 * np.exp(-((x[:, 0] - 0.3) ** 2) / 1e-3)), 0.0, 1.0, 150
        ),
        0.02,
    ),
    "cube": Model(
        lambda: Q.Uniform([0, 0, 0], 1),
        S.Matern,
        models.radial(1.5),
        lambda: models.rule([0] * 3, 1, 2),
        0.5,
    ),
    "sphere": Model(lambda: Q.Sphere(3), S.Gaussian, gaussian, on_sphere, 0.5),
}
ALL = MODELS | MORE
# Thirty points need finer quadrature than the other tests of these two do.
ALL["Weighted"] = ALL["Weighted"]._replace(
    measure=lambda: models.weighted(
        lambda x: models.bell(x) * np.exp(1.5 * np.sin(2 * x[:, 0])), -5.5, 5.5, 200
    )
)
ALL["Density"] = ALL["Density"]._replace(
    measure=lambda: models.weighted(lambda x: stats.beta.pdf(x[:, 0], 2, 5), 0.0, 1.0, 150)
)


def process_of(kernel, k, **options):
    return cd.DPP(kernel, 40, **options) if k is None else cd.KDPP(kernel, k, **options)


@functools.cache
def eigenvalues(name, scale):
    return np.linalg.eigvalsh(ALL[name].operator(scale)[1])


def truth(name, scale, k, log_amplitude=0.0):
    return oracles.log_normalizer(eigenvalues(name, scale) * np.exp(log_amplitude), k)


@pytest.mark.parametrize(
    ("name", "k"),
    cases(
        [(name, k) for name in ALL for k in (None, 4 if name == "Polynomial" else 8)],
        lambda *row: row in {("Image", None), ("Weighted", 8), ("blobs", None)},
    ),
)
def test_the_value_its_error_and_its_gradient_match_quadrature(name, k, dtype):
    model = ALL[name]
    log_amplitude = float(np.log(15 / model.measure()[1].sum()))

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def found(logs):
        process = process_of(model.kernel(model.scale * jnp.exp(logs[0]), logs[1]), k)
        return process.log_normalizer(), process.log_normalizer_error()

    (value, error), slopes = found(jnp.array([0.0, log_amplitude]))
    exact = functools.partial(truth, name, k=k, log_amplitude=log_amplitude)
    expected = [
        (exact(model.scale * np.exp(0.01)) - exact(model.scale * np.exp(-0.01))) / 0.02,
        (exact(model.scale, log_amplitude=log_amplitude + 1e-3) - exact(model.scale)) / 1e-3,
    ]
    quadrature = 0.005  # The oracle's own error.
    assert abs(value - exact(model.scale)) < min(0.05, 3 * error + quadrature)
    np.testing.assert_allclose(slopes, expected, rtol=0.02)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", ["RationalQuadratic", "Warped", "Weighted", "Density", "bump", "blobs"]
)
def test_the_reported_error_is_honest_until_the_call_fails(name):
    """The largest scales need more digits than float32 has, so they must fail or say so."""
    model, passed = ALL[name], []

    @functools.partial(jax.jit, static_argnums=1)
    def found(scale, k):
        process = cd.KDPP(model.kernel(scale), k)
        return process.log_normalizer(), process.log_normalizer_error()

    for k, factor in itertools.product((6, 30), (0.4, 0.7, 1.0, 1.5, 2.5, 4.0, 10.0)):
        value, error = found(model.scale * factor, k)
        passed.append(np.isfinite(value))
        assert not abs(value - truth(name, model.scale * factor, k)) > 3 * error + 0.005
        assert not np.isinf(value)
    assert sum(passed) >= 4


@pytest.mark.parametrize(
    ("name", "k"),
    cases(
        itertools.product(["Image", "Weighted", "Function", "subclass"], [None, 6]),
        lambda *row: row == ("Weighted", 6),
    ),
)
def test_a_conditioned_intensity_and_its_gradient_match_quadrature(name, k):
    model = MODELS[name]
    nodes, masses = model.measure()
    given, some = nodes[[len(nodes) // 2]], np.argsort(masses)[len(nodes) // 2 :: len(nodes) // 10]
    f = np.isin(np.arange(len(nodes)), some) * 1.0

    def exact(scale):
        features = model.features(scale=scale, given=given, log_amplitude=1.5)[1]
        return oracles.moments(features, np.ones(len(nodes)), f, k and k - 1)[0]

    def found(scale):
        kernel = model.kernel(scale, 1.5)
        volumes = masses[some].astype(np.float32) / jnp.exp(
            2 * kernel.quality.log_value(nodes[some])
        )
        return process_of(kernel, k).condition(given).intensity(nodes[some]) @ volumes

    value, slope = jax.jit(jax.value_and_grad(found))(model.scale)
    assert value == oracles.approx(exact(model.scale), rel=0.02)
    change = (exact(1.01 * model.scale) - exact(0.99 * model.scale)) / 0.02
    assert slope * model.scale == oracles.approx(change, abs=0.02 * float(value))


def test_strong_repulsion_is_within_its_error_or_names_float64():
    twin = MODELS["RationalQuadratic"]._replace(
        twin=lambda x, y, s: 1 / (1 + (models.distances(x, y) / s) ** 2 / 2),
        measure=lambda: models.rule(0.0, 1.0, 20),
    )
    outcomes = set()
    for scale in (0.1, 0.14, 0.16, 0.19, 0.3):
        process = cd.KDPP(cd.Kernel(Q.Uniform(0.0, 1.0), S.RationalQuadratic(scale)), 20)
        try:
            miss = process.log_normalizer() - twin.log_normalizer(20, scale=scale)
            assert abs(miss) < process.log_normalizer_error() + 1e-3
            outcomes.add("right")
        except ValueError as error:
            assert "float64" in str(error)
            outcomes.add("refused")
    assert outcomes == {"right", "refused"}


def test_a_spike_in_an_image_is_resolved(dtype):
    values = np.ones(1000)
    values[500] = 1e9
    process = cd.DPP(cd.Kernel(Q.Image(values, 0, 1), S.Matern(0.1)), 16)
    assert process.log_normalizer() == pytest.approx(17.895, abs=0.05)
    assert process.expected_size() == pytest.approx(2.748, abs=0.05)


def test_a_score_does_not_depend_on_max_points():
    def score(amplitude, max_points):
        kernel = cd.Kernel(Q.Image(amplitude * jnp.ones((2, 2)), 0, 1), S.Gaussian(0.1))
        return cd.DPP(kernel, max_points).log_prob([[0.1, 0.1], [0.6, 0.7]])

    for max_points in (8, 48):
        assert jax.jit(score, static_argnums=1)(10.0, max_points) == pytest.approx(-4.27, abs=0.01)


def test_a_gaussian_score_does_not_depend_on_max_points():
    def total(amplitude, max_points=None):
        return cd.DPP(
            oracles.make_kernel(dim=2, scale=0.2, log_amplitude=amplitude), max_points
        ).log_normalizer()

    assert jax.jit(lambda amplitude: total(amplitude, 2))(4.0) == oracles.approx(
        total(4.0), abs=0.01
    )


@pytest.mark.parametrize("k", cases([[20], [None]], lambda k: k is None))
def test_a_narrow_product_matches_its_power_sums(k):
    """On the unit square each axis has tr L² = √π s - s², and tr L³ is about 2π s² / √3."""

    @jax.jit
    @jax.value_and_grad
    def found(log_scale):
        kernel = cd.Kernel(Q.Uniform([0, 0], 1), S.Gaussian(jnp.exp(log_scale)), np.log(20))
        return process_of(kernel, k).log_normalizer()

    def exact(s):
        powers = [20, 400 * (np.pi**0.5 * s - s * s) ** 2, 8000 * (2 * np.pi * s * s / 3**0.5) ** 2]
        e = [1.0]
        for n in range(1, 21):
            e.append(sum((-1) ** j * e[n - 1 - j] * powers[j] for j in range(min(n, 3))) / n)
        return powers @ np.array([1, -1 / 2, 1 / 3]) if k is None else np.log(e[20])

    for scale in (0.015, 0.01, 0.003, 1e-4):
        value, slope = found(np.float32(np.log(scale)))
        assert value == oracles.approx(exact(scale), abs=0.005)
        change = (exact(1.01 * scale) - exact(0.99 * scale)) / 0.02
        assert slope == oracles.approx(change, rel=0.04, abs=1e-3)


@pytest.mark.parametrize("k", [3, None])
def test_rows_match_enumeration_however_uneven_their_weights(k, dtype):
    x = np.random.default_rng(0).normal(size=(7, 2))
    weights = np.exp([40.0, 25.0, 0.0, -1.0, 0.5, -20.0, 1.0])
    matrix = gaussian(x, x, 1.0)
    sets = oracles.subsets(7, k)
    odds = np.array([weights[list(s)].prod() * np.linalg.det(matrix[np.ix_(s, s)]) for s in sets])
    chances = [
        sum(o for o, s in zip(odds, sets, strict=True) if i in s) / odds.sum() for i in range(7)
    ]
    process = process_of(cd.Kernel(Q.Points(x, weights), S.Gaussian(1.0)), k)
    assert process.log_normalizer() == oracles.approx(np.log(odds.sum()), abs=1e-3)
    np.testing.assert_allclose(process.intensity(x), chances, rtol=1e-3)


@pytest.mark.parametrize("dim", cases([[1], [4]], lambda dim: dim == 1))
def test_a_score_needs_no_log_bound_and_a_draw_does(dim):
    def process(excess):
        quality = Q.Weighted(Q.Uniform(np.zeros(dim), 1.0), lambda x: excess - 3 * x[0])
        return cd.KDPP(cd.Kernel(quality, S.Matern(0.3)), 3)

    x = np.random.default_rng(0).uniform(size=(3, dim))
    for excess in (120.0, -120.0):
        assert process(excess).log_prob(x) == oracles.approx(process(0.0).log_prob(x), abs=1e-3)
    with pytest.raises(ValueError, match="above its log_bound"):
        process(120.0).sample(jax.random.key(0))


def test_a_resolution_is_checked_and_used():
    model, x = MODELS["Matern"], np.random.default_rng(0).uniform(size=(5, 2))
    calls = (
        lambda r: cd.log_likelihood(model.kernel(), x, "kdpp", resolution=r),
        lambda r: cd.KDPP(model.kernel(), 5, resolution=r).log_prob(x),
    )
    for call, wrong in itertools.product(calls, (-5, "abc", 10**6)):
        with pytest.raises(ValueError, match="resolution"):
            call(wrong)
    coarse, fine = ([call(r) for call in calls] for r in (16, 128))
    np.testing.assert_allclose([coarse[0], fine[0]], [coarse[1], fine[1]], atol=1e-4)
    assert abs(coarse[0] - fine[0]) > 1e-3
    with pytest.raises(ValueError, match="no effect"):
        cd.KDPP(cd.Kernel(Q.Uniform(np.zeros(4), 1), S.Matern(0.3)), 5, resolution=128)


def test_a_key_does_not_change_the_method():
    process = cd.KDPP(MODELS["Matern"].kernel(), 5)
    assert process.log_normalizer(key=jax.random.key(3)) == process.log_normalizer()


def test_the_route_of_a_traced_kernel_tells_what_draws():
    routes = []

    @jax.jit
    def build(scale):
        for similarity in (S.Gaussian, S.Matern):
            routes.append(cd.KDPP(cd.Kernel(Q.Uniform(0.0, 1.0), similarity(scale)), 3).route)

    build(0.3)
    assert routes == ["auto", "walk"]


@pytest.mark.exhaustive
@pytest.mark.lenient
def test_a_density_is_differentiated_through_its_distribution():
    def total(a):
        return cd.KDPP(
            cd.Kernel(Q.Density(distributions.Beta(a, 5.0)), S.Matern(0.15)), 6
        ).log_normalizer()

    def exact(a):
        measure = lambda: models.weighted(lambda x: stats.beta.pdf(x[:, 0], a, 5), 0.0, 1.0, 20)  # noqa: E731
        return MODELS["Density"]._replace(measure=measure).log_normalizer(6)

    assert jax.grad(total)(2.0) == oracles.approx((exact(2.01) - exact(1.99)) / 0.02, rel=0.02)


def test_a_products_normaliser_holds_no_tables_for_drawing():
    """They are several million numbers, and take a second to fill."""
    built = jax.eval_shape(lambda k: axes.for_gaussian_sets(k, 168), oracles.make_kernel(dim=2))
    assert sum(leaf.size for leaf in jax.tree.leaves(built)) < 50_000
