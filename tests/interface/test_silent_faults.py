"""Arguments, leaves and coarse spectra that could give a plausible wrong answer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions

import contdpp_jax as cd
from tests import oracles

Q, S = cd.quality, cd.similarity
KEY = jax.random.key(0)


def narrow(scale):
    return cd.Kernel(Q.Gaussian(0.0, 1.0), S.Gaussian(scale))


def test_a_coarse_spectrum_is_nan_under_a_trace_unless_a_tolerance_allows_it():
    def total(scale, tolerance=None):
        return cd.KDPP(cd.spectral(narrow(scale), 16), 5, tolerance).log_normalizer()

    assert np.isnan(jax.jit(total)(0.05)) and np.isfinite(jax.jit(total)(1.0))
    assert np.isfinite(jax.jit(lambda scale: total(scale, 1.0))(0.05))
    assert np.isnan(jax.jit(lambda s: cd.DPP(cd.spectral(narrow(s), 16)).expected_size())(0.05))
    with pytest.raises(ValueError, match="higher rank"):
        cd.checked(jax.jit(total))(0.05)


def test_checked_gives_the_eager_warnings():
    total = jax.jit(lambda s: cd.KDPP(cd.nystrom(KEY, narrow(s), 8), 3).log_normalizer())
    with pytest.warns(cd.TruncationWarning, match="Raise the rank"):
        assert np.isfinite(cd.checked(total)(0.2))
    with warnings.catch_warnings(action="error", category=cd.TruncationWarning):
        cd.checked(total)(3.0)


@pytest.mark.exhaustive
def test_checked_gives_a_chains_warnings():
    def run(log_amplitude):
        sampler = cd.BirthDeath(cd.Kernel(Q.Uniform(0.0, 1.0), S.Gaussian(0.01), log_amplitude), 3)
        return cd.run_chains(KEY, sampler, num_draws=20).points

    with pytest.warns(cd.TruncationWarning, match="met max_points"):
        cd.checked(jax.jit(run))(3.0)


def test_exact_has_an_effect_or_is_refused():
    polynomial = cd.Kernel(Q.Gaussian(0.0, 1.0), S.Polynomial(3, 1.0))
    for call in (
        lambda: cd.spectral(narrow(0.5), exact="no"),
        lambda: cd.spectral(polynomial, 2, exact=True),
    ):
        with pytest.raises(ValueError, match="exact"):
            call()


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("family", "name"),
    [
        (distributions.Beta, "concentration1"),
        (distributions.LogNormal, "loc"),
        (distributions.StudentT, "df"),
    ],
)
def test_a_distributions_parameter_has_its_effect(family, name):
    kernel, x = cd.Kernel(Q.Density(family(2.0, 2.0)), S.Matern(0.1)), jnp.array([[0.7]])
    free = cd.unconstrain(kernel)
    assert {key.rpartition(".")[2] for key in free if "quality" in key} == set(
        family.arg_constraints
    )
    free[f"quality.distribution.{name}"] = 40.0 if name == "loc" else np.log(40)
    moved = cd.constrain(kernel, free).quality
    assert 2 * moved.log_value(x)[0] == oracles.approx(family(40.0, 2.0).log_prob(0.7), rel=1e-4)
    assert moved.sample(KEY, 400).std() == oracles.approx(
        Q.Density(family(40.0, 2.0)).sample(KEY, 400).std(), rel=1e-3
    )


def test_the_intensity_of_equal_rows_is_that_of_their_one_point():
    rows = np.float32([[0.0]] * 10 + [[1.0], [2.0], [3.0], [4.0]])
    process = cd.KDPP(cd.Kernel(Q.Points(rows), S.Gaussian(1.0)), 3)
    merged = cd.KDPP(cd.Kernel(Q.Points(rows[9:], [10, 1, 1, 1, 1]), S.Gaussian(1.0)), 3)
    np.testing.assert_allclose(process.intensity(rows[9:]), merged.intensity(rows[9:]), rtol=1e-4)
    assert process.intensity(np.unique(rows, axis=0)).sum() == pytest.approx(3, abs=1e-4)


def test_a_new_python_number_compiles_nothing(compilations):
    def mean(c):
        quality = Q.Weighted(Q.Uniform(0.0, 1.0), lambda x: -c * x[0])
        return np.mean(np.asarray(cd.KDPP(cd.Kernel(quality, S.Matern(0.2)), 2).sample(KEY, 64)))

    first = mean(1.0)
    compilations.clear()
    assert mean(8) < mean(4.0) < first and not compilations


@pytest.mark.exhaustive
def test_new_programs_do_not_pile_up():
    def executables():
        return len(jax.devices()[0].client.live_executables())

    counts = []
    for power in range(2, 130):
        kernel = cd.Kernel(
            Q.Weighted(Q.Uniform(0.0, 1.0), lambda x, p=power: x[0] ** p), S.Matern(0.2)
        )
        kernel.matrix(np.zeros((1, 1)), np.ones((1, 1)))
        counts.append(executables())
    assert max(counts[64:]) - min(counts[64:]) < 52 and (np.diff(counts[64:]) < -30).any()


@pytest.mark.optimised
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.exhaustive) for s in range(1, 6))]
)
def test_a_narrow_mode_keeps_its_share(seed):
    def log_density(x):
        modes = [
            jax.scipy.stats.norm.logpdf(x, at, sd).sum() for at, sd in ((0.3, 0.05), (0.75, 0.005))
        ]
        return jnp.logaddexp(*modes)

    found = Q.Points.from_log_density(
        jax.random.key(seed), log_density, Q.Uniform(np.zeros(4), 1.0)
    )
    # The sampler's own noise is about twice that of as many independent points.
    assert np.mean(found.points.mean(1) > 0.6) == pytest.approx(
        0.5, abs=oracles.LIMIT * 2 * 0.5 / 128
    )
