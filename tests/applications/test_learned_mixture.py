"""``RepulsiveMixture()`` on data whose groups are known."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import contdpp_jax as cd

KEY = jax.random.key(0)
pytestmark = pytest.mark.optimised
TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])
SHORT = {"num_draws": 200, "burn_in": 1000, "thin": 5}

# Each group's centre and size, and the matrix that shapes its unit noise.
GROUPS = {
    "outlier": ([[0], [10], [2000]], [100, 100, 1], np.eye(1)),
    "apart": ([[0], [500]], [100, 100], np.eye(1)),
    "parallel": ([[0, 0], 8 * TURN[1]], [250, 250], np.diag([25, 1]) @ TURN),
    "one": ([[0, 0]], [500], np.eye(2)),
    "dozen": ([[12 * i, 12 * j] for i in range(4) for j in range(3)], [42] * 12, np.eye(2)),
    "unequal": ([[0, 0], [12, 12], [-12, 12]], [480, 15, 5], np.eye(2)),
    "wild outlier": ([[0, 0], [10, 10], [1e9, 1e9]], [250, 249, 1], np.eye(2)),
    "ten columns": (12 * np.eye(4, 10), [125] * 4, np.eye(10)),
}


def groups(name):
    centres, sizes, shape = GROUPS[name]
    truth = np.repeat(range(len(sizes)), sizes)
    noise = np.random.default_rng(0).normal(size=(len(truth), len(shape))) @ shape
    return np.asarray(centres)[truth] + noise, truth


def is_same_partition(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return ((first[:, None] == first) == (second[:, None] == second)).all()


def quietly(model, data, **lengths):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return model.fit(KEY, data, **lengths)


@functools.cache
def apart():
    return quietly(cd.RepulsiveMixture(), groups("apart")[0], **SHORT)


# The chain runs in float64 whatever the precision, which changes only the type of the results.
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name, dtype",
    [*((name, "float32") for name in GROUPS), ("outlier", "float64")],
    indirect=["dtype"],
)
def test_no_arguments_find_the_groups_and_their_widths(name, dtype):
    (data, truth), (_, sizes, shape) = groups(name), GROUPS[name]
    fit = quietly(cd.RepulsiveMixture(), data)
    assert is_same_partition(fit.clustering(data), truth)
    assert is_same_partition(fit.predict(data), truth)
    assert fit.num_clusters_posterior()[len(sizes)] > 0.5
    assert fit.weights.dtype == fit.log_density(data).dtype == dtype
    white, labels = np.linalg.inv(shape), np.asarray(fit.predict(data))
    for group in np.flatnonzero(np.array(sizes) > 40):
        covariance = np.median(np.asarray(fit.covariances)[:, :, labels[truth == group][0]], (0, 1))
        seen = np.atleast_2d(np.cov((data[truth == group] @ white).T))
        np.testing.assert_allclose(np.diag(white.T @ covariance @ white), np.diag(seen), rtol=0.2)


@pytest.mark.parametrize("name", ["outlier", "apart"])
def test_a_short_run_finds_the_groups(name):
    data, truth = groups(name)
    assert is_same_partition(cd.RepulsiveMixture().fit(KEY, data, **SHORT).clustering(data), truth)


@pytest.mark.exhaustive
@pytest.mark.parametrize("unit, shift", [(1e-6, 0), (3600, 1.7e9), (-2, 5)])
def test_units_and_shifts_change_nothing(unit, shift):
    data = groups("apart")[0]
    fit, moved = apart(), quietly(cd.RepulsiveMixture(), unit * data + shift, **SHORT)
    assert is_same_partition(moved.clustering(unit * data + shift), fit.clustering(data))
    gaps = np.asarray(moved.log_density(unit * data + shift)) - np.asarray(fit.log_density(data))
    assert np.abs(gaps + np.log(abs(unit))).mean() < 0.02


@pytest.mark.exhaustive
def test_the_order_of_the_rows_changes_no_draw():
    data = np.random.default_rng(1).permutation(groups("apart")[0])
    fit = quietly(cd.RepulsiveMixture(), pandas.DataFrame(data, columns=["x"]), **SHORT)
    np.testing.assert_array_equal(fit.means, apart().means)


@pytest.mark.exhaustive
def test_the_density_is_that_of_the_public_draws():
    fit, x = apart(), np.array([-1.0, 0.5, 499, 502])
    weights, means = np.asarray(fit.weights, float), np.asarray(fit.means[..., 0], float)
    widths = np.sqrt(np.asarray(fit.covariances[..., 0, 0], float))
    parts = weights * stats.norm.pdf(x[:, None, None, None], means, widths)
    np.testing.assert_allclose(fit.log_density(x), np.log(parts.sum(-1).mean((1, 2))), atol=1e-3)
    traced = jax.jit(cd.MixtureFit.log_density)(fit, jnp.asarray(x))
    np.testing.assert_allclose(traced, fit.log_density(x), atol=1e-3)
    np.testing.assert_allclose(fit.membership(x).sum(1), 1, atol=1e-4)
    assert (fit.counts.sum(-1) == 200).all() and (fit.counts[fit.weights == 0] == 0).all()
    assert sum(fit.num_clusters_posterior().values()) == pytest.approx(1)
    assert "clusters: 2 (" in fit.summary()
    with pytest.raises(ValueError, match="use predict"):
        jax.jit(fit.clustering)(jnp.zeros(3))


@pytest.mark.exhaustive
@pytest.mark.lenient
def test_arviz_and_the_plots_read_a_varying_size():
    import arviz

    fit, data = apart(), groups("apart")[0]
    old = arviz.__version__.startswith("0.")
    found = arviz.from_dict(**fit.to_dict()) if old else arviz.from_dict(fit.to_dict())
    assert found.posterior["num_occupied"].shape == found.posterior["repulsion"].shape == (4, 200)
    heights = [bar.get_height() for bar in cd.plot.num_clusters(fit).patches]
    assert heights[0] == pytest.approx(fit.num_clusters_posterior()[2])
    assert np.trapezoid(*cd.plot.mixture(fit, data).lines[-1].get_data()[::-1]) == pytest.approx(
        1, abs=0.05
    )


def test_chains_that_disagree_are_named():
    with pytest.warns(cd.ConvergenceWarning):
        data = np.random.default_rng(0).normal(size=200)
        cd.RepulsiveMixture().fit(KEY, data, num_draws=20, burn_in=0, thin=1)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "data",
    [
        np.random.default_rng(0).poisson(3, 200),
        np.r_[np.zeros(100), np.random.default_rng(0).normal(20, 1, 100)],
        [0.0, 1.0, 5.0],
    ],
    ids=["counts", "a heap of zeros", "three rows"],
)
def test_ties_and_tiny_data_get_a_finite_density(data):
    fit = cd.RepulsiveMixture().fit(KEY, data, **SHORT)
    assert np.isfinite(fit.log_density(data)).all() and fit.clustering(data).max() < 4


@pytest.mark.exhaustive
def test_a_cap_that_binds_is_named():
    with pytest.warns(UserWarning, match="Raise max_components"):
        fit = cd.RepulsiveMixture(max_components=2).fit(KEY, groups("outlier")[0], **SHORT)
    assert fit.weights.shape[-1] == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "arguments, learned",
    [
        ({"num_components": 3, "variance_scale": "learn"}, (False, False, True)),
        ({"num_components": 3, "repulsion": "learn"}, (False, True, False)),
        ({"repulsion": 0.1, "variance_scale": 0.1}, (True, False, False)),
    ],
)
def test_each_thing_is_learned_alone(arguments, learned):
    data = np.random.default_rng(0).normal([-4, 4], 1, (100, 2)).ravel()
    fit = cd.RepulsiveMixture(**arguments).fit(KEY, data, **SHORT)
    varying = (fit.weights > 0).sum(-1), fit.repulsion, fit.variance_scale
    assert tuple(np.ptp(np.asarray(a)) > 0 for a in varying) == learned
    assert is_same_partition(fit.clustering(data), data > 0)
