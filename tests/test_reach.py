"""High dimension, large sets, several devices, and accelerators."""

import ipaddress
import os
import re
import socket
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import contdpp_jax as cd
from contdpp_jax.mcmc.runner import run
from contdpp_jax.numerics.batching import chunk_size
from contdpp_jax.spectra.spectrum import as_expansion
from tests import oracles
from tests.models import MODELS
from tests.oracles import REFERENCE, cases, make_kernel
from tests.routes.spectrum.test_laws import KEY, decompose


@pytest.mark.parametrize(
    "dim, precision",
    cases(
        [(d, p) for d in (5, 10) for p in ("float32", "float64")],
        lambda *row: row == (10, "float32"),
    ),
)
def test_exact_in_high_dimension(dim, precision):
    name = f"Gaussian-Gaussian-{dim}"
    exact, scale = REFERENCE[name]["kdpp"], REFERENCE[name]["similarity"][1]
    with jax.enable_x64(precision == "float64"):
        process = cd.KDPP(cd.spectral(oracles.reference_kernel(name)), 10)
        assert process.tv_bound() == 0
        assert process.log_normalizer() == pytest.approx(exact["log_normalizer"], abs=2e-4)
        points = process.sample(KEY, (30000,))
        oracles.assert_repulsive_law(points, None, exact["mean_S"], exact["var_S"])

        def log_prob(scale):
            kernel = cd.Kernel(process.spectrum.kernel.quality, cd.similarity.Gaussian(scale))
            return cd.KDPP(cd.spectral(kernel, 256, exact=True), 10).log_prob(points)

        score = np.asarray(jax.jit(jax.jacfwd(log_prob))(scale))
    for values, mean in [
        (score, 0),
        (
            score * (oracles.statistic(points) - exact["mean_S"]),
            exact["d_mean_S_d_similarity_scale"],
        ),
    ]:
        assert abs(values.mean() - mean) < oracles.LIMIT * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("kind", cases([["kdpp"], ["dpp"]], lambda k: k == "dpp"))
def test_a_heavy_tail_with_frequent_repeats(kind):
    kernel = make_kernel(dim=2, scale=0.3, log_amplitude=0.0 if kind == "kdpp" else 0.4)
    short, long = (
        cd.spectral(kernel, 3 if kind == "dpp" else 10, exact=True),
        cd.spectral(kernel, 465),
    )
    x, w = oracles.grid(kernel, 96)
    k = 4 if kind == "kdpp" else None
    draws = (cd.KDPP(short, 4) if k else cd.DPP(short)).sample(KEY, (40000,))
    oracles.assert_repulsive_law(
        *((draws, None) if k else draws),
        *oracles.moments(oracles.own_features(long, x), w, oracles.bump(x), k),
    )


def mean_square(process, beta):
    """E Σ|x|² from Hermite functions' own: (n + 1/2) / β² on each axis."""
    logs = np.asarray(process.spectrum.log_eigenvalues, float)
    values, second = (
        np.exp(logs - logs[process.k]),
        (np.asarray(as_expansion(process.spectrum).functions.labels()) + 0.5).sum(1) / beta,
    )
    low, high = -50.0, 50.0
    for _ in range(60):
        z = (low + high) / 2
        chances = 1 / (1 + np.exp(-z) / values)
        low, high = (z, high) if chances.sum() < process.k else (low, z)
    return chances @ second


@pytest.mark.exhaustive
def test_a_thousand_points():
    process = cd.KDPP(
        cd.spectral(cd.Kernel(cd.quality.Gaussian([0, 0], 1), cd.similarity.Gaussian(0.5))), 1000
    )
    points = np.asarray(process.sample(KEY))
    assert (points**2).sum() == pytest.approx(mean_square(process, 3), rel=0.01)


def test_62_dimensions():
    process = cd.KDPP(
        cd.spectral(
            cd.Kernel(cd.quality.Gaussian(np.zeros(62), 1), cd.similarity.Gaussian(2**0.5))
        ),
        50,
    )
    points = process.sample(KEY, (100,))
    oracles.assert_law(np.square(points).sum((1, 2)), 50 * 31, 50 * 31)  # Next to no repulsion.
    np.testing.assert_allclose(
        process.log_prob(points), (-np.square(points) - np.log(np.pi) / 2).sum((1, 2)), rtol=1e-5
    )


