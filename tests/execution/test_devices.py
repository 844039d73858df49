"""The same draws on several devices, and in several processes."""

import ipaddress
import os
import socket
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.oracles import make_kernel

KEY = jax.random.key(0)
pytestmark = pytest.mark.exhaustive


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


@pytest.mark.parametrize("count", [8, 7])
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
