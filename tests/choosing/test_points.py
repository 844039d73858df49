"""``Points`` as a quality, against enumeration."""

import gc
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from contdpp_jax.plumbing import memo
from tests import oracles
from tests.choosing.enumeration import GROUNDS, ROWS, Ground, assert_law
from tests.tables import cases

Q, S = cd.quality, cd.similarity
KEY, DRAWS, FEW = jax.random.key(0), 40000, GROUNDS["few"]
SIZES = {"few": 3, "many": 2, "peaked": 4}
# Pairs feel the scale least, so more of them are needed to reject one that is 10% off.
COUNTS = {"few": DRAWS, "many": 4 * DRAWS, "peaked": DRAWS}


def usual(*row):
    return row == ("peaked", "eager", "cpu")


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("name", "how", "policy"),
    cases(
        [
            *((name, how, "cpu") for name in GROUNDS for how in ("eager", "traced")),
            ("peaked", "traced", "accelerator"),
            ("many", "traced", "accelerator"),
        ],
        usual,
    ),
    indirect=["policy"],
)
def test_the_law_of_k_rows(name, how, policy, dtype):
    ground, k = GROUNDS[name], SIZES[name]

    def draw(*fields):
        return cd.KDPP(Ground(*fields).kernel(), k).sample(KEY, COUNTS[name])

    draws = (jax.jit(draw) if how == "traced" else draw)(*ground)
    assert_law(ground.subsets(draws), ground, k)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["few", "many", "heavy"])
def test_the_law_of_a_random_number_of_rows(name, dtype):
    many = GROUNDS["many"]
    ground = GROUNDS.get(name) or many._replace(weights=many.weights * np.append(1e9, np.ones(47)))
    process = cd.DPP(ground.kernel())
    assert_law(ground.subsets(*process.sample(KEY, DRAWS)), ground)
    size = sum(len(subset) * chance for subset, chance in ground.law().items())
    assert process.expected_size() == oracles.approx(size, rel=0.01)
    assert process.intensity(ground.rows).sum() == oracles.approx(size, rel=0.02)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_rows_that_the_heaviest_leave_out_are_still_proposed():
    """Here two rows hold most of the weight, and most of the rest is beyond the first 32."""
    rows = np.random.default_rng(1).uniform(size=(120, 2))
    ground = Ground(rows, np.append([300.0, 300.0], np.linspace(1.5, 0.5, 118)))
    assert_law(ground.subsets(cd.KDPP(ground.kernel(), 2).sample(KEY, 4 * DRAWS)), ground, 2)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", GROUNDS)
def test_the_law_given_a_row_and_a_point_that_is_none(name):
    ground, known = GROUNDS[name], np.array([ROWS[0], [0.5, 0.45]])
    process = cd.KDPP(ground.kernel(), 4).condition(known)
    assert_law(ground.subsets(process.sample(KEY, COUNTS[name])), ground, 2, known)
    subset, chance = max(ground.law(2, known).items(), key=lambda item: item[1])
    error = oracles.LIMIT * process.log_normalizer_error() + 1e-4
    assert process.log_prob(ground.rows[list(subset)]) == oracles.approx(
        np.log(chance / 2), abs=float(error)
    )


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("sampler", "name"),
    [("Gibbs", "few"), ("Gibbs", "peaked"), ("BirthDeath", "few"), ("Metropolis", "few")],
)
def test_the_law_of_a_chain(sampler, name):
    ground, k = GROUNDS[name], None if sampler == "BirthDeath" else SIZES[name]
    last = {"Gibbs": k, "BirthDeath": 10}.get(sampler)
    last = last or cd.KDPP(ground._replace(scale=0.3).kernel(), k)
    chain = getattr(cd, sampler)(ground.kernel(), last)
    state = cd.run_chains(KEY, chain, num_chains=DRAWS, num_draws=1, burn_in=12).state
    assert_law(ground.subsets(*state), ground, k)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_weight_on_rows_needs_no_bound():
    quality = Q.Weighted(Q.Points(FEW.rows, FEW.weights), lambda x: 500 + 2 * x[0])
    draws = cd.KDPP(cd.Kernel(quality, S.Gaussian(FEW.scale)), 3).sample(KEY, DRAWS)
    ground = FEW._replace(weights=FEW.weights * np.exp(2 * FEW.rows[:, 0]))
    assert_law(ground.subsets(draws), ground, 3)


