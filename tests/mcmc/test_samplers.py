import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from tests import oracles
from tests.models import Matern32
from tests.oracles import REFERENCE, make_kernel, reference_kernel
from tests.tables import PRECISIONS, pairwise

KEY = jax.random.key(0)


def run(sampler, chains=100, draws=32, burn_in=32, **options):
    return cd.run_chains(
        KEY, sampler, num_chains=chains, num_draws=draws, burn_in=burn_in, **options
    )


def assert_row(chains, exact):
    varying = "mean_size" in exact
    oracles.assert_repulsive_law(
        chains.points, chains.mask if varying else None, exact["mean_S"], exact["var_S"]
    )
    if varying:
        oracles.assert_law(chains.mask.sum(-1), exact["mean_size"], exact["var_size"])


def assert_law_and_not_another(draws, values, right, wrong):
    """The ``draws`` take these ``values`` with the ``right`` weights, and not the ``wrong``."""

    def worst(weights):
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        return np.abs(oracles.z_scores(draws, mean, variance)).max()

    assert worst(right) < oracles.LIMIT < worst(wrong)


def run_gibbs(name):
    exact = REFERENCE[name]["kdpp"]
    draws = 256 if name.endswith(("10", "Laplacian-1")) else 64
    return run(cd.Gibbs(reference_kernel(name), exact["k"]), draws=draws, burn_in=64), exact


def run_metropolis(name, kind):
    exact, kernel = REFERENCE[name][kind], reference_kernel(name, 2.0)
    spectrum = cd.spectral(kernel)
    proposal = cd.KDPP(spectrum, exact["k"]) if kind == "kdpp" else cd.DPP(spectrum)
    draws = 384 if name.endswith("Laplacian-1") else 96  # The law moves slowly with this scale.
    return run(cd.Metropolis(kernel, proposal), draws=draws, burn_in=16), exact


def run_birth_death(name):
    chains = run(cd.BirthDeath(reference_kernel(name, 2.0), 28), draws=64, burn_in=16)
    assert not chains.info.at_capacity.any()
    return chains, REFERENCE[name]["dpp"]


SAMPLERS = {
    "Gibbs": run_gibbs,
    "BirthDeath": run_birth_death,
    "Metropolis-kdpp": functools.partial(run_metropolis, kind="kdpp"),
    "Metropolis-dpp": functools.partial(run_metropolis, kind="dpp"),
}


@pytest.mark.optimised
@pytest.mark.parametrize(
    "quality, similarity, dim, sampler, dtype",
    pairwise(
        ["Gaussian", "Laplacian", "Cauchy", "Uniform"],
        ["Gaussian", "Laplacian", "Cauchy", "Polynomial"],
        [1, 2, 5, 10],
        SAMPLERS,
        PRECISIONS,
        usual=[
            ("Gaussian", "Gaussian", 2, "Gibbs", "float32"),
            ("Gaussian", "Gaussian", 2, "BirthDeath", "float32"),
        ],
        special=[("Uniform", "Gaussian", 1, "Gibbs", "float32")],  # Its table's nodes never move.
        valid=lambda q, s, dim, sampler, _: (
            f"{q}-{s}-{dim}" in REFERENCE and (dim <= 2 or sampler == "Gibbs")
        ),
    ),
    indirect=["dtype"],
)
def test_chains_match_exact_values(quality, similarity, dim, sampler, dtype):
    assert_row(*SAMPLERS[sampler](f"{quality}-{similarity}-{dim}"))


def test_metropolis_corrects_a_wrong_proposal(dtype):
    exact, proposal = (
        REFERENCE["Gaussian-Gaussian-1"]["kdpp"],
        cd.KDPP(cd.spectral(make_kernel(scale=0.42), 24), 5),
    )
    chains = run(cd.Metropolis(make_kernel(), proposal), draws=64)
    assert_row(chains, exact)
    assert 0.3 < chains.info.acceptance_rate.mean() < 0.95
    raw = oracles.statistic(proposal.sample(KEY, (6400,)))
    assert abs(oracles.z_scores(raw, exact["mean_S"], exact["var_S"])[0]) > oracles.LIMIT


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_birth_death_mixes_at_a_huge_amplitude_and_reports_its_cap():
    kernel = make_kernel(log_amplitude=8.0)
    chances = 1 / (1 + np.exp(-8) * 2.0 ** np.arange(60) / 0.886227)
    sizes = run(cd.BirthDeath(kernel, 24), burn_in=64).mask.sum(-1)
    oracles.assert_law(sizes, chances.sum(), chances @ (1 - chances))
    with pytest.warns(cd.TruncationWarning, match="max_points"):
        assert (
            run(cd.BirthDeath(make_kernel(scale=0.05, log_amplitude=8.0), 24), burn_in=4)
            .info.at_capacity.any(1)
            .all()
        )


