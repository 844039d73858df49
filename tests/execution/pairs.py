"""A whole sampler: two points on [0, 1] with density ∝ |x - y|^power, by rejection."""

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.numerics import streams


class Pair(Draw):
    power: Array

    def elements(self):
        return 3

    def start(self, seed):
        return jnp.zeros(2), jnp.bool_(False)

    def step(self, seed, number, state):
        x, y, level = streams.uniforms(seed, number, (3,))
        return jnp.stack([x, y]), ~(level > jnp.abs(x - y) ** self.power)

    def is_done(self, state):
        return state[1]

    def result(self, seed, state):
        return state[0][:, None], worst((jnp.isnan(self.power), Status.NAN_KERNEL))


def sample(key, power, count, **options):
    return run_draws(Pair(jnp.asarray(power, float)), key, count, Options(**options))
