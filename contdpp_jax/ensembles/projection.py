"""Drawing an ensemble that is the projection DPP of n known functions."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.status import Status, worst
from contdpp_jax.plumbing.module import static
from contdpp_jax.routes.spectrum.placing import Placing, points_in_pool
from contdpp_jax.spectra.eigenfunctions.base import Majorised, pool_size


class Projection(Draw):
    """One draw, whose points are placed one after another by rejection.

    The result is in the coordinates in which ``span`` proposes points.
    """

    span: Majorised
    dim: int = static()

    @property
    def _size(self) -> int:
        return len(self.span.active)

    @property
    def _pool(self) -> int:
        """The proposals in a step. A draw needs about n log n in all."""
        return pool_size(2 * self._size, self._size, 128)

    def elements(self) -> int:
        return (2 if self.span.is_complex else 1) * self._size * (self._size + self._pool)

    def updates(self) -> int:
        return points_in_pool(self._size)

    def start(self, seed: Array) -> Placing:
        return Placing.of(self.span, self.dim, worst((jnp.isnan(self.span.mass), Status.NAN_DRAW)))

    def step(self, seed: Array, number: Array, state: Placing) -> Placing:
        return state.after_pool(seed, number, self.span, None, self._pool)

    def is_done(self, state: Placing) -> Array:
        return state.left == 0

    def status(self, state: Placing) -> Array:
        return state.status

    def share_done(self, state: Placing) -> Array:
        return 1 - state.left.astype(state.points.dtype) / self._size

    def result(self, seed: Array, state: Placing) -> tuple[Any, Array]:
        return state.points, worst((~jnp.isfinite(state.points), Status.NAN_DRAW))