@functools.cache
def exact_gibbs_alpha(variance):
    """Of a plain NumPy sampler that inverts each conditional on a fine grid."""
    rng, cells = np.random.default_rng(0), (np.arange(200) + 0.5) / 200
    x, sweeps = np.tile(np.linspace(0.05, 0.95, 15), (40, 1)), []
    for _ in range(120):
        for i in range(15):
            others = np.delete(x, i, 1)[..., None]
            cross, matrix = (
                np.exp(-((others - y) ** 2) / (2 * variance)) for y in (cells, others.mT)
            )
            cdf = np.maximum(1 - (cross * (np.linalg.inv(matrix) @ cross)).sum(1), 0).cumsum(1)
            x[:, i] = (
                cells[(cdf < rng.random((40, 1)) * cdf[:, -1:]).sum(1)]
                + (rng.random(40) - 0.5) / 200
            )
        sweeps.append(x.copy())
    return float(cd.diagnostics.ess_coefficient(np.stack(sweeps[20:], 1)[..., None]))


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("variance, movement", [(0.01, 0.084), (0.001, 0.16)])
def test_the_papers_mixing_experiment(variance, movement, dtype):
    kernel = cd.Kernel(cd.quality.Uniform(-0.5, 0.5), cd.similarity.Gaussian(variance**0.5))
    chains = run(cd.Gibbs(kernel, 15), draws=100, burn_in=100)
    assert np.isfinite(chains.points).all()
    assert cd.diagnostics.average_movement(chains) == pytest.approx(movement, rel=0.06)
    assert cd.diagnostics.ess_coefficient(chains) == pytest.approx(
        exact_gibbs_alpha(variance), abs=0.03
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("absorbed", [True, False])
def test_tilt_matches_quadrature(absorbed):
    tilt = cd.GaussianTilt(np.array([4.0, 0.0]).reshape(2, 1, 1), np.array([[2.0], [0.5]]))
    kernel = make_kernel(scale=1.0)
    chains = run(cd.Gibbs(kernel, 2, tilt=tilt if absorbed else lambda i, x: tilt(i, x)), draws=96)
    x, y = np.meshgrid(*[np.linspace(-6, 6, 400)] * 2)
    independent = np.exp(-((x - 0.25) ** 2) - (y - 0.25) ** 2 - 2 * x * x + 2 * x + y / 2)
    gaps = chains.points[..., 0, 0] - chains.points[..., 1, 0]
    assert_law_and_not_another(gaps, x - y, independent * -np.expm1(-((x - y) ** 2)), independent)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_a_users_radial_matern():
    kernel = cd.Kernel(cd.quality.Uniform([0, 0], 2), Matern32(1.0))
    x, w = oracles.grid(kernel, 32)
    exact = oracles.moments(oracles.true_features(kernel, x), w, oracles.bump(x), 5)
    oracles.assert_repulsive_law(run(cd.Gibbs(kernel, 5)).points, None, *exact)
    with pytest.raises(ValueError, match=r"not a product.*cd\.Gibbs"):
        cd.spectral(kernel)


class Cubic(cd.similarity.Similarity):
    def __call__(self, x, y):
        return jnp.exp(-(jnp.linalg.norm(x - y, axis=-1) ** 3))


def test_an_indefinite_similarity_never_gives_quiet_draws(dtype):
    kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), Cubic())
    with pytest.raises(ValueError, match="not positive semidefinite"):
        run(cd.Gibbs(kernel, 5), chains=4)
    assert np.isnan(jax.jit(lambda k: run(cd.Gibbs(k, 5), chains=4).points)(kernel)).any()


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["Metropolis", "BirthDeath"])
def test_the_other_samplers_notice_an_indefinite_similarity(kind):
    kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), Cubic(), 3.0)
    second = cd.KDPP(cd.spectral(make_kernel(), 12), 5) if kind == "Metropolis" else 12
    with pytest.raises(ValueError, match="not positive semidefinite"):
        run(getattr(cd, kind)(kernel, second), chains=4)


@pytest.mark.exhaustive
def test_a_matrix_singular_within_rounding_is_flagged_under_a_trace():
    sampler = cd.Gibbs(make_kernel("Uniform", scale=5.0), 15)
    chains = jax.jit(lambda s: run(s, chains=2, draws=2, burn_in=0))(sampler)
    assert np.isnan(chains.points).all() and not chains.info.is_valid.any()


class TwoModes(cd.quality.Quality):
    """q² is 0.25 N(-50, 1) + 0.75 N(50, 1)."""

    dim = 1

    def log_value(self, x):
        return (
            jnp.logaddexp(-((x[..., 0] + 50) ** 2) / 2, np.log(3) - (x[..., 0] - 50) ** 2 / 2) / 2
        )

    def sample(self, key, shape=()):
        side, noise = jax.random.split(key)
        centres = jnp.where(jax.random.bernoulli(side, 0.75, (*shape, 1)), 50.0, -50.0)
        return centres + jax.random.normal(noise, (*shape, 1))


@pytest.mark.exhaustive
def test_two_far_modes_get_their_mass(dtype):
    starts = np.repeat([[-50.0, -49.0], [49.0, 50.0]], 50, axis=0)[..., None]
    chains = run(cd.Gibbs(cd.Kernel(TwoModes(), cd.similarity.Gaussian(1.0)), 2), initial=starts)
    together = 1 - 5**-0.5  # E(1 - k²) for two points in one mode.
    counts = (chains.points > 0).sum((2, 3))
    assert_law_and_not_another(counts, np.arange(3), [together, 6, 9 * together], [1, 6, 9])
    assert cd.diagnostics.split_rhat(chains) < 1.05
