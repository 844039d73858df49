"""Both certificates: they bound the exact law of each walk, and real draws walk as far."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import contdpp_jax as cd
from contdpp_jax.routes.walk import lifetimes
from contdpp_jax.routes.walk import updates as updating
from tests import oracles
from tests.models import MODELS

KEY = jax.random.key(0)
ITEMS = 6


def kernel_of(seed):
    """From nearly independent items to nearly equal ones, with very unequal qualities."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ITEMS, 2)) * rng.choice([0.2, 1, 3])
    quality = np.exp(rng.normal(size=ITEMS) * rng.choice([0.1, 1.5]))
    return quality[:, None] * np.exp(-((x[:, None] - x) ** 2).sum(-1) / 2) * quality


def det(matrix, subset):
    return np.linalg.det(matrix[np.ix_(subset, subset)])


def completions(matrix, subset):
    """Each set with one more item, and its conditional probability."""
    sets = [tuple(sorted((*subset, i))) for i in range(ITEMS) if i not in subset]
    weights = np.array([det(matrix, s) for s in sets])
    return zip(sets, weights / weights.sum(), strict=True)


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_fixed_size(seed, k):
    matrix, sets = kernel_of(seed), oracles.subsets(ITEMS, k)
    law = {(): 1.0}
    for size in range(1, k + 1):
        grown = dict.fromkeys(oracles.subsets(ITEMS, size), 0.0)
        for subset, chance in law.items():
            for larger, share in completions(matrix, subset):
                grown[larger] += chance * share
        law = grown
    update = np.zeros((len(sets), len(sets)))
    for (row, subset), i in itertools.product(enumerate(sets), range(k)):
        for new, share in completions(matrix, subset[:i] + subset[i + 1 :]):
            update[row, sets.index(new)] += share / k
    now, target = np.array([law[s] for s in sets]), np.array([det(matrix, s) for s in sets])
    for updates in range(updating.updates_for(k, 1e-3) + 1):
        assert np.abs(now - target / target.sum()).sum() / 2 <= updating.certificate(k, updates)
        now = now @ update


@given(st.integers(0, 10**6), st.floats(-3, 5))
def test_random_size(float64, seed, log_amplitude):
    matrix, sets = kernel_of(seed) * np.exp(log_amplitude), oracles.subsets(ITEMS)
    target, rates = np.array([det(matrix, s) for s in sets]), np.zeros((len(sets), len(sets)))
    for (row, subset), i in itertools.product(enumerate(sets), range(ITEMS)):
        column = sets.index(tuple(sorted(set(subset) ^ {i})))
        rates[row, column] = 1 if i in subset else target[column] / target[row]
    rates -= np.diag(rates.sum(1))
    for time in (0.1, 1, 3, 10, 20):
        distance = np.abs(linalg.expm(time * rates)[0] - target / target.sum()).sum() / 2
        assert distance <= lifetimes.certificate(np.log(np.trace(matrix)), time)


@pytest.mark.parametrize("k", [2, 20, 100, 4096])
@pytest.mark.parametrize("tolerance", [0.3, 1e-3, 1e-9])
def test_the_updates_meet_the_tolerance_with_little_to_spare(k, tolerance):
    updates = updating.updates_for(k, tolerance)
    assert updating.certificate(k, updates) <= tolerance
    assert updates == 0 or updating.certificate(k, updates - 1) > 0.98 * tolerance


def is_likely(count, law):
    return law.cdf(count) > 1e-5 and law.sf(count - 1) > 1e-5


@pytest.mark.optimised
def test_a_draw_makes_the_updates_that_its_bound_claims():
    """With one key, a tighter tolerance goes on along the same walk.

    Each further update spares a given point with chance 1 - 1/k, so the points that two draws
    share count the updates between them. The loosest tolerance needs none.
    """
    k, count = 3, 6000

    def draw(tolerance):
        process = cd.KDPP(MODELS["Matern"].kernel(), k, tolerance)
        claimed = math.log(2 * process.tv_bound() ** 2 / math.lgamma(k + 1)) / math.log(1 - 1 / k)
        return round(claimed), np.asarray(process.sample(KEY, count))

    ladder = [draw(tolerance) for tolerance in (0.99, 0.3, 0.1, 0.03, 0.01, 0.003, 1e-3)]
    assert ladder[0][0] == 0
    for (fewer, earlier), (more, later) in itertools.pairwise(ladder):
        spared = (earlier[:, :1] == later).all(-1).any(-1).sum()
        laws = [stats.binom(count, (1 - 1 / k) ** (more - fewer + off)) for off in (-1, 0, 1)]
        assert [is_likely(spared, law) for law in laws] == [False, True, False]


@pytest.mark.optimised
def test_a_draw_of_random_size_runs_for_the_time_that_its_bound_claims():
    """With no repulsion, the size at time t is Poisson with mean rate × (1 - e^-t).

    That gives the time of the loosest tolerance. With one key, a tighter one goes on along the
    same walk, and a point outlives a further time t with chance e^-t.
    """
    rate, count = 3.0, 3000

    def draw(tolerance):
        process = cd.DPP(MODELS["Matern"].kernel(1e-4, math.log(rate)), 16, tolerance)
        claimed = math.log(rate / 2 / process.tv_bound() ** 2)
        return claimed, jax.device_get(process.sample(KEY, count))

    ladder = [draw(tolerance) for tolerance in (0.7, 0.1, 0.01, 1e-3)]
    time, first = ladder[0]
    laws = [stats.poisson(-count * rate * math.expm1(-time * off)) for off in (0.8, 1, 1.2)]
    assert [is_likely(first.mask.sum(), law) for law in laws] == [False, True, False]
    for (start, earlier), (end, later) in itertools.pairwise(ladder):
        is_same = (earlier.points[:, :, None] == later.points[:, None]).all(-1)
        spared = (is_same.any(-1) & earlier.mask).sum()
        chances = np.exp((start - end) * np.array([0.75, 1, 1.25]))
        laws = [stats.binom(earlier.mask.sum(), chance) for chance in chances]
        assert [is_likely(spared, law) for law in laws] == [False, True, False]
