"""Conventions that hold at every entry point: what counts as points, keys, and pickling."""

import functools
import pickle

import chex
import jax
import numpy as np
import pandas
import pytest

import contdpp_jax as cd
from tests.tables import PRECISIONS, cases

KEY = jax.random.key(0)


def kernel():
    return cd.Kernel(cd.quality.Uniform([0], 8), cd.similarity.Gaussian(1))


def spectrum():
    return cd.spectral(kernel(), np.int64(8))


def mixture(key, data):
    return cd.RepulsiveMixture(2).fit(key, data, num_draws=4, burn_in=0, thin=1)


TAKES_POINTS = {
    "Kernel.matrix": lambda x: kernel().matrix(x, x),
    "Spectrum.matrix": lambda x: spectrum().matrix(x, x),
    "eigenfunctions": lambda x: spectrum().eigenfunctions(x),
    "landmarks": lambda x: cd.nystrom(KEY, kernel(), 3, x).log_eigenvalues,
    "KDPP.log_prob": lambda x: cd.KDPP(spectrum(), 3).log_prob(x),
    "KDPP.intensity": lambda x: cd.KDPP(spectrum(), 3).intensity(x),
    "KDPP.condition": lambda x: cd.KDPP(spectrum(), 4).condition(x).log_normalizer(),
    "DPP.log_prob": lambda x: cd.DPP(spectrum()).log_prob(x),
    "DPP.intensity": lambda x: cd.DPP(spectrum()).intensity(x),
    "DPP.condition": lambda x: cd.DPP(spectrum()).condition(x).expected_size(),
    "Gibbs.init": lambda x: cd.Gibbs(kernel(), 3).init(x).position,
    "BirthDeath.init": lambda x: cd.BirthDeath(kernel(), 4).init(x).position,
    "run_chains": lambda x: cd.run_chains(KEY, cd.Gibbs(kernel(), 3), initial=x).points,
    "log_likelihood": lambda x: cd.log_likelihood(kernel(), x),
    "fit": lambda x: cd.fit(kernel(), x, max_steps=2).log_likelihood,
    "coverage": lambda x: cd.diagnostics.coverage([1, 2, 7], x, [0.5, 1.5]),
    "pair_correlation": lambda x: (
        cd.diagnostics.pair_correlation(x, kernel().quality, [0, 2, 5]).value
    ),
    "log_density": lambda x: mixture(KEY, [0, 1, 4]).log_density(x),
}
TAKES_A_TABLE = {
    "RepulsiveMixture.fit": lambda x: mixture(KEY, x).means,
    "diverse_perturbations": lambda x: cd.diverse_perturbations(KEY, x, [2], 3),
}


@pytest.mark.parametrize(
    "name, precision",
    cases(
        [(n, p) for n in TAKES_POINTS | TAKES_A_TABLE for p in PRECISIONS],
        lambda name, p: p == "float32" and name in ("KDPP.log_prob", "Kernel.matrix", "Gibbs.init"),
    ),
)
def test_any_container_gives_the_same_answer(name, precision):
    call = (TAKES_POINTS | TAKES_A_TABLE)[name]
    with jax.enable_x64(precision == "float64"):
        clean = call(np.array([[0.0], [1.0], [4.0]]))
        assert np.isfinite(clean).all() and clean.dtype == precision
        for x in (
            [0, 1, 4],
            ([0], [1], [4]),
            np.array([0, 1, 4], np.uint8),
            np.array([0, 1, 4], np.float16),
            jax.numpy.array([0, 1, 4]),
            pandas.Series([0, 1, 4], index=[7, 8, 9]),
            pandas.DataFrame({"x": [0, 1, 4]}),
        ):
            np.testing.assert_array_equal(call(x), clean)
        for x, message in [([0, np.nan, 4], "NaN"), (["a", "b", "c"], "real numbers")]:
            with pytest.raises(ValueError, match=message):
                call(x)
        if name in TAKES_POINTS:
            with pytest.raises(ValueError, match=r"shape \(.*, 1\)"):
                call(np.array([[0, 1, 4]]))


def chains(sampler, key):
    return cd.run_chains(key, sampler, num_draws=2, burn_in=3).points


TAKES_A_KEY = {
    "Quality.sample": lambda key: kernel().quality.sample(key, (3,)),
    "nystrom": lambda key: cd.nystrom(key, kernel(), 4, "iid").matrix([1, 5], [2, 7]),
    "rff": lambda key: cd.rff(key, kernel(), 4).matrix([1, 5], [2, 7]),
    "KDPP": lambda key: cd.KDPP(spectrum(), 3).sample(key, (4,)),
    "DPP": lambda key: cd.DPP(spectrum()).sample(key, (4,), "inverse_cdf").points,
    "expectation": lambda key: cd.expectation(key, jax.numpy.sum, cd.KDPP(spectrum(), 3), 4),
    "Gibbs": lambda key: chains(cd.Gibbs(kernel(), 3), key),
    "BirthDeath": lambda key: chains(cd.BirthDeath(kernel(), 16), key),
    "Metropolis": lambda key: chains(cd.Metropolis(kernel(), cd.KDPP(spectrum(), 3)), key),
    "sample_dpp": lambda key: cd.finite.sample_dpp(key, np.eye(20)).astype(float),
    "sample_dual": lambda key: cd.finite.sample_dual(key, np.eye(20), 5),
    "diverse_perturbations": functools.partial(
        cd.diverse_perturbations, data=[0, 1, 4], reference=[2], k=3
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", TAKES_A_KEY)
def test_one_key_gives_one_answer_however_it_is_passed(name, precision):
    call, keys = TAKES_A_KEY[name], jax.random.split(KEY)
    legacy = jax.random.key_data(keys)
    with jax.enable_x64(precision == "float64"):
        eager = np.stack([call(key) for key in keys])
        assert np.abs(eager[0] - eager[1]).max() > 0.01
        np.testing.assert_array_equal(call(legacy[0]), eager[0])
        chex.assert_trees_all_close(
            (jax.jit(call)(keys[0]), jax.vmap(call)(legacy)), (eager[0], eager), atol=2e-3
        )
        if eager.ndim == 5:
            assert len(np.unique(eager[0, :, -1, 0])) == 4  # The chains differ.
        for wrong in (0, keys):
            with pytest.raises(ValueError, match="one PRNG key"):
                call(wrong)


def test_a_pickled_process_draws_the_same_sets():
    process = cd.KDPP(spectrum(), 3)
    copy = pickle.loads(pickle.dumps(process))
    np.testing.assert_array_equal(copy.sample(KEY, (4,)), process.sample(KEY, (4,)))
    with pytest.raises(AttributeError, match="immutable"):
        copy.k = 4