def mesh_of(count):
    return jax.make_mesh((count,), ("draws",), devices=jax.devices()[:count])


def test_the_same_draws_on_any_number_of_devices():
    process = cd.DPP(cd.spectral(make_kernel(log_amplitude=2.0), 12))
    alone = process.sample(KEY, (200,))
    for count in (3, 4):
        spread = process.sample(KEY, (200,), mesh=mesh_of(count))
        chex.assert_trees_all_close(*jax.tree.map(np.asarray, (spread, alone)), atol=1e-6)
    assert len({shard.data.shape[0] for shard in spread.points.addressable_shards}) == 1
    assert spread.points.addressable_shards[0].data.shape[0] == 50

    sampler = cd.Gibbs(make_kernel(), 3)
    alone, spread = (
        cd.run_chains(KEY, sampler, num_draws=3, mesh=mesh).points for mesh in (None, mesh_of(3))
    )
    np.testing.assert_allclose(spread, alone, atol=1e-4)


@pytest.mark.parametrize("count", cases([[8], [7]], lambda count: False))
def test_a_mesh_that_is_also_the_ambient_one(count):
    process, sampler = cd.KDPP(cd.spectral(make_kernel(), 12), 3), cd.Gibbs(make_kernel(), 3)

    def draws(mesh):
        chains = cd.run_chains(KEY, sampler, num_chains=count, num_draws=3, mesh=mesh)
        points = process.sample(KEY, (count,), mesh=mesh)
        scores = jax.jit(lambda key: process.log_prob(process.sample(key, (count,), mesh=mesh)))
        return jax.tree.map(np.asarray, (points, scores(KEY), chains.points))

    with jax.set_mesh(mesh_of(4)):
        spread = draws(mesh_of(4))
    chex.assert_trees_all_close(spread, draws(None), atol=1e-4)


WORKER = """
import sys, jax, numpy as np
address = "127.0.0.1:" + sys.argv[2]
jax.distributed.initialize(
    address, 2, int(sys.argv[1]), cluster_detection_method="deactivate",
    coordinator_bind_address=address, initialization_timeout=120,
)
import contdpp_jax as cd
kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
process, key = cd.KDPP(cd.spectral(kernel, 12), 3), jax.random.key(0)
sampler = cd.Gibbs(kernel, 3)
for draw in (
    lambda mesh: process.sample(key, (8,), mesh=mesh),
    lambda mesh: cd.run_chains(key, sampler, num_chains=8, num_draws=2, mesh=mesh).points,
):
    (shard,) = draw(jax.make_mesh((2,), ("draws",))).addressable_shards
    assert shard.data.shape[0] == 4
    np.testing.assert_allclose(shard.data, draw(None)[shard.index], atol=1e-4)
print("same draws")
"""


def host_is_loopback():
    try:
        return all(
            ipaddress.ip_address(a[4][0]).is_loopback
            for a in socket.getaddrinfo(socket.gethostname(), None)
        )
    except OSError:
        return False


@pytest.mark.exhaustive
def test_two_processes():
    if not host_is_loopback():
        pytest.skip("the host name does not resolve to loopback, where the processes must stay")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    settings = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    settings["XLA_FLAGS"] = settings["XLA_FLAGS"].replace("device_count=4", "device_count=1")
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, rank, port],
            env=settings,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        for rank in "01"
    ]
    try:
        for worker in workers:
            output = worker.communicate(timeout=240)[0]
            assert "same draws" in output, output
    finally:
        for worker in workers:
            worker.kill()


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


@pytest.mark.parametrize(
    "name", cases([[n] for n in PROGRAMS], lambda n: n in ("spectral", "chains", "walks"))
)
def test_lowers_for_accelerators_in_float32(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(0.5).mlir_module()
    code = "\n".join(
        line.partition(" loc(")[0] for line in text.splitlines() if not line.startswith("#loc")
    )
    assert not re.search(r"callback|[<x](f|ui)64>", code)
    products = [line for line in code.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_an_accelerator_gets_wide_chunks():
    assert chunk_size(16, 20_000, "cpu") == 16 and chunk_size(16, 20_000, "gpu") > 1000
