"""Embeddings as people bring them: near-copies, extreme weights, narrow types, other packages."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import contdpp_jax as cd
from tests import oracles
from tests.choosing.enumeration import ROWS, Ground, assert_law
from tests.tables import cases

Q, S, F, KEY = cd.quality, cd.similarity, cd.finite, jax.random.key(0)


def with_copies(count, copies, noise):
    """Unit rows in 384 dimensions, of which the first are one text plus noise of that length."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, 384)) / 384**0.5
    x[:copies] = x[-1] + noise * x[:copies]
    x[-1] = rng.normal(size=384) / 384**0.5
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize("noise", [0, 1e-6, 0.0055, 0.015])
def test_near_copies_of_the_best_hit_are_chosen_once(noise, dtype):
    x = with_copies(100, 8, noise)
    scores = x @ x[0]
    found = F.select(x, 5, weights=np.exp(2 * (scores - scores.mean()) / scores.std()))
    assert found[0] < 8 and (found[1:] >= 8).all()


@pytest.mark.optimised
@pytest.mark.parametrize("noise", [1e-6, 0.0055])
def test_near_copies_seldom_share_a_draw(noise, dtype):
    sets = F.sample(KEY, with_copies(200, 120, noise), 10, shape=400)
    assert sets.min() >= 0 and ((sets < 120).sum(1) > 1).mean() < 0.02


ENTRIES = {
    "select": lambda x, **weights: F.select(x, 4, S.Matern(1.0), **weights),
    "sample": lambda x, **weights: F.sample(KEY, x, 4, S.Matern(1.0), shape=8, **weights),
    "log_prob": lambda x, **weights: F.log_prob(x, [5, 7, 9], S.Matern(1.0), **weights),
    "log_det": lambda x, **weights: F.log_det(x, S.Matern(1.0), **weights),
    "Points": lambda x, **weights: cd.KDPP(
        cd.Kernel(Q.Points(x, **weights), S.Matern(1.0)), 3
    ).log_normalizer(),
}
X = np.random.default_rng(0).normal(size=(40, 5))
EVERY_ENTRY = pytest.mark.parametrize(
    "entry", cases([[name] for name in ENTRIES], lambda name: name in ("select", "log_prob"))
)


@EVERY_ENTRY
@pytest.mark.parametrize("logs", [X[:, 0] - 150, X[:, 0] + 150, np.r_[0, -60, X[2:, 0] - 120]])
def test_weights_beyond_float32_give_the_answer_of_their_logarithms(entry, logs):
    found = ENTRIES[entry](X, weights=np.exp(logs))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, ENTRIES[entry](X, log_weights=logs), rtol=1e-6)
    with jax.enable_x64(True):
        if entry != "sample":
            np.testing.assert_allclose(found, ENTRIES[entry](X, log_weights=logs), 1e-5, 1e-3)


@pytest.mark.optimised
def test_a_draw_reaches_rows_that_are_far_lighter_than_the_rest():
    ground = Ground(ROWS[:9], np.exp(np.r_[0, ROWS[1:9, 0] - 120]))
    sets = F.sample(KEY, ground.rows, 3, S.Gaussian(ground.scale), ground.weights, 40000)
    assert_law(np.asarray(sets), ground, 3)


@pytest.mark.parametrize("entry", cases([[name] for name in ENTRIES], "Points".__eq__))
@pytest.mark.parametrize("junk", [np.nan, 0.0])
def test_a_row_with_no_weight_is_ignored(entry, junk):
    weights, damaged = np.r_[0.0, np.ones(39)], np.r_[np.full((1, 5), junk), X[1:]]

    def call(x):
        return ENTRIES[entry](x, weights=weights)

    np.testing.assert_allclose(call(damaged), call(X), rtol=1e-5)
    if entry not in ("select", "sample"):
        np.testing.assert_allclose(*map(jax.jit(jax.grad(call)), (damaged, X)), atol=1e-5)


def test_a_zero_vector_has_no_cosine_and_a_finite_gradient():
    value, gradient = jax.value_and_grad(S.Cosine())(jnp.zeros(3), jnp.ones(3))
    assert value == 0 and not gradient.any()
    assert 0 not in F.select(np.r_[np.zeros((1, 5)), X], 5, S.Cosine())


def assert_read_as(value, dense):
    assert F.select(value, 4).tolist() == F.select(dense, 4).tolist()
    np.testing.assert_allclose(Q.Points(value).points, dense, rtol=1e-6)
    assert F.log_det(value, S.Matern(1.0)) == oracles.approx(F.log_det(dense, S.Matern(1.0)))


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array])
def test_a_sparse_matrix_is_read_as_dense(kind):
    assert_read_as(kind(X), X)
    assert (F.sample_kdpp(KEY, kind(X @ X.T), 3) == F.sample_kdpp(KEY, X @ X.T, 3)).all()


def test_a_table_whose_one_column_holds_the_vectors():
    assert_read_as(pd.DataFrame({"embedding": list(X)}), X)
    assert_read_as(pd.DataFrame({"embedding": X.tolist()}), X)


@pytest.mark.exhaustive
def test_tensors_in_bfloat16_or_with_a_gradient():
    torch = pytest.importorskip("torch")
    for tensor in (torch.tensor(X).bfloat16(), torch.tensor(X, requires_grad=True)):
        dense = tensor.detach().double().numpy()
        assert_read_as(tensor, dense)
        assert_read_as(list(tensor), dense)
        found = F.select(X, 4, log_weights=tensor[:, 0], mask=tensor[:, 1] > 0, given=tensor[:2])
        wanted = F.select(X, 4, log_weights=dense[:, 0], mask=dense[:, 1] > 0, given=dense[:2])
        assert found.tolist() == wanted.tolist()


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_small_integers_become_floats_first(convert):
    q = convert(np.array([127, -83, 10, 3, 2], np.int8))
    assert S.Linear()(q, q) == jax.jit(S.Linear())(q, q) == 23131
    assert S.Cosine()(q, q) == oracles.approx(1)


@pytest.mark.parametrize("count", [41, 200])
@pytest.mark.parametrize("types", ["f4 f8", "f2 f2", "f2 f4", "f4 f4"])
def test_a_rank_is_not_raised_by_the_rounding_of_a_narrower_type(types, count):
    made, held = types.split()
    features = np.random.default_rng(0).normal(size=(count, 32)).astype(np.float32)
    matrix = (features @ features.T).astype(made).astype(held)
    with pytest.raises(ValueError, match="numerical rank of 32"):
        F.sample_kdpp(KEY, matrix, 40)
    assert len(set(F.sample_kdpp(KEY, matrix, 5).tolist())) == 5


def test_exact_entries_keep_their_small_eigenvalues():
    assert sorted(F.sample_kdpp(KEY, np.diag([1, 2.0**-30]), 2).tolist()) == [0, 1]
