"""A caller's own mesh gives the results of one device, with JAX's default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import contdpp_jax as cd
from tests.oracles import make_kernel
from tests.tables import cases

X = np.array([[0.0], [0.4], [1.1]], np.float32)


def gaussian(scale):
    return cd.KDPP(make_kernel(scale=scale), 3)


def matern(scale):
    return cd.KDPP(make_kernel("Uniform", "Matern", scale=scale), 3)


def forest():
    return cd.spatial.Process(cd.spatial.Gauss(5, 0.05), cd.spatial.Window.box(0, 1))


CALLS = {
    "walk": lambda key, s: matern(0.3).sample(key),
    "spectrum": lambda key, s: gaussian(0.5).sample(key),
    "traced draw": lambda key, s: gaussian(s).sample(key),
    "chains": lambda key, s: cd.run_chains(key, cd.Gibbs(matern(s).kernel, 3), num_draws=2).points,
    "spatial": lambda key, s: forest().sample(key).points,
    "gaussian score": lambda key, s: jax.grad(lambda s: gaussian(s).log_prob(X))(s),
    "matern score": lambda key, s: jax.grad(lambda s: matern(s).log_prob(X))(s),
    "expectation": lambda key, s: jax.grad(lambda s: cd.expectation(key, jnp.var, matern(s), 8))(s),
    "pathwise": lambda key, s: jax.grad(
        lambda s: cd.KDPP(cd.spectral(make_kernel(scale=s), 24), 2).sample(key).var()
    )(s),
}
TABLE = [
    *(("walk", way) for way in ("eager", "jit", "set_mesh", "shard_map")),
    ("spectrum", "eager"),
    ("spectrum", "set_mesh and shard_map"),
    ("walk", "set_mesh and shard_map"),
    ("traced draw", "set_mesh"),
    ("traced draw", "shard_map"),
    ("chains", "jit"),
    ("chains", "set_mesh and shard_map"),
    ("spatial", "jit"),
    ("spatial", "set_mesh and shard_map"),
    ("gaussian score", "jit"),
    ("gaussian score", "shard_map"),
    ("matern score", "set_mesh"),
    ("matern score", "set_mesh and shard_map"),
    ("expectation", "shard_map"),
    ("pathwise", "shard_map"),
]


def mesh_and_split():
    mesh = jax.make_mesh((4,), ("data",))
    return mesh, lambda tree: jax.device_put(tree, jax.NamedSharding(mesh, PartitionSpec("data")))


@pytest.mark.parametrize(
    ("call", "way"), cases(TABLE, lambda *row: row in [("walk", "jit"), ("walk", "shard_map")])
)
def test_sharded_keys_and_scales(call, way):
    (mesh, split), function = mesh_and_split(), jax.vmap(CALLS[call])
    arguments = jax.random.split(jax.random.key(0), 8), jnp.linspace(0.3, 2, 8)
    wanted, arguments = jax.jit(function)(*arguments), split(arguments)
    if "shard_map" in way:
        specs = {"in_specs": PartitionSpec("data"), "out_specs": PartitionSpec("data")}
        function = jax.shard_map(function, mesh=mesh, **specs)
    with jax.set_mesh(mesh if "set_mesh" in way else None):
        found = (function if way == "eager" else jax.jit(function))(*arguments)
    np.testing.assert_allclose(found, wanted, atol=1e-4)
    assert found.addressable_shards[0].data.shape[0] == 2


@pytest.mark.exhaustive
@pytest.mark.parametrize("way", ["set_mesh", "shard_map"])
def test_a_shared_scale_gets_the_gradient_of_all_the_sharded_data(way):
    (mesh, split), x = (
        mesh_and_split(),
        np.random.default_rng(0).normal(size=(8, 3, 1)).astype("f4"),
    )

    def total(scale, x):
        return gaussian(scale).log_prob(x).sum()

    wanted, loss = jax.jit(jax.value_and_grad(total))(0.7, x), total
    if way == "shard_map":
        specs = {"in_specs": (PartitionSpec(), PartitionSpec("data")), "out_specs": PartitionSpec()}
        loss = jax.shard_map(lambda *both: jax.lax.psum(total(*both), "data"), mesh=mesh, **specs)
    with jax.set_mesh(mesh):
        step = jax.jit(jax.value_and_grad(loss))
        np.testing.assert_allclose(step(0.7, split(x)), wanted, rtol=1e-4)
        with pytest.raises(ValueError, match="scale must be positive"):
            cd.checked(step)(-1.0, split(x))


@pytest.mark.exhaustive
@pytest.mark.parametrize("build", [gaussian, matern])
def test_a_process_that_was_built_under_the_mesh(build):
    (mesh, split), keys = mesh_and_split(), jax.random.split(jax.random.key(0), 8)
    wanted = jax.vmap(build(0.5).sample)(keys)
    with jax.set_mesh(mesh):
        sample = jax.vmap(build(0.5).sample)
        specs = {"in_specs": PartitionSpec("data"), "out_specs": PartitionSpec("data")}
        for function in (sample, jax.jit(jax.shard_map(sample, **specs))):
            np.testing.assert_allclose(function(split(keys)), wanted, atol=1e-4)
