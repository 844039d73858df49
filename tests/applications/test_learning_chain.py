"""The sampler that learns a mixture's size, scale and repulsion, against its prior."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import contdpp_jax as cd
from contdpp_jax.applications.mixtures import learning
from contdpp_jax.applications.mixtures.components import Components
from contdpp_jax.applications.mixtures.gaussians import Prior, Wishart
from contdpp_jax.applications.mixtures.repulsion import REPULSIONS, Repulsion, log_symmetric
from contdpp_jax.numerics import streams
from tests import oracles

CAP, ROWS, CONCENTRATION, VARIANCES = 4, 5, 0.7, np.array([3.0, 1.5, 2.0])


def on_grid(rng, grid, mean, count):
    """Indices of an exponential law on a grid that is even in the logarithm."""
    odds = grid * np.exp(-grid / mean)
    return rng.choice(len(grid), count, p=odds / odds.sum())


def prior_draws(rng, count, dim, least):
    """A Poisson process, kept with probability det K. No normaliser enters."""
    levels, amplitudes = on_grid(rng, REPULSIONS, 1, count), np.geomspace(0.01, 100, 48)
    sizes = np.arange(least, CAP + 1)
    log_odds = stats.poisson.logpmf(sizes, amplitudes[on_grid(rng, amplitudes, 5, count), None])
    means, present = np.zeros((count, CAP, dim)), np.zeros((count, CAP), bool)
    left = np.arange(count)
    while len(left):
        size = sizes[(log_odds[left] + rng.gumbel(size=log_odds[left].shape)).argmax(1)]
        x = rng.normal(0.5, VARIANCES[:dim] ** 0.5, (len(left), CAP, dim))
        means[left], present[left] = x, np.arange(CAP) < size[:, None]
        squares = ((x[:, :, None] - x[:, None]) ** 2).sum(-1) / REPULSIONS[levels[left], None, None]
        pairs = present[left, :, None] & present[left, None]
        left = left[
            rng.random(len(left)) > np.linalg.det(np.where(pairs, np.exp(-squares), np.eye(CAP)))
        ]
    rates = stats.wishart(dim + 2, np.eye(dim) * 1.5).rvs(count, rng).reshape(count, dim, dim)
    white = stats.wishart(dim + 3, np.eye(dim)).rvs(count * CAP, rng).reshape(count, CAP, dim, dim)
    roots = np.linalg.cholesky(np.linalg.inv(rates))[:, None] @ np.linalg.cholesky(white)
    gammas = rng.gamma(CONCENTRATION, size=(count, CAP))
    log_weights = np.log(gammas / (gammas * present).sum(1, keepdims=True))
    parts = np.where(present, log_weights, -np.inf), means, roots, np.linalg.slogdet(roots)[1]
    return learning.State(Components(*parts), levels.astype(np.int32), rates)


def rows_given(rng, state):
    """The rows, and how many each component made."""
    log_weights, means, roots, _ = (np.asarray(a, float) for a in state.components)
    count, _, dim = means.shape
    labels = (log_weights[:, None] + rng.gumbel(size=(count, ROWS, CAP))).argmax(-1)
    means, roots = (a[np.arange(count)[:, None], labels] for a in (means, roots))
    noise = np.linalg.solve(np.swapaxes(roots, -1, -2), rng.normal(size=(count, ROWS, dim, 1)))
    return np.swapaxes(means + noise[..., 0], 1, 2), np.eye(CAP)[labels].sum(1)


def summaries(state, counts):
    (log_weights, means, roots, log_dets), level, rate = jax.tree.map(np.asarray, state)
    present, weights, counts = log_weights > -np.inf, np.exp(log_weights), np.asarray(counts)
    squares = ((means[:, :, None] - means[:, None]) ** 2).sum(-1) / REPULSIONS[level, None, None]
    near = (np.exp(-squares) * present[:, None]).sum(-1) - 1
    precision = roots @ np.swapaxes(roots, -1, -2)
    skew = precision[..., 0, -1] ** 2 / precision[..., 0, 0] / precision[..., -1, -1]
    each = [means[..., 0], (means**2).sum(-1), near, weights**2, log_dets, skew, counts > 0]
    each += [weights * log_dets, weights * counts, np.log(precision[..., 0, 0] * rate[:, :1, 0])]
    size = present.sum(1)
    whole = [
        size,
        size == 1,
        size == CAP,
        level,
        size * REPULSIONS[level],
        np.linalg.slogdet(rate)[1],
    ]
    return np.stack([*((a * present).sum(1) / size for a in each), *whole], -1).astype(float)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    "dim, least, dtype",
    [(2, 1, "float64"), (1, 1, "float32"), (3, 1, "float64"), (2, CAP, "float32")],
    indirect=["dtype"],
)
def test_geweke(dim, least, dtype):
    """Alternating data | parameters with a sweep must leave the prior as it is."""
    rng, count, eye = np.random.default_rng(0), 4000, np.eye(dim)
    parts = (
        Prior(np.full(dim, 0.5), VARIANCES[:dim], Wishart(dim + 3.0, eye), np.zeros(dim)),
        Wishart(dim + 2.0, eye / 1.5),
        Repulsion.of(None, VARIANCES[:dim], least, CAP),
        CONCENTRATION,
    )
    parts = jax.tree.map(lambda a: jnp.asarray(np.asarray(a, dtype)), parts)
    matched, fitted = learning.log_matched_ratio, learning.Fitted.log_ratio

    @jax.jit
    def sweep(seeds, states, columns, dropped):
        """``dropped`` marks the terms to leave out: a Jacobian, a beta density, the normaliser."""
        prior, rate_prior, repulsion, concentration = parts
        table = repulsion.table
        blind = table[:1] + (jnp.log(repulsion.values) - repulsion.values)[:, None]
        repulsion = repulsion._replace(table=jnp.where(dropped[2] > 0, blind, table))

        def step(seed, state, columns):
            arguments = prior, rate_prior, repulsion, concentration, CAP, least == CAP
            padded = jnp.pad(columns, ((0, 0), (0, 2)), "edge"), jnp.arange(ROWS + 2) < ROWS
            return learning.LearningChain(*padded, *arguments).step(seed, state)

        def no_jacobian(sides):
            return matched(sides) - dropped[0] * dim / 2 * sides.log_shares.sum()

        def no_beta(self, sides):
            return fitted(self, sides) - dropped[1] * (self.shapes - 1) @ sides.log_shares

        with (
            mock.patch.object(learning, "log_matched_ratio", no_jacobian),
            mock.patch.object(learning.Fitted, "log_ratio", no_beta),
        ):
            return jax.vmap(step)(seeds, states, columns)

    exact = prior_draws(rng, 4 * count, dim, least)
    exact = summaries(exact, rows_given(rng, exact)[1])

    def worst(dropped, sweeps):
        state = jax.tree.map(jnp.asarray, prior_draws(rng, count, dim, least))
        for seeds in streams.seeds(jax.random.key(0), (sweeps, count)):
            state, info = sweep(seeds, state, rows_given(rng, state)[0], dropped)
        assert (np.asarray(info.counts).sum(1) == ROWS).all()
        ours = summaries(state, info.counts)
        error = np.sqrt(ours.var(0) / len(ours) + exact.var(0) / len(exact))
        return (np.abs(ours.mean(0) - exact.mean(0)) / (error + 1e-5)).max()

    assert worst(np.zeros(3), 60) < oracles.LIMIT
    # A fixed size has no splits, and in three dimensions the normaliser hardly varies.
    for dropped in np.eye(3)[2 * (least == CAP) : 3 - (dim == 3)]:
        assert worst(dropped, 30) > oracles.LIMIT


@pytest.mark.exhaustive
@pytest.mark.parametrize("repulsion", [0.05, 1.0, 6.0])
def test_the_normaliser_is_that_of_the_eigenvalues(repulsion, float64):
    quality = cd.quality.Gaussian(np.zeros(2), np.sqrt(2 * VARIANCES[:2]))
    kernel = cd.Kernel(quality, cd.similarity.Gaussian((repulsion / 2) ** 0.5))
    found = log_symmetric(np.array([repulsion]), VARIANCES[:2], 12)[0]
    log_mass = np.log(2 * np.pi * VARIANCES[:2].prod() ** 0.5)
    expected = float(cd.KDPP(cd.spectral(kernel), 12).log_normalizer()) - 12 * log_mass
    assert found[12] == pytest.approx(expected, abs=1e-6)
    independent = log_symmetric(REPULSIONS[:1], VARIANCES, 12)[0]
    np.testing.assert_allclose(independent, 1 + stats.poisson.logpmf(range(13), 1), atol=1e-6)
