"""Exact draws of a few points that barely repel.

A k-DPP's density is that of k independent points from q², times the determinant of their
similarities. That determinant is at most 1, so it can serve as the chance of keeping them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import step_size
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import gram
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.pointset import PointSet

MOST_POINTS = 8
"""Up to this many, at least one set in 30 is kept wherever the Hermite tables do not reach."""

_TRIES = 4, 64  # Sets in one step, on a CPU and on an accelerator.
_MOST_STEPS = 4096


class _State(NamedTuple):
    points: Array
    is_kept: Array
    status: Array


class Independent(Draw):
    """``k`` points, for a separable quality and a similarity that is 1 on its diagonal."""

    kernel: Kernel
    k: int = static()

    def elements(self) -> int:
        return step_size(*_TRIES) * self.k * self.k * self.kernel.dim

    def start(self, seed: Array) -> _State:
        return _State(jnp.zeros((self.k, self.kernel.dim)), jnp.bool_(False), worst())

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        proposer, tries = proposer_of(self.kernel.quality), step_size(*_TRIES)
        bits = streams.words(seed, number, (proposer.words + 1, tries * self.k))
        sets = proposer.draw(bits[1:]).reshape(tries, self.k, self.kernel.dim)
        matrices = jax.vmap(lambda x: gram(self.kernel.similarity, x, x))(sets)
        is_kept = streams.to_uniform(bits[0, :tries]) < jax.vmap(_determinant)(matrices)
        status = worst(
            (jnp.isnan(matrices), Status.NAN_KERNEL), (number >= _MOST_STEPS, Status.COLLAPSED)
        )
        return _State(sets[jnp.argmax(is_kept)], is_kept.any(), status)

    def is_done(self, state: _State) -> Array:
        return state.is_kept

    def status(self, state: _State) -> Array:
        return state.status

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        return PointSet(state.points, jnp.ones(self.k, bool)), worst()


def _determinant(matrix: Array) -> Array:
    """Of a small semidefinite matrix, by elimination with no loop. It is 0 or NaN if singular."""
    if len(matrix) == 1:
        return jnp.maximum(matrix[0, 0], 0)
    rest = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
    return jnp.maximum(matrix[0, 0], 0) * _determinant(rest)
