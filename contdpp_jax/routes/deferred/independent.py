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
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.pointset import PointSet

MOST_POINTS = 8
"""The largest k for this method.

Up to this, it keeps at least one set in 30 for any similarity too narrow for the Hermite tables.
"""

_TRIES = 4, 64  # The sets that one step tries, on a CPU and on an accelerator.


class _State(NamedTuple):
    points: Array
    is_kept: Array
    status: Array


class Independent(Draw):
    """A draw of ``k`` points by rejecting whole sets.

    The quality must be separable, and the similarity must have k(x, x) = 1.
    """

    kernel: Kernel
    k: int = static()

    def elements(self) -> int:
        return step_size(*_TRIES) * self.k * self.k * self.kernel.dim

    def start(self, seed: Array) -> _State:
        return _State(jnp.zeros((self.k, self.kernel.dim)), jnp.bool_(False), worst())

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        max_steps = 4096  # A draw that has kept no set by then fails.
        proposer = proposer_of(self.kernel.quality)
        tries = step_size(*_TRIES)
        bits = streams.words(seed, number, (proposer.words + 1, tries * self.k))
        sets = proposer.draw(bits[1:]).reshape(tries, self.k, self.kernel.dim)
        matrices = jax.vmap(lambda x: gram(self.kernel.similarity, x, x))(sets)
        is_kept = streams.to_uniform(bits[0, :tries]) < jax.vmap(_determinant)(matrices)
        status = worst(
            (jnp.isnan(matrices), Status.NAN_KERNEL),
            (number >= max_steps, Status.COLLAPSED),
        )
        return _State(sets[jnp.argmax(is_kept)], is_kept.any(), status)

    def is_done(self, state: _State) -> Array:
        return state.is_kept

    def status(self, state: _State) -> Array:
        return state.status

    def result(self, seed: Array, state: _State) -> tuple[PointSet, Array]:
        return PointSet(state.points, jnp.ones(self.k, bool)), worst()


def _determinant(matrix: Array) -> Array:
    """Return the determinant of a small semidefinite matrix, which is 0 or NaN if it is singular.

    The elimination is unrolled by recursion, so the compiled code has no loop.
    """
    if len(matrix) == 1:
        return jnp.maximum(matrix[0, 0], 0)
    rest = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0])
    return jnp.maximum(matrix[0, 0], 0) * _determinant(rest)
