"""A close pair of heavy points is drawn at its true rate or refused, at the edge of float32."""

import itertools

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.tables import cases

Q, S = cd.quality, cd.similarity
KEY, COUNT = jax.random.key(0), 8_000
pytestmark = pytest.mark.optimised


def pair(gap):
    """Rows whose first two share about half of the sets of three, and that chance."""
    x = np.float32([[0, 0], [gap, 0], [1, 1], [-1, 1], [1, -1], [-1, -1], [2, 2], [-2, 2]])
    weights = np.array([5 / gap**2] * 2 + [1] * 6)
    matrix = np.exp(-((x[:, None] - x[None]).astype(float) ** 2).sum(-1) / 2)
    sets = list(itertools.combinations(range(8), 3))
    odds = np.array([weights[list(s)].prod() * np.linalg.det(matrix[np.ix_(s, s)]) for s in sets])
    return x, weights, odds[:6].sum() / odds.sum()


def outcome(draw, chance):
    """``draw`` gives whether each set holds both."""
    try:
        has_both = np.asarray(draw())
    except ValueError as error:
        assert "float64" in str(error)
        return "refused"
    assert (
        abs(has_both.mean() - chance)
        < oracles.LIMIT * (chance * (1 - chance) / len(has_both)) ** 0.5
    )
    return "right"


@pytest.mark.parametrize("sampler", cases([["walk"], ["Gibbs"]], "walk".__eq__))
def test_a_close_pair_of_rows(sampler):
    def draw(x, weights):
        if sampler == "walk":
            return (cd.finite.sample(KEY, x, 3, S.Gaussian(1.0), weights, COUNT) < 2).sum(1) == 2
        gibbs = cd.Gibbs(cd.Kernel(Q.Points(x, weights), S.Gaussian(1.0)), 3)
        chains = cd.run_chains(KEY, gibbs, num_chains=COUNT, num_draws=1, burn_in=20)
        return (np.abs(chains.points[:, 0]).max(-1) < 0.5).sum(1) == 2

    found = {}
    for gap in (0.001, 0.002, 0.003, 0.004, 0.005, 0.008, 0.03):
        x, weights, chance = pair(gap)
        found[gap] = outcome(lambda x=x, weights=weights: draw(x, weights), chance)
    assert found[0.001] == "refused" and found[0.008] == found[0.03] == "right"


@pytest.mark.exhaustive
def test_a_close_pair_in_a_spike():
    """The spike is one cell, and its height makes a second point there about as likely as not."""
    width = 0.04
    cells = round(8 / width)
    values = np.ones(cells)
    values[cells // 2] = 30 / width**3
    nodes, weights = np.polynomial.legendre.leggauss(3)
    x = ((np.arange(cells)[:, None] + (nodes + 1) / 2) * width).ravel()
    roots = np.sqrt(np.outer(values, weights).ravel() * width / 2)
    features = roots[:, None] * np.exp(-((x[:, None] - np.linspace(-4, 12, 65)) ** 2))
    is_in = np.repeat(np.arange(cells) == cells // 2, 3) * 1.0
    mean = oracles.moments(features, np.ones(len(x)), is_in, 3)[0]
    process = cd.KDPP(cd.Kernel(Q.Image(values, 0, 8), S.Gaussian(1.0)), 3)

    def draw():
        points = process.sample(KEY, 1500)[..., 0]
        return (np.abs(points - 4 - width / 2) <= width / 2).sum(1) == 2

    assert outcome(draw, mean - 1) == "right"
