import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import contdpp_jax as cd
from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.numerics import streams
from tests import oracles
from tests.oracles import needs_data, table
from tests.tables import cases

KEY = jax.random.key(0)
SHORT = {"num_draws": 50, "burn_in": 500}
TWO = np.random.default_rng(0).normal([-5, 5], 1, (50, 2)).ravel()


def summaries(state):
    means, precision = (
        np.asarray(state.means, float),
        np.asarray(state.roots @ np.swapaxes(state.roots, -1, -2)),
    )
    gaps = np.linalg.norm(means - np.roll(means, 1, axis=1), axis=-1)
    weights = np.exp(state.log_weights)
    parts = [
        means[..., 0],
        (means**2).sum(-1),
        np.exp(-(gaps**2)),
        weights**2,
        weights * means[..., 0] ** 2,
    ]
    parts += [
        np.log(precision[..., 0, 0]),
        precision[..., -1, -1],
        precision[..., 0, -1] ** 2,
        state.log_dets,
    ]
    return np.stack(parts, -1).mean(1)


def prior_draws(rng, count, dim, repulsion):
    """By rejection on the determinant, with SciPy's Wishart: nothing of the library's."""
    means = rng.normal(size=(30 * count, 3, dim))
    squares = ((means[:, :, None] - means[:, None]) ** 2).sum(-1)
    keep = rng.random(len(means)) < np.linalg.det(np.exp(-squares / max(repulsion, 1e-12)))
    precision = (
        stats.wishart(dim + 3, np.eye(dim) / 2).rvs(3 * count, rng).reshape(count, 3, dim, dim)
    )
    log_weights = np.log(np.maximum(rng.dirichlet([1 / 3] * 3, count), 1e-30))
    return Components(
        log_weights,
        means[keep][:count],
        np.linalg.cholesky(precision),
        np.linalg.slogdet(precision)[1] / 2,
    )


@pytest.mark.optimised
@pytest.mark.parametrize(
    "dim, dtype", cases([(1, "float64"), (2, "float32")], lambda d, p: d == 2), indirect=["dtype"]
)
def test_geweke(dim, dtype):
    """Alternating data | parameters with a sweep must leave the prior as it is."""
    rng, count = np.random.default_rng(0), 4000

    @jax.jit
    @jax.vmap
    def sweep(seed, state, data, repulsion):
        return cd.RepulsiveMixture(3, repulsion)._chain(data).step(seed, state)[0]

    def z_scores(truth, assumed):
        state = prior_draws(rng, count, dim, truth)
        for seeds in streams.seeds(KEY, (25, count)):
            labels = (
                np.asarray(state.log_weights)[:, None] + rng.gumbel(size=(count, 4, 3))
            ).argmax(-1)
            means, roots = (
                np.asarray(a, float)[np.arange(count)[:, None], labels] for a in state[1:3]
            )
            data = (
                means
                + np.linalg.solve(np.swapaxes(roots, -1, -2), rng.normal(size=(count, 4, dim, 1)))[
                    ..., 0
                ]
            )
            state = sweep(seeds, jax.tree.map(jnp.asarray, state), data, np.full(count, assumed))
        return stats.ttest_ind(
            summaries(state), summaries(prior_draws(rng, 4 * count, dim, truth)), equal_var=False
        ).statistic

    assert np.abs(z_scores(1.0, 1.0)).max() < oracles.LIMIT
    assert np.abs(z_scores(0.0, 0.0)).max() < oracles.LIMIT
    assert np.abs(z_scores(1.0, 0.0)).max() > oracles.LIMIT


ENTROPIES = {"galaxy": (0.85, 0.71), "acidity": (1.03, 0.96), "enzyme": (1.00, 0.95)}


@pytest.mark.optimised
@needs_data
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ENTROPIES)
def test_entropies_of_real_data(name):
    for repulsion, expected in enumerate(ENTROPIES[name]):
        fit = cd.RepulsiveMixture(6, repulsion).fit(KEY, table(name))
        assert fit.entropy().mean() == pytest.approx(expected, abs=0.04)


