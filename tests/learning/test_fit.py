import math
import operator

import chex
import jax
import numpy as np
import optax
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.oracles import REFERENCE, make_kernel, needs_data, table
from tests.tables import cases

KEY = jax.random.key(0)
X = np.array([[0.1, 0.9], [1.2, 0.3], [-0.3, -0.2], [0.6, 0.5], [0.0, 0.4], [1.0, 1.1]])


@pytest.mark.parametrize(
    "name",
    cases(
        [[n] for n, row in REFERENCE.items() if "dpp" in row], lambda n: n == "Laplacian-Cauchy-2"
    ),
)
def test_likelihood_has_the_exact_normaliser(name):
    row, kernel = REFERENCE[name], oracles.reference_kernel(name, 2.0)
    empty = np.zeros((0, row["dim"]))
    assert -cd.log_likelihood(kernel, [empty]) == pytest.approx(
        row["dpp"]["log_normalizer"], rel=2e-3
    )
    k = row["kdpp"]["k"]
    x = np.asarray(
        cd.KDPP(cd.spectral(kernel), k).sample(KEY) if k > 6 else X[:k, : row["dim"]] + 0.4
    )
    with jax.enable_x64(True):
        kernel = oracles.reference_kernel(name)
        expected = (
            np.linalg.slogdet(kernel.matrix(x, x))[1]
            - row["kdpp"]["log_normalizer"]
            - math.lgamma(k + 1)
        )
        assert cd.log_likelihood(kernel, [x, empty], "kdpp") == pytest.approx(expected, abs=3e-3)


@pytest.mark.exhaustive
def test_marginal_likelihood_of_ragged_patterns(float64):
    kernel = make_kernel("Uniform", dim=2, log_amplitude=-0.5)
    process = cd.DPP.from_marginal(cd.spectral(kernel, 200))
    both = jax.jit(
        jax.value_and_grad(
            lambda k: cd.log_likelihood(k, [X, X[:2], X[:3]], "marginal", resolution=32)
        )
    )
    value, gradient = both(kernel)
    sets = cd.PointSet(np.stack([X] * 3), np.arange(6) < np.array([[6], [2], [3]]))
    assert value == pytest.approx(float(process.log_prob(sets).sum()), abs=1e-6)
    up, down = (
        both(make_kernel("Uniform", dim=2, scale=0.5 + h, log_amplitude=-0.5))[0]
        for h in (1e-5, -1e-5)
    )
    assert gradient.similarity.scale == pytest.approx(float(up - down) / 2e-5, rel=1e-5)


@pytest.mark.optimised
@pytest.mark.parametrize("scale, top", cases([(0.012, 0.1), (0.05, 0.9)], lambda s, _: s < 0.02))
def test_marginal_likelihood_sums_more_eigenfunctions_than_it_lists(scale, top):
    x = np.random.default_rng(0).uniform(size=(40, 2)) * [2, 1]
    intensity = top / (2 * np.pi * scale**2)
    nodes, weights = np.polynomial.legendre.leggauss(600)

    def profile(a, b):
        return np.exp(-(((a[:, None] - b) / scale) ** 2) / 2)

    def axis(t, length):
        """Eigenvalues, and λφ(t) by Nyström's extension."""
        grid, root = (nodes + 1) * length / 2, np.sqrt(weights * length / 2)
        values, vectors = np.linalg.eigh(root[:, None] * profile(grid, grid) * root)
        return values[-300:], profile(t, grid) * root @ vectors[:, -300:]

    (a, left), (b, right) = axis(x[:, 0], 2), axis(x[:, 1], 1)
    gaps = 1 - intensity * np.outer(a, b).ravel()
    features = intensity * np.einsum("ni,nj->nij", left, right).reshape(len(x), -1)
    matrix = intensity * profile(x[:, 0], x[:, 0]) * profile(x[:, 1], x[:, 1])
    expected = np.linalg.slogdet(matrix + features / gaps @ features.T)[1] + np.log(gaps).sum()
    kernel = cd.Kernel(
        cd.quality.Uniform([0, 0], [2, 1]), cd.similarity.Gaussian(scale), np.log(intensity)
    )
    assert cd.log_likelihood(kernel, x, "marginal") == pytest.approx(expected, abs=2e-3)


def test_a_determinant_lost_in_rounding_is_refused():
    x = np.random.default_rng(0).uniform(size=12)
    kernel = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Cauchy(0.5), 3.0)
    with pytest.raises(ValueError, match=r"singular within rounding.*float64"):
        cd.log_likelihood(kernel, x)
    some = cd.PointSet(x[:, None], np.arange(12) < 3)
    assert cd.log_likelihood(kernel, [some]) == pytest.approx(cd.log_likelihood(kernel, x[:3]))


@pytest.mark.exhaustive
def test_more_points_than_a_polynomials_rank_are_impossible():
    kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Polynomial(2, 1.0))
    for x in np.random.default_rng(0).normal(size=(6, 4)):
        assert cd.log_likelihood(kernel, x) == -np.inf
    with pytest.raises(ValueError, match="so many points"):
        cd.log_likelihood(kernel, x, "kdpp")


FITS = {
    "cells": ([1, 1], 0.1062, 5.246, 130.556),
    "swedishpines": ([96, 100], 7.058, -3.696, -409.726),
    "japanesepines": ([1, 1], 0.006, 4.18, 206.51),
}


