"""Padded batches of embeddings: selection, draws and scores, against NumPy and enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import contdpp_jax as cd
from tests import oracles
from tests.choosing.enumeration import LEVEL, p_value
from tests.choosing.test_items import plain_greedy
from tests.tables import cases

S, F, KEY = cd.similarity, cd.finite, jax.random.key(0)
RIDGE = 0.05
SIZES = np.array([7, 5, 2, 0])


def ridged(ridge=RIDGE):
    return S.Cosine() + ridge * S.Equal()


def cosines(x, ridge=RIDGE):
    units = x / np.linalg.norm(x, axis=-1, keepdims=True)
    return units @ units.T + ridge * np.eye(len(x))


def batch(seed=0, count=8, dim=6, sizes=SIZES):
    """Rows, scores and a mask. The padding is scattered, and holds NaN or zeros."""
    rng = np.random.default_rng(seed)
    mask = rng.permuted(np.arange(count) < np.asarray(sizes)[:, None], axis=1)
    x, scores = rng.normal(size=(*mask.shape, dim)) + 0.7, rng.normal(size=mask.shape)
    junk = rng.choice([np.nan, 0], mask.shape)
    return np.where(mask[..., None], x, junk[..., None]), np.where(mask, scores, junk), mask


def log_dets(x, scores, mask, k=None, ridge=RIDGE):
    rows = np.flatnonzero(mask)
    matrix = cosines(x[rows], ridge) * np.exp(np.add.outer(scores[rows], scores[rows]) / 2)
    subsets = map(list, oracles.subsets(len(rows), k))
    return {tuple(rows[s].tolist()): np.linalg.slogdet(matrix[s][:, s])[1] for s in subsets}


def law(*arguments, **options):
    logs = log_dets(*arguments, **options)
    return dict(zip(logs, special.softmax(list(logs.values())), strict=True))


def called(how, function, *arrays):
    return {"eager": function, "jit": jax.jit(function), "vmap": jax.vmap(function)}[how](*arrays)


HOWS = pytest.mark.parametrize("how", cases([["eager"], ["jit"], ["vmap"]], "vmap".__ne__))


@HOWS
@settings(max_examples=4)
@given(st.integers(0, 2**32 - 1))
def test_selection_matches_a_plain_implementation(how, float64, seed):
    arrays = batch(seed, 200, 64, [200, 150, 7, 0])

    def select(x, scores, mask):
        return F.select(x, 10, ridged(), log_weights=scores, mask=mask, at_most=True)

    for found, x, scores, mask in zip(called(how, select, *arrays), *arrays, strict=True):
        k = min(mask.sum(), 10)
        wanted = np.flatnonzero(mask)[plain_greedy(cosines(x[mask]), np.exp(scores[mask]), k)]
        assert found.tolist() == [*wanted, *[-1] * (10 - k)]


@pytest.mark.parametrize("count", [40, 400, 5000])  # Each takes another way through the search.
def test_a_list_that_runs_out_of_rank_keeps_its_choices(count, dtype):
    rng = np.random.default_rng(0)
    x, scores = rng.normal(size=(count, 4)) @ rng.normal(size=(4, 32)), rng.normal(size=count)
    found = F.select(x, 6, S.Cosine(), log_weights=scores, given=x[:1], at_most=True)
    wanted = plain_greedy(cosines(np.r_[x[:1], x], 0), np.exp(scores), 3, first=1)
    assert found.tolist() == [*wanted, -1, -1, -1]
    with pytest.raises(ValueError, match="numerical rank"):
        F.select(x, 6, S.Cosine(), log_weights=scores, given=x[:1])


def test_a_short_list_fails_alone_and_says_why(policy):
    x, scores, mask = batch(sizes=[7, 2])

    def select(x):
        return F.select(x, 3, ridged(), log_weights=scores, mask=mask)

    found = jax.jit(select)(x)
    assert (found[0] >= 0).all() and (found[1] == -1).all()
    for call in (select, cd.checked(jax.jit(select))):
        with pytest.raises(ValueError, match=r"there are only 2.*at_most"):
            call(x)
    x[0, mask[0].argmax(), 1] = np.nan
    with pytest.raises(ValueError, match=rf"items holds NaN.*\(0, {mask[0].argmax()}, 1\)"):
        select(x)


def test_masked_rows_do_not_move_the_default_scale():
    x, scores, mask = batch(1, 120, 2, [70])
    found = F.select(x, 12, log_weights=scores, mask=mask)[0]
    wanted = F.select(x[mask], 12, log_weights=scores[mask])
    assert found.tolist() == np.flatnonzero(mask)[np.asarray(wanted)].tolist()


@pytest.mark.optimised
@pytest.mark.parametrize("how", cases([["eager"], ["jit"], ["vmap"]], "eager".__eq__))
def test_draws_match_enumeration(how, dtype):
    arrays = batch()

    def draw(x, scores, mask):
        options = {"log_weights": scores, "mask": mask, "at_most": True}
        return jnp.moveaxis(F.sample(KEY, x, 3, ridged(), shape=8000, **options), 0, -2)

    found = np.asarray(called(how, draw, *arrays))
    assert found.shape == (4, 8000, 3) and (found[3] == -1).all() and (found[2, :, 2] == -1).all()
    assert (np.sort(found[2, :, :2]) == np.flatnonzero(arrays[2][2])).all()
    for sets, *one in list(zip(found, *arrays, strict=True))[:2]:
        assert p_value(sets, law(*one, 3)) > LEVEL > p_value(sets, law(*one, 3, ridge=1e6))


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_list_is_drawn_at_the_size_that_its_rank_allows(dtype):
    x, scores, mask = (a[0] for a in batch(dim=2))
    found = F.sample(KEY, x, 5, S.Cosine(), None, 8000, log_weights=scores, mask=mask, at_most=True)
    assert (found[:, 2:] == -1).all()
    laws = (law(x, scores, mask, 2, ridge) for ridge in (0, 1e6))
    assert [p_value(np.asarray(found[:, :2]), one) > LEVEL for one in laws] == [True, False]


def subsets_of(mask, is_boolean):
    """Two subsets of each list, of unlike sizes. They are the rows of a leading axis."""
    flags = np.stack([mask & (mask.cumsum(1) <= size) for size in (3, 1)])
    order = np.argsort(~flags, -1, kind="stable")[..., :4]
    return flags if is_boolean else np.where(np.take_along_axis(flags, order, -1), order, -1)


def exact_scores(x, scores, mask, is_boolean, ridge=RIDGE):
    def one(flags, *arrays):
        logs = log_dets(*arrays, None if is_boolean else flags.sum(), ridge)
        return logs[tuple(np.flatnonzero(flags))] - special.logsumexp(list(logs.values()))

    return np.array([list(map(one, flags, x, scores, mask)) for flags in subsets_of(mask, True)])


@HOWS
@pytest.mark.parametrize("is_boolean", [False, True])
def test_scores_match_enumeration(is_boolean, how, dtype):
    x, scores, mask = batch()

    def score(x, scores, mask, chosen):
        chosen = jnp.moveaxis(chosen, -2, 0)
        return F.log_prob(x, chosen, ridged(), log_weights=scores, mask=mask).T

    found = called(how, score, x, scores, mask, subsets_of(mask, is_boolean).swapaxes(0, 1))
    np.testing.assert_allclose(found.T, exact_scores(x, scores, mask, is_boolean), atol=2e-4)


@pytest.mark.parametrize("score", ["subset", "flags", "log_det"])
def test_gradients_match_differences_and_ignore_the_padding(score, dtype):
    x, scores, mask = batch()

    def ours(x, scores, ridge):
        options = {"log_weights": scores, "mask": mask}
        if score == "log_det":
            return F.log_det(x, ridged(ridge), **options).sum()
        return F.log_prob(x, subsets_of(mask, score == "flags"), ridged(ridge), **options).sum()

    def exact(x, scores, ridge):
        if score != "log_det":
            return exact_scores(x, scores, mask, score == "flags", ridge).sum()
        lists = zip(x, scores, mask, strict=True)
        return sum(sum(log_dets(*one, one[2].sum(), ridge).values()) for one in lists)

    point, rng = (x, scores, np.array(RIDGE)), np.random.default_rng(1)
    value, gradient = jax.jit(jax.value_and_grad(ours, (0, 1, 2)))(*point)
    assert value == oracles.approx(exact(*point), abs=1e-3)
    assert not np.asarray(gradient[0])[~mask].any() and not np.asarray(gradient[1])[~mask].any()
    for i, part in enumerate(gradient):
        step = 1e-6 * rng.normal(size=part.shape)
        up, down = (exact(*point[:i], point[i] + s, *point[i + 1 :]) for s in (step, -step))
        assert (np.asarray(part) * step).sum() == oracles.approx((up - down) / 2, rel=3e-3)


def test_impossible_subsets_and_singular_lists_score_minus_infinity():
    x = np.random.default_rng(0).normal(size=(6, 3))
    x[5] = 2 * x[0]
    chosen = np.array([[0, 0, -1, -1], [0, 5, -1, -1], [0, 4, -1, -1], [0, 1, 2, 3]])
    assert (F.log_prob(x, chosen, S.Cosine(), mask=np.arange(6) != 4) == -np.inf).all()
    value, gradient = jax.value_and_grad(F.log_det)(x, S.Cosine())
    assert value == -np.inf and not gradient.any()
    with pytest.raises(ValueError, match="row numbers under 6"):
        F.log_prob(x, [0, 6], S.Cosine())
    assert np.isnan(jax.jit(F.log_prob)(x, np.array([0, 6]), S.Cosine()))


@pytest.mark.exhaustive
@pytest.mark.parametrize("entry", ["log_prob", "Points"])
@pytest.mark.parametrize("name", ["Cosine", "Gaussian", "Linear"])
def test_a_gradient_holds_no_array_of_all_differences(name, entry):
    similarity = S.Gaussian(20.0) if name == "Gaussian" else getattr(S, name)()

    def score(x):
        if entry == "log_prob":
            return F.log_prob(x, np.arange(5), similarity)
        return cd.KDPP(cd.Kernel(cd.quality.Points(x), similarity), 5).log_prob(x[:5])

    x = np.random.default_rng(0).normal(size=(200, 384)).astype(np.float32)
    program = jax.jit(jax.value_and_grad(score)).lower(x).compile()
    assert program.memory_analysis().temp_size_in_bytes < x.nbytes * len(x) / 3
    gram = {
        "Cosine": cosines(x.astype(float), 0),
        "Gaussian": np.exp(-((x[:, None] - x) ** 2).sum(-1, dtype=float) / 800),
        "Linear": x.astype(float) @ x.T,
    }[name]
    exact = np.linalg.slogdet(gram[:5, :5])[1] - oracles.log_normalizer(np.linalg.eigvalsh(gram), 5)
    assert program(x)[0] == oracles.approx(exact - np.log(120) * (entry == "Points"), abs=5e-3)


def test_all_lengths_share_a_few_programs(compilations):
    x = np.random.default_rng(0).normal(size=(128, 16))
    for count in range(65, 129):
        F.select(x[:count], 4, S.Cosine())
    assert len(compilations) <= 3
