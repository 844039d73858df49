"""Data sets, log densities and likelihoods, as people who want k diverse points bring them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import contdpp_jax as cd
from tests import models, oracles
from tests.tables import cases

Q, S, KEY = cd.quality, cd.similarity, jax.random.key(0)
pytestmark = pytest.mark.optimised


def test_a_hundred_of_a_hundred_thousand_embeddings():
    """They lie in 200 clusters, of which a random choice would meet 79, give or take 3."""
    rng = np.random.default_rng(0)
    labels = np.arange(100_000) % 200
    x = rng.standard_normal((100_000, 128), np.float32) / 100
    x += rng.standard_normal((200, 128), np.float32)[labels]
    assert len(set(labels[cd.finite.select(x, 100, S.Gaussian(8.0))])) == 100
    assert len(set(labels[cd.finite.sample(KEY, x, 100, S.Gaussian(8.0))])) > 95


def test_sample_dual_warns_of_a_data_set_in_rows():
    x = np.random.default_rng(0).normal(size=(1000, 16))
    with pytest.warns(UserWarning, match=r"as 16 items.*cd\.finite\.sample"):
        assert cd.finite.sample_dual(KEY, x, k=5).max() < 16


def peak(x):
    return -jnp.sum((x - 0.5) ** 2) / (2 * 0.01**2)


def acquisition(x):
    """An upper confidence bound with two equal peaks, sharpened by a low temperature."""
    bumps = jnp.exp(-jnp.stack([jnp.sum((x - c) ** 2) for c in (0.25, 0.75)]) / (2 * 0.1**2))
    return 400 * (bumps.sum() - 1)


# The dimension, the log density, the words that give its cause, and its variance about a peak.
DENSITIES = {
    "peaked": (4, peak, "too peaked", 0.01**2),
    "a constant": (2, lambda x: peak(x) / 25 - 137, "log_bound is far above", 0.05**2),
    "acquisition": (6, acquisition, "too peaked", 0.005**2),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_weight_that_cannot_be_drawn_from_gets_its_own_cause(name):
    dim, log_density, words, _ = DENSITIES[name]
    kernel = cd.Kernel(Q.Weighted(Q.Uniform(np.zeros(dim), 1.0), log_density), S.Matern(0.001))
    with pytest.raises(ValueError, match=rf"{words}.*Points\.from_log_density") as caught:
        cd.KDPP(kernel, 3).sample(KEY)
    assert "similarity" not in str(caught.value)


@pytest.mark.parametrize("name", cases([(name,) for name in DENSITIES], "peaked".__eq__))
def test_from_log_density_serves_in_its_place(name):
    dim, log_density, _, variance = DENSITIES[name]
    with warnings.catch_warnings(action="error", category=cd.ConvergenceWarning):
        quality = Q.Points.from_log_density(KEY, log_density, Q.Uniform(np.zeros(dim), 1.0))
    x = np.asarray(cd.KDPP(cd.Kernel(quality, S.Matern(0.001)), 3).sample(KEY, 1000), float)
    errors = x - np.round(4 * x.mean(-1, keepdims=True)) / 4
    # The acquisition's peaks are only nearly Gaussian.
    assert (errors**2).mean() == oracles.approx(variance, rel=0.06)
    assert (x > 0.5).mean() == oracles.approx(0.5, abs=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["peaked", "a constant"])
def test_gibbs_needs_no_bound_and_finds_a_peak(name):
    dim, log_density, _, variance = DENSITIES[name]
    kernel = cd.Kernel(Q.Weighted(Q.Uniform(np.zeros(dim), 1.0), log_density), S.Matern(1e-4))
    state = cd.run_chains(KEY, cd.Gibbs(kernel, 3), num_chains=1000, num_draws=1, burn_in=5).state
    squares = ((np.asarray(state.position, float) - 0.5) ** 2).sum((1, 2)) / variance
    oracles.assert_law(squares, 3 * dim, 6 * dim)


def banana(i, x):
    return -(x[..., 0] ** 2 / 4 + (x[..., 1] - x[..., 0] ** 2 / 2) ** 2 / 0.25) / 2


def banana_rule():
    """Nodes that follow the curve, with their weights times the tilt."""
    along, across = models.rule(-7.7, 7.7, 16), models.rule(-2.2, 2.2, 2)
    x = np.stack(np.broadcast_arrays(along[0], along[0] ** 2 / 2 + across[0].T), -1).reshape(-1, 2)
    return x, np.outer(along[1], across[1]).ravel() * np.exp(banana(0, x)) * (x[:, 1] < 30)


def run_by_default(sampler, **options):
    with warnings.catch_warnings(action="error", category=cd.ConvergenceWarning):
        return np.asarray(cd.run_chains(KEY, sampler, **options).points, float)


def test_gibbs_mixes_on_a_curved_tilt_by_default():
    def height(x):
        return np.minimum(x[..., 1], 10)

    twin = models.Model(
        lambda: Q.Uniform([-8, -3], [8, 30]), S.Matern, models.radial(1.5), banana_rule, 0.5
    )
    x = run_by_default(cd.Gibbs(twin.kernel(), 10, tilt=banana), num_chains=64, burn_in=10)
    oracles.assert_law(height(x).sum(-1), *twin.moments(10, height))
    independent = banana_rule()[1] @ height(banana_rule()[0]) / banana_rule()[1].sum()
    assert abs(oracles.z_scores(height(x).sum(-1), 10 * independent, 1)[0]) > oracles.LIMIT


@pytest.mark.exhaustive
def test_a_method_that_does_not_mix_names_those_that_do():
    kernel = cd.Kernel(Q.Uniform([-8, -3], [8, 30]), S.Matern(0.5))
    with pytest.warns(cd.ConvergenceWarning, match="method='slice'.*method='resample'"):
        cd.run_chains(KEY, cd.Gibbs(kernel, 10, "inverse_cdf", banana))


@pytest.mark.parametrize(
    ("name", "policy"),
    cases([("Uniform", "cpu"), ("Gaussian", "accelerator")], lambda name, _: name == "Uniform"),
    indirect=["policy"],
)
def test_gibbs_mixes_on_a_narrow_tilt_in_ten_dimensions_by_default(name, policy):
    """At this scale the points barely repel, so each is Gaussian."""
    quality = getattr(Q, name)(np.zeros(10), 1.0)
    sampler = cd.Gibbs(
        cd.Kernel(quality, S.Matern(0.01)), 5, tilt=lambda i, x: -jnp.sum((x - 0.5) ** 2) / 0.005
    )
    precision = 400 + 2 * (name == "Gaussian")
    x = run_by_default(sampler, num_chains=64)
    oracles.assert_law(((x - 200 / precision) ** 2).sum((2, 3)) * precision, 50, 100)


def test_a_column_of_vectors_is_read_as_rows_and_a_column_name_is_refused():
    rows = np.random.default_rng(0).normal(size=(20, 3))
    column = pandas.Series(list(rows))
    np.testing.assert_allclose(cd.quality.Points(column).points, rows, rtol=1e-6)
    with pytest.raises(ValueError, match="not the name of their column"):
        cd.quality.Points(rows, "score")


@pytest.mark.parametrize(
    "call, policy",
    cases(
        [(call, policy) for call in ("eager", "traced") for policy in ("cpu", "accelerator")],
        lambda *row: row == ("eager", "cpu"),
    ),
    indirect=["policy"],
)
def test_a_rare_close_pair_does_not_fail_a_whole_batch(call, policy):
    """About one walk in 3,000 holds both twins for long enough to be lost in float32's rounding."""
    x = np.array([-2, -1.2, -0.6, 0, 3e-4, 0.6, 1.2, 2])[:, None]
    weights = np.where(np.abs(x[:, 0]) < 0.1, 1e4, 1.0)

    def draw(scale):
        return cd.KDPP(cd.Kernel(Q.Points(x, weights), S.Matern(scale)), 4).sample(KEY, 16_384)

    points = draw(1.0) if call == "eager" else jax.jit(draw)(1.0)
    distances = np.sqrt(3) * np.abs(x - x.T)
    features = np.linalg.cholesky((1 + distances) * np.exp(-distances))
    exact = oracles.moments(features, weights, oracles.bump(x), 4)
    oracles.assert_repulsive_law(points, None, *exact)