@needs_data
@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("factor", [3, 1 / 3])
@pytest.mark.parametrize("name", FITS)
def test_real_patterns(name, factor):
    high, scale, log_amplitude, best = FITS[name]
    start = cd.Kernel(
        cd.quality.Uniform([0, 0], high),
        cd.similarity.Gaussian(scale * factor),
        log_amplitude + math.log(factor),
    )
    result = cd.fit(start, table(name))
    np.testing.assert_array_equal(result.kernel.quality.high, high)
    assert result.log_likelihood == pytest.approx(best, abs=0.05)
    if name == "japanesepines":
        assert 2 * (result.log_likelihood - 65 * (math.log(65) - 1)) < 2.7
    else:
        assert result.converged and result.kernel.similarity.scale == pytest.approx(scale, rel=0.01)


@pytest.mark.optimised
@pytest.mark.parametrize("model", cases([["dpp"], ["kdpp"]], lambda m: m == "dpp"))
def test_recovers_simulated_parameters_without_recompiling(model, compilations):
    truth = make_kernel(dim=2, log_amplitude=2.0)
    process = cd.DPP(cd.spectral(truth)) if model == "dpp" else cd.KDPP(cd.spectral(truth), 9)
    draws = jax.tree.map(np.asarray, process.sample(KEY, (2, 60)))
    start = cd.Kernel(cd.quality.Gaussian([1.0, 0.0], 3.0), cd.similarity.Gaussian(1.5), 1.0)
    for i, count in enumerate((60, 55)):
        patterns = (
            [x[m] for x, m in zip(*(a[i, :count] for a in draws), strict=True)]
            if model == "dpp"
            else list(draws[i, :count])
        )
        compilations.clear()
        result = cd.fit(start, patterns, model)
        assert result.converged
        for name, error in result.standard_errors.items():
            found, true = map(operator.attrgetter(name), (result.kernel, truth))
            assert np.all(np.abs(found - true) < 3 * error) and np.all(
                error < 0.2 * (1 + np.abs(true))
            )
    assert not compilations


@pytest.mark.exhaustive
def test_a_marginal_fit_stays_valid_from_an_invalid_start():
    start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.3), 5.0)
    result = cd.fit(start, np.linspace(0.05, 0.95, 10), "marginal")
    assert -0.01 < cd.spectral(result.kernel).log_eigenvalues[0] < 0
    assert not result.converged and "at its limit of 1" in result.message
    again = cd.log_likelihood(result.kernel, np.linspace(0.05, 0.95, 10), "marginal")
    assert again == pytest.approx(float(result.log_likelihood), abs=0.02)
    valid = cd.Kernel(start.quality, cd.similarity.Gaussian(0.05), 1.0)
    unmoved = cd.fit(valid, np.linspace(0.05, 0.95, 10), "marginal", max_steps=0)
    assert unmoved.kernel.log_amplitude == pytest.approx(1, abs=1e-3)


@pytest.mark.exhaustive
def test_any_optax_optimiser_and_an_honest_flag(capsys):
    start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.05))
    x = [0.1, 0.27, 0.5, 0.58, 0.9]
    best = cd.fit(start, x, "kdpp", progress=True)
    assert "log_likelihood=" in capsys.readouterr().err
    adam = optax.adam(0.1)
    early, late = (cd.fit(start, x, "kdpp", optimizer=adam, max_steps=n) for n in (1, 300))
    assert best.converged and late.converged and not early.converged
    assert late.log_likelihood == pytest.approx(float(best.log_likelihood), abs=1e-3)


@pytest.mark.exhaustive
def test_an_optimiser_that_waits_is_not_taken_for_a_stalled_one():
    start = cd.Kernel(cd.quality.Uniform(0.0, 1.0), cd.similarity.Gaussian(0.05))
    waiting = optax.MultiSteps(optax.sgd(0.3), 12)
    assert cd.fit(start, [0.1, 0.27, 0.5, 0.58, 0.9], "kdpp", optimizer=waiting).converged


def test_unconstrained_space_round_trips_and_stays_valid():
    kernel = cd.Kernel(
        cd.quality.Uniform([0, 1], [2, 3]), cd.similarity.Gaussian.from_cov([[2, 1], [1, 3]]), 1.0
    )
    assert set(cd.unconstrain(kernel)) == {"similarity.cov", "log_amplitude"}
    free = cd.unconstrain(kernel, ["quality.low", "quality.high", "similarity.cov"])
    chex.assert_trees_all_close(cd.constrain(kernel, free), kernel, rtol=1e-5)
    moved = cd.constrain(kernel, jax.tree.map(lambda a: 3 - 4 * a, free))
    assert (
        np.all(moved.quality.high > moved.quality.low)
        and np.linalg.eigvalsh(moved.similarity.cov)[0] > 0
    )


@pytest.mark.parametrize(
    "patterns, options, message",
    [
        (X + 1, {}, "outside the window"),
        ([X, X[[0, 1, 0]]], {}, "Pattern 1 has duplicate points"),
        ([], {}, "empty list"),
        (X, {"trainable": ["similarity.sigma"]}, "unknown leaf.*similarity.scale"),
        (X, {"model": "poisson"}, "model must be one of"),
        (X, {"optimizer": optax.adam}, r"such as optax.adam\(0.1\)"),
        (X.T, {}, r"\(\.\.\., n, 2\)"),
    ],
)
def test_bad_input(patterns, options, message):
    with pytest.raises(ValueError, match=message):
        cd.fit(make_kernel("Uniform", dim=2), patterns, **options)
