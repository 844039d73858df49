"""What a GPU or a TPU would run: its branch of the batching code, on the CPU, and its lowering."""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.mcmc.runner import run
from contdpp_jax.numerics import batching
from tests import oracles
from tests.models import MODELS
from tests.oracles import REFERENCE, decompose, make_kernel
from tests.spatial.oracles import HOLED, HOLED_BOXES, Truth
from tests.tables import cases

KEY = jax.random.key(0)

# It is part of jit's cache key, so that no program traced for the CPU is reused.
ON_ACCELERATOR = jax.make_user_context(False)


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    """The library takes its device for a GPU, with room for a few thousand lanes at once."""
    questions = []

    def default_backend():
        questions.append(ON_ACCELERATOR.value)
        return "gpu"

    monkeypatch.setattr(jax, "default_backend", default_backend)
    monkeypatch.setattr(batching, "_ACCELERATOR_ELEMENTS", 2**22)
    with ON_ACCELERATOR(True):
        yield
    assert questions and all(questions)


def test_an_accelerator_gets_wide_chunks():
    assert batching.chunk_size(16, 1000, "cpu") == 16 and batching.chunk_size(16, 1000) > 1000


def assert_reference_law(draws, kind):
    exact = REFERENCE["Gaussian-Gaussian-1"][kind]
    points, mask = (draws, None) if kind == "kdpp" else draws
    oracles.assert_repulsive_law(points, mask, exact["mean_S"], exact["var_S"])


def reference():
    return oracles.reference_kernel("Gaussian-Gaussian-1", 2.0)


PROCESSES = {
    "spectral": lambda: cd.KDPP(cd.spectral(reference()), 5),
    "nystrom": lambda: cd.DPP(cd.nystrom(KEY, reference(), 64)),
    "walk": lambda: cd.KDPP(reference(), 5, route="walk"),
    "random walk": lambda: cd.DPP(reference(), 16, route="walk"),
}
COUNT = 3001  # Several chunks, of which the last is part padding.


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name, call",
    cases(
        itertools.product(PROCESSES, ["eager", "jit"]),
        lambda *row: row in [("spectral", "eager"), ("walk", "jit")],
    ),
)
def test_draws_have_their_law(name, call):
    process = PROCESSES[name]()
    draw = functools.partial(type(process).sample, shape=COUNT)
    draws = (jax.jit(draw) if call == "jit" else draw)(process, KEY)
    assert_reference_law(draws, "kdpp" if isinstance(process, cd.KDPP) else "dpp")
    firsts = np.asarray(jax.tree.leaves(draws)[0])[:, :2].reshape(COUNT, -1)
    assert len(np.unique(firsts, axis=0)) > 0.97 * COUNT  # No chunk repeats another's seeds.


SAMPLERS = {
    "Gibbs": lambda: cd.Gibbs(reference(), 5),
    "BirthDeath": lambda: cd.BirthDeath(reference(), 16),
    "Metropolis": lambda: cd.Metropolis(reference(), PROCESSES["spectral"]()),
}


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", SAMPLERS)
def test_chains_have_their_law(name):
    chains = cd.run_chains(KEY, SAMPLERS[name](), num_chains=1501, num_draws=4, burn_in=32)
    if name == "BirthDeath":
        assert_reference_law((chains.points, chains.mask), "dpp")
    else:
        assert_reference_law(chains.points, "kdpp")


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_walks_normaliser():
    process, exact = PROCESSES["walk"](), REFERENCE["Gaussian-Gaussian-1"]["kdpp"]
    miss = process.log_normalizer() - (exact["log_normalizer"] + 2 * process.k)
    assert abs(miss) < oracles.LIMIT * process.log_normalizer_error() < 0.1


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_stationary_patterns_have_their_law():
    truth = Truth("Gauss", 20.0, 1.0)
    draws = cd.spatial.Process(truth.model(), HOLED).sample(KEY, 1001)
    oracles.assert_repulsive_law(*draws, *truth.moments(HOLED_BOXES, 0.03, oracles.bump))


def draws_and_gradients(name, quality):
    def loss(scale):
        spectrum = decompose(name, make_kernel(quality, dim=2, scale=scale), 6)
        fixed, free = cd.KDPP(spectrum, 3), cd.DPP(spectrum, 6)
        x = fixed.sample(KEY, (2,))
        total = (
            x.sum()
            + fixed.sample(KEY, (), "inverse_cdf").sum()
            + fixed.log_prob(x).sum()
            + free.intensity(x).sum()
        )
        if quality == "Gaussian":
            total += cd.expectation(KEY, lambda s: s.mask.sum(), free, 2)
        return total

    return jax.value_and_grad(loss)


def chains(scale):
    kernel = make_kernel(dim=2, scale=scale)
    proposal = cd.KDPP(cd.spectral(kernel, 36, exact=True), 3)
    samplers = (
        cd.Gibbs(kernel, 3),
        cd.Gibbs(kernel, 3, "resample"),
        cd.BirthDeath(kernel, 4),
        cd.Metropolis(kernel, proposal),
    )
    return [cd.run_chains(KEY, sampler, num_draws=2).points for sampler in samplers]


def others(scale):
    mixture = cd.RepulsiveMixture(3, scale)._chain(jnp.eye(4, 2))
    kernel = make_kernel("Cauchy", "Laplacian", 3, scale)
    return (
        run(KEY, mixture, None, 2, 2, 0, 1, False, None),
        cd.finite.sample_kdpp(KEY, scale * jnp.eye(4), 2),
        cd.finite.sample_dual(KEY, scale * jnp.eye(4)),
        cd.DPP.from_marginal(cd.nystrom(KEY, kernel, 4), 4).condition(jnp.ones((1, 3))).sample(KEY),
        cd.KDPP(cd.rff(KEY, make_kernel(dim=3, scale=scale), 4), 2).sample(KEY),
        jax.grad(lambda s: cd.log_likelihood(make_kernel("Uniform", scale=s), [0.0, 1.0], "kdpp"))(
            scale
        ),
    )


def walks(scale):
    total = 0
    for name in ("Weighted", "Image", "Polygon", "Function", "Matern-any"):
        kernel = MODELS[name].kernel(scale)
        fixed, free = cd.KDPP(kernel, 3), cd.DPP(kernel, 4)
        x = jnp.full((1, kernel.dim), 0.5)
        total += (
            cd.expectation(KEY, jnp.sum, fixed.condition(x), 2)
            + free.intensity(x, num_samples=16).sum()
        )
        total += cd.expectation(KEY, lambda s: s.mask.sum(), free, 2) + fixed.log_normalizer(
            num_samples=16
        )
    return total


PROGRAMS = {
    "walks": jax.value_and_grad(walks),
    "spectral": draws_and_gradients("spectral", "Gaussian"),
    "box": draws_and_gradients("spectral", "Uniform"),
    "nystrom": draws_and_gradients("nystrom", "Uniform"),
    "rff": draws_and_gradients("rff", "Gaussian"),
    "chains": chains,
    "others": others,
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_accelerators_in_float32(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(0.5).mlir_module()
    code = "\n".join(
        line.partition(" loc(")[0] for line in text.splitlines() if not line.startswith("#loc")
    )
    assert not re.search(r"callback|[<x](f|ui)64>", code)
    products = [line for line in code.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
