"""``batch_size`` bounds the memory in use, and changes no result."""

import itertools
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.models import MODELS
from tests.oracles import make_kernel
from tests.tables import cases

KEY, COUNT = jax.random.key(0), 45


def chains(sampler):
    def run(key, **options):
        found = cd.run_chains(key, sampler, num_chains=9, num_draws=3, thin=2, **options)
        return found.points, found.mask, found.info, found.state

    return run


def draws(process, *args):
    return lambda key, **options: process.sample(key, COUNT, *args, **options)


def mixture(key, **options):
    data = np.random.default_rng(0).normal(size=20)
    return cd.RepulsiveMixture(2).fit(key, data, num_draws=3, burn_in=2, thin=1, **options).means


def spectrum():
    return cd.spectral(make_kernel(log_amplitude=1.0), 12)


CALLS = {
    "spectrum": lambda: draws(cd.KDPP(spectrum(), 4)),
    "inverse_cdf": lambda: draws(cd.DPP(spectrum()), "inverse_cdf"),
    "walk": lambda: draws(cd.KDPP(MODELS["Matern"].kernel(), 4)),
    "random walk": lambda: draws(cd.DPP(MODELS["Matern"].kernel(), 16)),
    "stationary": lambda: draws(
        cd.spatial.Process(cd.spatial.Gauss(5.0, 0.1), cd.spatial.Window.box(0, 1))
    ),
    "finite": lambda: lambda key, **options: cd.finite.sample_dpp(key, np.eye(5), COUNT, **options),
    "Gibbs": lambda: chains(cd.Gibbs(make_kernel(), 3)),
    "BirthDeath": lambda: chains(cd.BirthDeath(make_kernel(log_amplitude=2.0), 5)),
    "Metropolis": lambda: chains(cd.Metropolis(make_kernel(), cd.KDPP(spectrum(), 3))),
    "mixture": lambda: mixture,
}


@pytest.mark.parametrize(
    "name, policy",
    cases(
        itertools.product(CALLS, ["cpu", "accelerator"]),
        lambda *row: row in [("random walk", "cpu"), ("BirthDeath", "cpu")],
    ),
    indirect=["policy"],
)
def test_it_changes_no_result(name, policy, float64):
    call = CALLS[name]()
    whole = call(KEY)
    chex.assert_trees_all_close(call(KEY, batch_size=4), whole, atol=1e-9)
    if name != "mixture":
        traced = jax.jit(lambda key: call(key, batch_size=7))(KEY)
        chex.assert_trees_all_close(traced, whole, atol=1e-9)


@pytest.mark.parametrize("batch_size", [0, 2.5, True])
def test_a_bad_one_is_refused(batch_size):
    with pytest.raises(ValueError, match="batch_size must be"):
        cd.KDPP(spectrum(), 4).sample(KEY, batch_size=batch_size)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["draws", "chains"])
def test_it_bounds_the_memory_of_a_compiled_call(name, policy):
    kernel = MODELS["Matern"].kernel()

    def call(key):
        if name == "draws":
            return cd.KDPP(kernel, 20).sample(key, 100_000, batch_size=64)
        sampler = cd.Gibbs(kernel, 20)
        return cd.run_chains(key, sampler, num_chains=4096, num_draws=50, batch_size=64).points

    memory = jax.jit(call).lower(KEY).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2 * memory.output_size_in_bytes


PEAK = """
import resource, sys, jax, contdpp_jax as cd
kernel = cd.Kernel(cd.quality.Uniform([0, 0], [1, 1]), cd.similarity.Gaussian(0.1))
process, sampler, key = cd.KDPP(kernel, 4), cd.Gibbs(kernel, 4, "resample"), jax.random.key(0)
call = {
    "draws": lambda n: process.sample(key, 4096 * n),
    "chains": lambda n: cd.run_chains(key, sampler, num_chains=4096, num_draws=n),
}[sys.argv[1]]
call(2)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
result = sum(leaf.nbytes for leaf in jax.tree.leaves(call(500)))
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / result)
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak as Linux reports it")
@pytest.mark.parametrize("name", ["draws", "chains"])
def test_an_eager_call_needs_under_three_times_its_result(name):
    assert float(subprocess.check_output([sys.executable, "-c", PEAK, name])) < 3