def slopes_of(function, ground):
    """By central differences, in the rows, the log weights and the scale."""
    flat, rebuild = np.concatenate([ground.rows.ravel(), 0 * ground.weights, [0]]), ground.rows.size

    def moved(x):
        weights = ground.weights * np.exp(x[rebuild:-1])
        return function(Ground(x[:rebuild].reshape(-1, 2), weights, ground.scale + x[-1]))

    return np.array([moved(flat + h) - moved(flat - h) for h in 1e-5 * np.eye(len(flat))]) / 2e-5


def jax_slopes_of(function, ground):
    def moved(rows, changes, scale):
        return function(Ground(rows, ground.weights * jnp.exp(changes), scale))

    slopes = jax.jit(jax.grad(moved, (0, 1, 2)))(ground.rows, 0 * ground.weights, ground.scale)
    return np.concatenate([np.ravel(slope) for slope in slopes])


def test_a_score_and_its_gradient_in_every_leaf(dtype):
    chosen = np.array([0, 4, 5])

    def exact(ground):
        return np.log(ground.law(3)[tuple(chosen)] / 6)

    def log_prob(ground):
        return cd.KDPP(ground.kernel(), 3).log_prob(ground.rows[chosen])

    assert log_prob(FEW) == oracles.approx(exact(FEW), abs=1e-4)
    np.testing.assert_allclose(jax_slopes_of(log_prob, FEW), slopes_of(exact, FEW), atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", GROUNDS)
def test_an_estimated_normaliser_and_the_chance_of_each_row(name):
    ground, k = GROUNDS[name], SIZES[name]
    process = cd.KDPP(ground.kernel(), k, route="walk")
    error = float(process.log_normalizer_error())
    assert error < 0.02
    assert process.log_normalizer() == oracles.approx(
        ground.log_normalizer(k), abs=oracles.LIMIT * error
    )
    chances = np.zeros(len(ground.rows))
    for subset, chance in ground.law(k).items():
        chances[list(subset)] += chance
    found = process.intensity(ground.rows, num_samples=2**16)
    np.testing.assert_allclose(found, chances, atol=0.02)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("what", ["log_normalizer", "expectation"])
def test_an_estimated_gradient_in_every_leaf(what):
    def exact(ground):
        if what == "log_normalizer":
            return ground.log_normalizer(3)
        return sum(p * (ground.rows[list(s)] ** 2).sum() for s, p in ground.law(3).items())

    def estimate(key, *fields):
        process = cd.KDPP(Ground(*fields).kernel(), 3, route="walk")
        if what == "log_normalizer":
            return process.log_normalizer(key=key, num_samples=1024)
        return cd.expectation(key, lambda x: (x**2).sum(), process, 1024, smooth=True)

    slopes = jax.jit(jax.vmap(jax.grad(estimate, (1, 2, 3)), (0, None, None, None)))
    rows, weights, scale = slopes(jax.random.split(KEY, 32), *FEW)
    found = np.c_[rows.reshape(32, -1), np.asarray(weights) * FEW.weights, scale]
    errors = found.std(0, ddof=1) / 32**0.5
    assert (np.abs(found.mean(0) - slopes_of(exact, FEW)) <= oracles.LIMIT * errors + 1e-6).all()


@pytest.mark.exhaustive
def test_a_statistic_that_may_jump_cannot_follow_moving_rows():
    def mean(rows):
        return cd.expectation(KEY, jnp.var, cd.KDPP(FEW._replace(rows=rows).kernel(), 3), 8)

    with pytest.raises(ValueError, match="cannot see the rows of Points move"):
        jax.grad(mean)(FEW.rows)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_fit_recovers_a_scale_from_float64_rows():
    rows = np.random.default_rng(0).uniform(size=(2000, 2))
    chosen = cd.finite.sample(KEY, rows, 8, S.Gaussian(0.15), shape=200)
    found = cd.fit(cd.Kernel(Q.Points(rows), S.Gaussian(0.08)), rows[np.asarray(chosen)], "kdpp")
    error = found.standard_errors["similarity.scale"]
    assert found.converged and error < 0.01
    assert abs(found.kernel.similarity.scale - 0.15) < oracles.LIMIT * error


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_network_learns_the_weights_by_likelihood():
    rows, truth = np.random.default_rng(0).normal(size=(100, 2)), np.array([1.0, -0.5])
    chosen = cd.finite.sample(KEY, rows, 5, S.Gaussian(0.5), np.exp(rows @ truth), 1000)

    @jax.jit
    @jax.grad
    def slope(layer):
        kernel = cd.Kernel(Q.Points(rows, jnp.exp(jnp.asarray(rows) @ layer)), S.Gaussian(0.5))
        return cd.KDPP(kernel, 5).log_prob(rows[np.asarray(chosen)]).mean()

    layer = jnp.zeros(2)
    for _ in range(60):
        layer += 0.15 * slope(layer)
    np.testing.assert_allclose(layer, truth, atol=0.08)  # 4.5 standard errors.


@given(st.integers(0, 2**32 - 1))
def test_q_squared_is_the_weight_of_all_the_equal_rows(seed):
    """Signs and small integers differ in few bits, which a weak hash would confuse."""
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(-1, 2, (48, 4)) * 1.0, rng.integers(0, 3, 48) + np.eye(48)[0]
    everywhere = -np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=4)))
    wanted = (everywhere[:, None] == rows).all(-1) @ weights
    found = jnp.exp(2 * Q.Points(rows, weights).log_value(everywhere))
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_independent_draws_follow_the_weights():
    weights = np.random.default_rng(0).lognormal(size=1000)
    draws = Q.Points(np.arange(1000), weights).sample(KEY, 200_000)
    wanted = 200_000 * weights / weights.sum()
    misfit = (
        (np.bincount(np.asarray(draws, int)[:, 0], minlength=1000) - wanted) ** 2 / wanted
    ).sum()
    assert abs(misfit - 999) < oracles.LIMIT * (2 * 999) ** 0.5