@pytest.mark.exhaustive
def test_relabelled_results_in_the_datas_units():
    model = cd.RepulsiveMixture(4)
    fit = model.fit(KEY, TWO.tolist(), **SHORT)
    scaled = model.fit(KEY, pandas.DataFrame({"speed": 1000 * TWO + 1e5}), **SHORT)
    np.testing.assert_allclose(scaled.means, 1000 * fit.means + 1e5, rtol=1e-5)
    np.testing.assert_allclose(scaled.covariances, 1e6 * fit.covariances, rtol=1e-4)
    np.testing.assert_array_equal(scaled.counts, fit.counts)
    np.testing.assert_allclose(
        scaled.log_density(1000 * TWO + 1e5), fit.log_density(TWO) - np.log(1000), atol=1e-4
    )

    # Labels are permuted at every sweep, so only relabelling holds the two clusters still.
    assert np.all(fit.means[..., :2, 0].std((0, 1)) < 0.6)
    np.testing.assert_allclose(np.sort(fit.means[..., :2, 0].mean((0, 1))), [-5, 5], atol=0.5)
    assert len(set(zip(fit.predict(TWO).tolist(), TWO > 0, strict=True))) == 2
    x = np.linspace(-40, 40, 100)
    assert np.trapezoid(np.exp(fit.log_density(x)), x) == pytest.approx(1, abs=1e-2)
    np.testing.assert_allclose(jax.jit(fit.membership)(x).sum(1), 1, rtol=1e-4)
    assert 2 <= fit.num_occupied().mean() < 3 and fit.diagnostics()["entropy"]["rhat"] < 1.1
    assert "speed: mean (sd)" in scaled.summary()


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_a_hundred_thousand_rows_in_two_dimensions():
    cov = np.array([[1.0, 0.6], [0.6, 2.0]])
    data = np.random.default_rng(0).multivariate_normal([0, 0], cov, 100_000)
    data[:30_000] += [8, -8]
    fit = cd.RepulsiveMixture(2).fit(KEY, data, num_chains=2, num_draws=40, burn_in=60, thin=1)
    np.testing.assert_allclose(fit.weights.mean((0, 1)), [0.7, 0.3], atol=0.01)
    np.testing.assert_allclose(fit.covariances.mean((0, 1)), [cov, cov], atol=0.06)
    assert sum(leaf.size for leaf in jax.tree.leaves(fit)) < 10_000
    memory = jax.jit(fit.membership).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 20 * data.nbytes / 2


@pytest.mark.exhaustive
def test_fewer_rows_than_components():
    fit = cd.RepulsiveMixture(6).fit(KEY, [1, 2, 4], **SHORT)
    assert np.isfinite(fit.log_density([1.5])).all() and fit.num_occupied().max() <= 3


@pytest.mark.parametrize(
    "data, message",
    [
        ([1.0, np.nan, 2.0], "NaN.*row 1"),
        (pandas.DataFrame({"a": [1, 2, 3], "b": [0.1] * 3}), "column b is constant"),
        (pandas.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "Drop text columns"),
        ([], "0 rows"),
        (np.zeros((2, 2, 2)), r"shape \(n, d\)"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        cd.RepulsiveMixture(3).fit(KEY, data)


@pytest.mark.optimised
@pytest.mark.exhaustive
def test_means_too_crowded_for_float32_get_a_result_until_float64_fails_too():
    data, lengths = np.random.default_rng(0).normal(size=80), {"num_draws": 50, "burn_in": 200}
    fit = cd.RepulsiveMixture(14).fit(KEY, data, **lengths)
    with jax.enable_x64(True):
        wide = np.asarray(cd.RepulsiveMixture(14).fit(KEY, data, **lengths).log_density(data))
    assert fit.weights.dtype == np.float32
    np.testing.assert_allclose(fit.log_density(data), wide, atol=0.1)
    with pytest.raises(ValueError, match="lower repulsion"):
        cd.RepulsiveMixture(14, 1e3).fit(KEY, data, **lengths)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"repulsion": "auto"}, "a number or 'learn'"),
        ({"variance_scale": 0}, "positive"),
        ({"max_components": 0}, "max_components"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cd.RepulsiveMixture(**arguments)
