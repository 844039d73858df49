"""Sums, products and mixed spaces. The model called "composed" is in the general tables too."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st

import contdpp_jax as cd
from contdpp_jax.numpyro import KDPPDistribution
from contdpp_jax.routes.walk import walking
from tests import models, oracles
from tests.tables import cases

Q, S, KEY = cd.quality, cd.similarity, jax.random.key(0)
MARKED, SQUARE = models.MODELS["composed"], Q.Uniform([0, 0], 1.0)


@given(st.integers(0, 2**32 - 1))
def test_an_expression_has_the_value_of_its_parts(seed):
    rng = np.random.default_rng(seed)
    x, (c, s) = np.c_[rng.normal(size=(6, 2)), rng.integers(2, size=6)], rng.uniform(0.2, 2, 2)
    similarity = (c + S.Equal().on(-1)) * S.Periodic(s, [1, 3]).on([1, 0]) + np.float32(
        c
    ) * S.Cosine()
    gaps, units = x[:, None] - x, x / np.linalg.norm(x, axis=1, keepdims=True)
    waves = np.sin(np.pi * gaps[..., 1]) ** 2 + np.sin(np.pi * gaps[..., 0] / 3) ** 2
    wanted = (c + (gaps[..., 2] == 0)) * np.exp(-2 * waves / s**2) + c * units @ units.T
    np.testing.assert_allclose(similarity(x[:, None], x[None]), wanted, atol=1e-4)
    kernel = cd.Kernel(Q.Uniform(np.full(3, -9), 9), similarity)
    np.testing.assert_allclose(kernel.matrix(x, x), wanted, atol=1e-4)


def test_every_part_is_a_leaf_with_a_readable_name():
    kernel = cd.Kernel(
        SQUARE, sum([S.Matern(0.2), jnp.array(0.1) * S.Equal(), 2 + S.Periodic(1.0)])
    )
    free = cd.unconstrain(kernel)
    assert list(free) == [
        "log_amplitude",
        "similarity.terms.0.scale",
        "similarity.terms.1.multiple",
        "similarity.terms.2.constant",
        "similarity.terms.2.similarity.scale",
    ]
    assert free["similarity.terms.1.multiple"] == oracles.approx(np.log(0.1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: -1 * S.Cosine(), "multiple must be 0 or more"),
        (lambda: S.Cosine() + -0.5, "constant must be 0 or more"),
        (lambda: np.ones(2) * S.Cosine(), "must be a scalar"),
        (lambda: S.Equal().on([]), "one or more distinct"),
        (lambda: S.Equal().on(0.5), "must be a Python integer"),
        (lambda: cd.Kernel(SQUARE, S.Equal().on(2) * S.Cosine()), "have only 2"),
        (lambda: cd.finite.select(np.eye(2), 1, S.Equal().on(2)), "have only 2"),
        (lambda: cd.Kernel(SQUARE, S.Gaussian([1, 2]).on(0)), "has dimension 2"),
        (lambda: cd.Kernel(Q.Product(SQUARE, SQUARE), S.Matern([1, 2, 3])), "have dimension 4"),
        (lambda: Q.Product(SQUARE, Q.Points([0, 1])).log_value(np.ones(2)), r"\(\.\.\., 3\)"),
        (lambda: Q.Product([SQUARE, SQUARE]), "as separate arguments"),
        (lambda: cd.KDPP(cd.Kernel(SQUARE, 1 + S.Cosine()), 4), "rank of 3"),
        (
            lambda: cd.KDPP(cd.Kernel(Q.Product(Q.Uniform(99, 101)), S.Matern(1e-4).on(0)), 2),
            "narrow",
        ),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_traced_negative_multiple_gives_nan():
    assert np.isnan(
        jax.jit(lambda c: cd.finite.log_det(np.eye(2), S.Cosine() + c * S.Equal()))(-0.1)
    )


def test_a_product_over_axes_keeps_its_spectrum():
    quality = Q.Product(Q.Uniform(0.0, 1.0), Q.Uniform(1.0, 3.0))
    kernel = cd.Kernel(quality, 3 * S.Gaussian(0.5).on(1) * S.Gaussian([0.3, 1.2]))
    plain = cd.Kernel(Q.Uniform([0, 1], [1, 3]), S.Gaussian([0.3, 6 / 13]), np.log(3))
    process = cd.KDPP(kernel, 5)
    assert process.route == "spectrum" and type(process.kernel.quality) is Q.Product
    assert process.log_normalizer() == oracles.approx(cd.KDPP(plain, 5).log_normalizer(), abs=1e-4)
    sized = cd.DPP.with_expected_size(kernel, 4.0)
    assert sized.expected_size() == oracles.approx(4, rel=1e-3)
    assert cd.DPP(sized.kernel).expected_size() == oracles.approx(4, rel=1e-3)


@pytest.mark.optimised
@pytest.mark.parametrize("k", [5, None])
def test_the_law_on_a_periodic_and_a_categorical_axis(k, dtype):
    process = cd.KDPP(MARKED.kernel(), k) if k else cd.DPP(MARKED.kernel(), 24)
    sets = process.sample(KEY, 4000)
    points, mask = (sets, None) if k else sets
    for f in (lambda x: np.cos(np.pi * np.asarray(x)[..., 0]), lambda x: np.asarray(x)[..., 1]):
        oracles.assert_repulsive_law(points, mask, *MARKED.moments(k, f), f)


@pytest.mark.parametrize("k", cases([[5], [None]], lambda k: k == 5))
def test_its_normaliser_and_gradients_match_quadrature(k, dtype):
    def ours(scale, weight):
        quality = Q.Product(Q.Uniform(0.0, 2.0), Q.Points([0, 1], [1, weight]))
        kernel = cd.Kernel(quality, MARKED.similarity(scale))
        return (cd.KDPP(kernel, k) if k else cd.DPP(kernel, 24)).log_normalizer()

    value, (slope, share) = jax.jit(jax.value_and_grad(ours, (0, 1)))(MARKED.scale, 3.0)
    assert value == oracles.approx(MARKED.log_normalizer(k), abs=0.01)
    assert value != oracles.approx(MARKED.log_normalizer(k, scale=1.1 * MARKED.scale), abs=0.01)
    assert slope * MARKED.scale == oracles.approx(MARKED.mean_score(k), rel=0.01)
    assert 3 * share == oracles.approx(MARKED.moments(k, lambda x: x[:, 1])[0], rel=0.01)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("sampler", ["reject", "resample", "BirthDeath"])
def test_the_chains_take_it(sampler):
    k = None if sampler == "BirthDeath" else 5
    sampler = cd.Gibbs(MARKED.kernel(), k, sampler) if k else cd.BirthDeath(MARKED.kernel(), 20)
    chains = cd.run_chains(KEY, sampler, num_chains=256, num_draws=32, burn_in=32)
    oracles.assert_repulsive_law(chains.points, None if k else chains.mask, *MARKED.moments(k))


@pytest.mark.exhaustive
@pytest.mark.lenient
def test_numpyro_scores_it():
    x = np.array([[0.1, 0], [0.9, 1], [1.5, 1]])

    def model():
        scale = numpyro.sample("scale", numpyro.distributions.Uniform(0, 1))
        numpyro.sample("x", KDPPDistribution(cd.KDPP(MARKED.kernel(scale), 3)), obs=x)

    found = numpyro.infer.util.log_density(model, (), {}, {"scale": MARKED.scale})[0]
    wanted = np.log(9 * np.linalg.det(MARKED.matrix(x, x)) / 6) - MARKED.log_normalizer(3)
    assert found == oracles.approx(wanted, abs=0.01)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_fit_recovers_the_repulsion_within_and_between_two_species():
    def kernel(scale, shared):
        quality = Q.Product(SQUARE, Q.Points([0, 1]))
        return cd.Kernel(quality, S.Gaussian(scale).on([0, 1]) * (shared + S.Equal().on(2)))

    patterns = cd.KDPP(kernel(0.15, 1.5), 12).sample(KEY, 2500)
    names = {"similarity.factors.0.similarity.scale": 0.15, "similarity.factors.1.constant": 1.5}
    result = cd.fit(kernel(0.08, 0.5), patterns, "kdpp", trainable=list(names))
    found = cd.unconstrain(result.kernel)
    for name, truth in names.items():
        error = result.standard_errors[name]
        assert abs(np.exp(found[name]) - truth) < oracles.LIMIT * error < 0.5 * truth


NOISE, SEEN = 0.01, np.linspace(0.05, 0.85, 9)[:, None]


def posterior_moments(k, f, log_amplitude):
    """The ridge gives each node a Poisson part, so many nodes are needed."""
    x, w = models.rule(0.0, 1.0, 100)
    prior = models.Model(None, None, models.radial(1.5), None, 0.4).matrix
    solved = np.linalg.solve(prior(SEEN, SEEN) + NOISE * np.eye(9), prior(SEEN, x))
    matrix = prior(x, x) - prior(x, SEEN) @ solved + NOISE * np.eye(len(x))
    return oracles.moments(np.linalg.cholesky(matrix), w * np.exp(log_amplitude), f(x), k)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("k", "guess"),
    cases([(4, "own"), (None, "own"), (4, "too low")], lambda *row: row == (4, "own")),
)
def test_a_noisy_posterior_is_drawn_under_its_own_bound(k, guess, monkeypatch):
    guesses, own = [], walking.guessed_bound

    def guessed(target):
        guesses.append(own(target) * (1 if guess == "own" else 0.01))
        return guesses[-1]

    def f(x):
        return (np.asarray(x)[..., 0] > 0.87) * np.asarray(x)[..., 0] ** 8

    monkeypatch.setattr(walking, "guessed_bound", guessed)
    kernel = cd.Kernel(Q.Uniform(0.0, 1.0), S.Matern(0.4) + NOISE * S.Equal(), 4.5)
    process = (cd.KDPP(kernel, 9 + k) if k else cd.DPP(kernel, 24)).condition(SEEN)
    sets = process.sample(KEY, 12000)
    points, mask = (sets, None) if k else sets
    oracles.assert_repulsive_law(points, mask, *posterior_moments(k, f, 4.5), f)
    assert guesses[0] < 0.4


@pytest.mark.exhaustive
def test_the_normaliser_of_a_ridge_is_that_of_added_poisson_points():
    model = models.MODELS["Matern"]
    kernel = cd.Kernel(SQUARE, model.similarity(model.scale) + 0.3 * S.Equal(), 2.0)
    exact = model.log_normalizer(None, log_amplitude=2.0) + 0.3 * np.exp(2)
    assert cd.DPP(kernel).log_normalizer() == oracles.approx(exact, abs=0.03)
