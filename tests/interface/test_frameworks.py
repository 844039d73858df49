"""Networks, Gaussian-process kernels and checkpoints from other JAX libraries."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tinygp
from flax import linen, nnx, serialization

import contdpp_jax as cd
from tests import oracles
from tests.models import MODELS, Q, S

KEY = jax.random.key(0)
pytestmark = pytest.mark.lenient


class Network(nnx.Module):
    def __init__(self, rngs):
        self.first, self.second = nnx.Linear(1, 32, rngs=rngs), nnx.Linear(32, 2, rngs=rngs)

    def __call__(self, x):
        return self.second(jnp.tanh(self.first(x)))


NETWORKS = {
    "equinox": lambda seed: eqx.nn.MLP(1, 2, 32, 1, jnp.tanh, key=jax.random.key(seed)),
    "flax": lambda seed: Network(nnx.Rngs(seed)),
}


def warped(name, seed=0):
    return cd.Kernel(Q.Uniform(-2.0, 2.0), S.Warped(S.Matern(0.5), NETWORKS[name](seed)))


@pytest.mark.optimised
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_trains_with_optax_and_its_checkpoint_loads(name):
    kernel, optimizer = warped(name), optax.adam(0.03)

    def on_the_right(free, key):
        return cd.expectation(
            key, lambda x: (x > 1).sum(), cd.KDPP(cd.constrain(kernel, free), 3), 256
        )

    @jax.jit
    def step(free, state, key):
        value, gradient = jax.value_and_grad(on_the_right)(free, key)
        updates, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state)
        return optax.apply_updates(free, updates), state, value

    free = cd.unconstrain(kernel)
    state, values = optimizer.init(free), []
    for key in jax.random.split(KEY, 40):
        free, state, value = step(free, state, key)
        values.append(value)
    assert values[-1] > values[0] + 0.2  # Each has a standard error under 0.04.

    tuned, fresh, x = cd.constrain(kernel, free), warped(name, 1), np.array([-1.0, 0.5])
    saved = serialization.to_bytes(cd.unconstrain(tuned))
    by_flax = cd.constrain(fresh, serialization.from_bytes(cd.unconstrain(fresh), saved))
    eqx.tree_serialise_leaves(file := io.BytesIO(), tuned)
    file.seek(0)
    for loaded in (by_flax, eqx.tree_deserialise_leaves(file, fresh)):
        np.testing.assert_allclose(loaded.matrix(x, x), tuned.matrix(x, x), rtol=1e-5)


def test_equinoxs_own_transforms_take_a_kernel():
    def loss(kernel):
        kernel = eqx.tree_at(lambda k: k.quality, kernel, jax.lax.stop_gradient(kernel.quality))
        return cd.expectation(KEY, jnp.ptp, cd.KDPP(kernel, 3), 32)

    kernel = warped("equinox")
    gradient = eqx.filter_jit(eqx.filter_grad(loss))(kernel)
    assert np.abs(gradient.similarity.features.layers[0].weight).max() > 0
    assert eqx.apply_updates(kernel, gradient).similarity.features.activation is jnp.tanh


@pytest.mark.optimised
def test_fit_trains_a_network():
    truth = cd.Kernel(Q.Uniform(-2.0, 2.0), S.Warped(S.Matern(0.5), jax.nn.relu))
    patterns, start = cd.KDPP(truth, 3).sample(KEY, (200,)), warped("equinox")
    found = cd.fit(start, patterns, "kdpp", max_steps=60, progress=False)
    assert found.log_likelihood > cd.log_likelihood(start, patterns, "kdpp") + 20
    assert not found.converged and "held-out" in found.message and "values" in found.summary()


class Learned(Q.Quality):
    """A bell whose centre a network gives."""

    network: eqx.nn.MLP
    dim = 2

    def log_value(self, x):
        return -((x - self.network(jnp.ones(1))) ** 2).sum(-1) / 4

    def sample(self, key, shape=()):
        return self.network(jnp.ones(1)) + jax.random.normal(key, (*shape, 2))


def test_a_quality_with_a_network_field_runs_in_a_chain():
    network = NETWORKS["equinox"](0)
    sampler = cd.Gibbs(cd.Kernel(Learned(network), S.Matern(0.5)), 1)
    points = cd.run_chains(KEY, sampler, num_chains=64, num_draws=32).points
    oracles.assert_law(points[..., 0], network(jnp.ones(1))[0], 1)


@pytest.mark.optimised
def test_a_tinygp_kernel_is_a_function_with_leaves():
    model, distance = MODELS["Matern"], tinygp.kernels.distance.L2Distance()
    kernel = cd.Kernel(
        model.quality(), S.Function(tinygp.kernels.Matern32(model.scale, distance).evaluate)
    )
    oracles.assert_repulsive_law(cd.KDPP(kernel, 5).sample(KEY, (4000,)), None, *model.moments(5))
    (name,) = (name for name in cd.unconstrain(kernel) if name.endswith("scale"))
    assert cd.unconstrain(kernel)[name] == pytest.approx(np.log(model.scale))


class Normalised(nnx.Module):
    def __init__(self, rngs):
        self.layer = nnx.Linear(1, 2, rngs=rngs)
        self.norm = nnx.BatchNorm(2, use_running_average=True, rngs=rngs)

    def __call__(self, x):
        return self.norm(self.layer(x))


def stateful(framework):
    if framework == "nnx":
        return Normalised(nnx.Rngs(0))
    if framework == "linen":
        network = linen.Sequential([linen.Dense(2), linen.BatchNorm(use_running_average=True)])
        return jax.tree_util.Partial(network.apply, network.init(KEY, jnp.zeros(1)))
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(1, "batch", inference=True, mode="ema")
    return jax.tree_util.Partial(lambda norm, state, x: norm(x, state)[0], norm, state)


@pytest.mark.parametrize(
    ("framework", "parameters"),
    [("nnx", "kernel bias scale"), ("linen", "kernel bias scale"), ("equinox", "weight bias")],
)
def test_a_networks_state_is_not_a_parameter(framework, parameters):
    kernel = cd.Kernel(Q.Uniform(-2.0, 2.0), S.Warped(S.Matern(0.5), stateful(framework)))
    names = [name for name in cd.unconstrain(kernel) if "features" in name]
    assert {name.removesuffix(".value").split(".")[-1] for name in names} == {*parameters.split()}


def test_fit_leaves_batch_statistics_as_they_are():
    start = cd.Kernel(Q.Uniform(-2.0, 2.0), S.Warped(S.Matern(0.5), stateful("nnx")))
    found = cd.fit(start, [[-1.5, 0.1, 1.2], [-0.9, 0.4, 1.9]], "kdpp", max_steps=2, progress=False)
    norm = found.kernel.similarity.features.norm
    assert norm.mean[...].tolist() == [0, 0] and norm.var[...].tolist() == [1, 1]
    assert norm.scale[...].tolist() != [1, 1]
