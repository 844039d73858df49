"""``finite.sample`` and ``finite.select``."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import contdpp_jax as cd
from tests import models
from tests.choosing.enumeration import ROWS, Ground, assert_law, gaussian

S, KEY = cd.similarity, jax.random.key(0)


def plain_greedy(matrix, weights, k, first=0):
    """By Schur complements of the whole matrix. Its ``first`` rows are given, and are no items."""
    chosen = []
    for step in range(first + k):
        gains = np.diag(matrix)[first:] * weights
        pivot = step if step < first else first + int(np.argmax(gains))
        matrix = matrix - np.outer(matrix[pivot], matrix[pivot]) / matrix[pivot, pivot]
        chosen.append(pivot - first)
    return chosen[first:]


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("is_traced", [False, True])
def test_equal_rows_are_drawn_by_their_own_weights_and_never_together(is_traced, dtype):
    ground = Ground(ROWS[[0, 1, 2, 0, 3, 1, 0, 4]], np.array([1, 2, 1, 3, 1, 0.5, 0, 2]), 0.3)

    def draw(rows, weights, scale):
        return cd.finite.sample(KEY, rows, 3, S.Gaussian(scale), weights, 40000)

    assert_law(np.asarray((jax.jit(draw) if is_traced else draw)(*ground)), ground, 3)


@settings(max_examples=6)
@given(st.integers(0, 2**32 - 1))
def test_greedy_selection_matches_a_plain_implementation(seed):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(1500, 3)), rng.lognormal(size=1497)
    wanted = plain_greedy(gaussian(x, x, 1.5), weights, 20, first=3)
    with jax.enable_x64(True):
        found = cd.finite.select(x[3:], 20, S.Gaussian(1.5), weights, given=x[[0, 1, 2, 1]])
    assert found.tolist() == wanted


@pytest.mark.exhaustive
@pytest.mark.parametrize("dim", [2, 64])
@pytest.mark.parametrize("name", ["Gaussian", "Matern", "Polynomial"])
def test_greedy_selection_under_jit_with_other_similarities(name, dim, dtype):
    x = np.random.default_rng(0).normal(size=(2000, dim)) / dim**0.5
    similarity, matrix = {
        "Gaussian": lambda: (S.Gaussian(2.0), gaussian(x, x, 2.0)),
        "Matern": lambda: (S.Matern(2.0), models.radial(1.5)(x, x, 2.0)),
        "Polynomial": lambda: (S.Polynomial(4, 1.0), (1 + x @ x.T) ** 4),
    }[name]()
    found = jax.jit(cd.finite.select, static_argnums=1)(x, 12, similarity)
    assert found.tolist() == plain_greedy(matrix, 1, 12)


@pytest.mark.exhaustive
def test_a_data_frame_of_map_coordinates_and_times_is_read_like_its_differences():
    local = np.random.default_rng(0).integers(0, 4096, (300, 2)) / 64
    far = pd.DataFrame(local + np.array([5e6, 1.7e9]), columns=["north", "time"])
    assert cd.finite.select(far, 10).tolist() == cd.finite.select(local, 10).tolist()
    assert cd.finite.sample(KEY, far, 10).tolist() == cd.finite.sample(KEY, local, 10).tolist()
    beside = cd.finite.select(far, 3, given=far[:4])
    assert beside.tolist() == cd.finite.select(local, 3, given=local[:4]).tolist()


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(("count", "dim", "k"), [(30, 1, 30), (5000, 1, 100), (5000, 2000, 5)])
def test_the_default_similarity_holds_k_rows_and_spreads_them(count, dim, k):
    x = np.random.default_rng(0).lognormal(size=(count, dim)) * 1e-3
    for chosen in (cd.finite.sample(KEY, x, k), cd.finite.select(x, k)):
        assert len(set(chosen.tolist())) == k and chosen.min() >= 0
        if count > k:
            gaps = [np.sort(models.distances(y, y))[:, 1].mean() for y in (x[chosen], x[:k])]
            assert gaps[0] > gaps[1] or dim > 1000


@pytest.mark.exhaustive
def test_a_selection_beyond_the_numerical_rank_is_refused_or_marked():
    with pytest.raises(ValueError, match="cannot hold so many points"):
        cd.finite.select(ROWS, 20, S.Gaussian(100.0))
    assert (jax.jit(lambda s: cd.finite.select(ROWS, 20, S.Gaussian(s)))(100.0) == -1).all()
    assert cd.finite.select(ROWS, 0).shape == cd.finite.sample(KEY, ROWS, 0).shape == (0,)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_million_items():
    x = np.random.default_rng(0).standard_normal((10**6, 8), np.float32)
    for chosen in (cd.finite.sample(KEY, x, 20), cd.finite.select(x, 20)):
        assert len(set(chosen.tolist())) == 20 and chosen.min() >= 0
