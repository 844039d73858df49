"""Gradients of expectations, by both estimators, against exact values."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized

import contdpp_jax as cd
from tests import oracles
from tests.oracles import REFERENCE, decompose, make_kernel
from tests.tables import PRECISIONS, pairwise

KEY = jax.random.key(0)


def total(x):
    return (1 / (1 + x**2)).sum((-1, -2))


def estimates(build, theta, estimator, draws, groups=30, f=total):
    """Independent estimates of d E f / d theta."""

    def mean(theta, key):
        if estimator == "score":
            return cd.expectation(key, f, build(theta), draws)
        return f(build(theta).sample(key, (draws,))).mean()

    gradient = jax.jit(jax.grad(mean))
    return np.array([gradient(theta, key) for key in jax.random.split(KEY, groups)])


def assert_unbiased(values, exact, resolving=0.5):
    error = values.std(0, ddof=1) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - exact) < oracles.LIMIT * error + 1e-4), (
        values.mean(0),
        exact,
        error,
    )
    assert oracles.LIMIT * np.max(error) < resolving * np.abs(exact).max()


SETTINGS = {
    "Gaussian-Gaussian-1": (24, 60),
    "Uniform-Gaussian-1": (28, 40),
    "Gaussian-Gaussian-2": (210, 2),
}


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, estimator, dtype",
    pairwise(
        SETTINGS,
        ["pathwise", "score"],
        PRECISIONS,
        usual=[("Gaussian-Gaussian-1", "pathwise", "float32")],
    ),
    indirect=["dtype"],
)
def test_exact_derivative_in_the_similarity_scale(name, estimator, dtype):
    row, (rank, draws) = REFERENCE[name], SETTINGS[name]
    quality = oracles.reference_kernel(name).quality

    def build(scale):
        return cd.KDPP(
            cd.spectral(cd.Kernel(quality, cd.similarity.Gaussian(scale)), rank),
            row["kdpp"]["k"],
        )

    values = estimates(
        build, row["similarity"][1], estimator, draws if estimator == "pathwise" else 300
    )
    assert_unbiased(values, row["kdpp"]["d_mean_S_d_similarity_scale"], 0.2)


def moving_kernel(quality, dim, theta):
    first = jnp.full(dim, theta[0])
    if quality == "cov":  # Tied axes, with theta[1] - 1 off the diagonal.
        cov = jnp.eye(2) + (theta[1] - 1) * (1 - jnp.eye(2))
        return cd.Kernel(cd.quality.Gaussian.from_cov(first, cov), cd.similarity.Gaussian(theta[2]))
    return cd.Kernel(
        getattr(cd.quality, quality)(first, theta[1]), cd.similarity.Gaussian(theta[2])
    )


def by_quadrature(build, theta, f=oracles.bump, h=2e-3):
    def mean(theta):
        process = build(theta)
        x, w = oracles.grid(process.spectrum.kernel)
        return oracles.moments(
            oracles.own_features(process.spectrum, x), w, f(x), getattr(process, "k", None)
        )[0]

    return np.array([(mean(theta + s) - mean(theta - s)) / (2 * h) for s in h * np.eye(len(theta))])


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    "quality, name, dim, estimator",
    [
        *pairwise(
            ["Gaussian", "Uniform"],
            ["spectral", "nystrom", "rff"],
            [1, 2, 3],
            ["pathwise"],
            special=[
                ("Gaussian", "spectral", 3, "pathwise"),
                ("Uniform", "spectral", 2, "pathwise"),
            ],
        ),
        ("cov", "spectral", 2, "pathwise"),
        ("Gaussian", "spectral", 2, "score"),
        ("Gaussian", "nystrom", 1, "score"),
    ],
)
def test_location_quality_scale_and_similarity_scale(quality, name, dim, estimator):
    def build(theta):
        kernel = moving_kernel(quality, dim, theta)
        if name == "nystrom":
            landmarks = np.array(
                [[-1, 0, 1, -0.6, 0.5], [0, 1, -0.5, -1, 0.2], [1, -1, 0, 0.4, -0.7]]
            )
            return cd.KDPP(cd.nystrom(KEY, kernel, 5, landmarks[:dim].T / 2), 3)
        any_error = 1.0 if name == "spectral" else None  # These ranks are coarse on purpose.
        return cd.KDPP(decompose(name, kernel, 10 if dim == 3 else 6), 3, any_error)

    theta = np.array([-0.5, 1.0, 0.6])
    values = estimates(build, theta, estimator, 100 if estimator == "pathwise" else 1000)
    assert_unbiased(values, by_quadrature(build, theta), 0.15)


@pytest.mark.optimised
def test_score_of_a_dpp_with_a_jump_and_a_parameter_in_f():
    def build(theta):
        return cd.DPP(cd.spectral(make_kernel(scale=theta[0], log_amplitude=theta[1]), 12))

    def count(theta, key):
        return cd.expectation(
            key,
            lambda s: theta[2] * jnp.sum(s.mask & (s.points[:, 0] > 0.25), dtype=float),
            build(theta),
            500,
        )

    gradient, theta = jax.jit(jax.grad(count)), np.array([0.5, 2.0, 3.0])
    values = np.array([gradient(theta, key) for key in jax.random.split(KEY, 30)])
    exact = 3 * by_quadrature(build, theta[:2], lambda x: 1.0 * (x[:, 0] > 0.25))
    assert_unbiased(values, np.append(exact, build(theta).expected_size() / 2), 0.15)


def dpp_draw(kernel):
    return cd.DPP(cd.spectral(kernel, 12)).sample(KEY).points


def chain_draw(kernel):
    return cd.run_chains(KEY, cd.Gibbs(kernel, 3), num_draws=1).points


def kdpp_draw(kernel):
    return cd.KDPP(cd.spectral(kernel, 12), 3).sample(KEY)


class TestNoSilentBias(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.named_parameters(
        ("dpp", dpp_draw, "Gaussian"),
        ("chain", chain_draw, "Gaussian"),
        ("kdpp", kdpp_draw, "Cauchy"),
    )
    def test_a_draw_with_no_gradient_says_so(self, draw, similarity):
        def loss(scale, hold=lambda x: x):
            return scale * draw(hold(make_kernel(similarity=similarity, scale=scale))).sum()

        with pytest.raises(ValueError, match=r"cd\.expectation.*stop_gradient"):
            jax.eval_shape(jax.grad(self.variant(loss)), 0.5)
        stopped = self.variant(lambda scale: loss(scale, jax.lax.stop_gradient))
        chex.assert_shape(jax.eval_shape(jax.grad(stopped), 0.5), ())


def test_the_score_refuses_a_moving_box():
    def loss(high):
        kernel = cd.Kernel(cd.quality.Uniform(0.0, high), cd.similarity.Gaussian(0.5))
        return cd.expectation(KEY, total, cd.KDPP(cd.spectral(kernel, 6), 3), 10)

    with pytest.raises(ValueError, match="edges of a Uniform box"):
        jax.eval_shape(jax.grad(loss), 1.0)


@pytest.mark.exhaustive
def test_the_gradient_rule_is_absent_until_differentiated():
    text = jax.jit(kdpp_draw).lower(make_kernel()).as_text()
    assert (
        "syevd" not in text
        and "syevd" in jax.jit(jax.jacfwd(kdpp_draw)).lower(make_kernel()).as_text()
    )


def mean_total(scale, key, rank, draws):
    process = cd.KDPP(cd.spectral(make_kernel(scale=scale), rank), 5)
    return total(process.sample(key, (draws,))).mean()


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_eager_grad_with_an_open_rank(float64):
    exact = REFERENCE["Gaussian-Gaussian-1"]["kdpp"]["d_mean_S_d_similarity_scale"]
    values = [jax.grad(mean_total)(0.5, key, None, 600) for key in jax.random.split(KEY, 20)]
    assert_unbiased(np.array(values), exact, 0.1)


@pytest.mark.exhaustive
def test_vmap_gives_each_key_and_scale_its_own_gradient(float64):
    """``test_exact_derivative_in_the_similarity_scale`` shows that these are unbiased."""

    def gradient(scale, key):
        return jax.grad(mean_total)(scale, key, 24, 8)

    scales, keys = jnp.array([0.5, 0.5, 0.6]), jax.random.split(KEY, 3)
    alone = jnp.stack(list(map(jax.jit(chex.assert_max_traces(gradient, 1)), scales, keys)))
    chex.assert_trees_all_close(jax.vmap(gradient)(scales, keys), alone, rtol=1e-6)
    assert len(np.unique(alone)) == 3