@pytest.mark.exhaustive
def test_a_process_as_an_argument_of_jit_draws_what_it_does_eagerly():
    for name in ("many", "peaked"):
        process = cd.KDPP(GROUNDS[name].kernel(), SIZES[name])
        traced = jax.jit(lambda p: p.sample(KEY, 8))(process)
        np.testing.assert_array_equal(traced, process.sample(KEY, 8))


@pytest.mark.exhaustive
def test_too_few_distinct_rows_is_the_same_error_everywhere():
    rows, weights = ROWS[[0, 1, 0, 2, 3]], np.array([1.0, 1, 1, 1, 0])

    def kernel(weights):
        return cd.Kernel(Q.Points(rows, weights), S.Gaussian(0.1))

    draw = jax.jit(lambda weights: cd.KDPP(kernel(weights), 4).sample(KEY))
    assert np.isnan(draw(weights)).all() and np.isfinite(draw(weights + 1)).all()
    for call in (
        lambda: cd.checked(draw)(weights),
        lambda: cd.KDPP(kernel(weights), 4),
        lambda: cd.Gibbs(kernel(weights), 4),
        lambda: cd.DPP.with_expected_size(kernel(weights), 3.0),
        lambda: cd.finite.sample(KEY, rows, 4, weights=weights),
        lambda: cd.finite.select(rows, 4, weights=weights),
    ):
        with pytest.raises(ValueError, match=r"distinct rows with weight, and there are only 3"):
            call()
    with pytest.raises(ValueError, match="beside those given, and there are only 2"):
        cd.finite.select(rows, 3, weights=weights, given=rows[[0, 0]])


@pytest.mark.exhaustive
def test_a_linear_similarity_finds_the_bound_of_a_rare_long_row():
    rows = np.random.default_rng(0).normal(size=(20000, 3)) * np.append(30, np.ones(19999))[:, None]
    chosen = cd.finite.sample(KEY, rows, 1, S.Linear(), shape=2000)
    chance = (rows[0] ** 2).sum() / (rows**2).sum()
    assert abs(int((chosen == 0).sum()) - 2000 * chance) < oracles.LIMIT * (2000 * chance) ** 0.5


@pytest.mark.exhaustive
@pytest.mark.lenient
def test_numpyro_scores_rows_and_a_plot_shows_their_chances():
    process = cd.KDPP(FEW.kernel(), 2)
    wanted = np.log(FEW.law(2)[0, 1] / 2)
    assert KDPPDistribution(process).log_prob(FEW.rows[:2]) == oracles.approx(wanted, abs=1e-4)
    chances = cd.plot.intensity(process).collections[0].get_array()
    assert chances.sum() == oracles.approx(2, abs=0.05) and chances[3] == 0


def test_tables_are_made_once_and_freed_with_their_rows():
    gc.collect()
    before, quality = len(memo._RESULTS), Q.Points(np.ones((48, 4)))
    assert quality._snapshot().index is quality._snapshot().index
    del quality
    gc.collect()
    assert len(memo._RESULTS) == before
