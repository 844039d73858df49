"""Both certificates, against the exact law of each walk on a small finite ground set."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from contdpp_jax.routes.walk import fixed, random
from tests import oracles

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
    for updates in range(fixed.updates_for(k, 1e-3) + 1):
        assert np.abs(now - target / target.sum()).sum() / 2 <= fixed.certificate(k, updates)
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
        assert distance <= random.certificate(np.log(np.trace(matrix)), time)


@pytest.mark.parametrize("k", [2, 20, 100, 4096])
@pytest.mark.parametrize("tolerance", [0.3, 1e-3, 1e-9])
def test_the_updates_meet_the_tolerance_with_little_to_spare(k, tolerance):
    updates = fixed.updates_for(k, tolerance)
    assert fixed.certificate(k, updates) <= tolerance
    assert updates == 0 or fixed.certificate(k, updates - 1) > 0.98 * tolerance
