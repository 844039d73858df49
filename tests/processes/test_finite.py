import collections

import jax
import numpy as np
import pytest
from scipy import stats

import contdpp_jax as cd
from tests.oracles import subsets
from tests.tables import PRECISIONS, pairwise

KEY, DRAWS = jax.random.key(0), 20000


def p_value(draws, matrix, k):
    sets = subsets(6, k)
    weights = np.array([abs(np.linalg.det(matrix[np.ix_(s, s)])) for s in sets])
    expected = DRAWS * weights / weights.sum()
    seen = collections.Counter(
        tuple(np.flatnonzero(d) if k is None else sorted(d)) for d in np.asarray(draws)
    )
    counts, common = np.array([seen[s] for s in sets]), expected > 5
    assert counts.sum() == DRAWS and not counts[expected < 1e-6].any()
    return stats.chi2.sf(((counts - expected)[common] ** 2 / expected[common]).sum(), common.sum())


@pytest.mark.optimised
@pytest.mark.parametrize(
    "is_complex, k, dtype",
    pairwise(
        [False, True], [None, 3], PRECISIONS, usual=[(False, 3, "float32"), (True, None, "float32")]
    ),
    indirect=["dtype"],
)
def test_counts_match_enumeration(is_complex, k, dtype):
    real, imag = np.random.default_rng(0).normal(size=(2, 4, 6)) * 0.7
    features = real + 1j * imag if is_complex else real
    dual = features.conj().T @ features
    matrix = dual + 0.2 * np.eye(6)
    draws = (
        cd.finite.sample_dpp(KEY, matrix, DRAWS)
        if k is None
        else cd.finite.sample_kdpp(KEY, matrix, k, DRAWS)
    )
    assert p_value(draws, matrix, k) > 1e-5
    assert p_value(cd.finite.sample_dual(KEY, features, k, DRAWS), dual, k) > 1e-5
    assert p_value(draws, np.diag(np.diag(matrix)), k) < 1e-5  # No repulsion.


@pytest.mark.optimised
def test_500_equal_eigenvalues(dtype):
    draws = np.asarray(cd.finite.sample_kdpp(KEY, 100 * np.eye(500), 250, 20))
    assert all(len(set(d)) == 250 for d in draws)
    assert abs(draws.mean() - 249.5) < 4.5 * 144.3 * (0.5 / draws.size) ** 0.5


@pytest.mark.optimised
def test_orthogonality_does_not_decay(dtype):
    """Each item has a twin, which a lost direction would let in."""
    features = np.tile(np.random.default_rng(0).normal(size=(784, 800)), 2)
    for draw in np.asarray(cd.finite.sample_dual(KEY, features, 392, 2)):
        assert len(set(draw % 800)) == 392


def test_small_eigenvalues_count_beside_a_huge_one():
    matrix = np.diag([1e7, 1, 1, 1, 1, 1])
    assert p_value(cd.finite.sample_dpp(KEY, matrix, DRAWS), matrix, None) > 1e-5
    with pytest.raises(ValueError, match="lost in rounding would give about 5 items"):
        cd.finite.sample_dpp(KEY, matrix.astype(np.float32))


def test_bad_kernels():
    with pytest.raises(ValueError, match="positive semidefinite"):
        cd.finite.sample_dpp(KEY, [[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="numerical rank of 1"):
        cd.finite.sample_kdpp(KEY, np.ones((2, 2)), 2)
    assert cd.finite.sample_kdpp(KEY, np.ones((2, 2)), 0).shape == (0,)
    assert (jax.jit(lambda m: cd.finite.sample_kdpp(KEY, m, 2))(np.ones((2, 2))) == -1).all()
