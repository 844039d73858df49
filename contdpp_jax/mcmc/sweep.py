"""One step of ``Gibbs``: each point of a k-DPP in turn, from its full conditional."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import gram
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.quality import Gaussian, Uniform
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.mcmc.conditional import CANDIDATES, SMALL, Conditional, ticks
from contdpp_jax.mcmc.sampler import ChainState, spoiled
from contdpp_jax.mcmc.stepper import Stepper
from contdpp_jax.mcmc.tilts import GaussianTilt
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import float_type
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.traced import may_call_lapack


class GibbsInfo(NamedTuple):
    acceptance_rate: Array  # The share of points that moved.
    is_valid: Array


class Sweep(Stepper):
    """The fields are ``Gibbs``'s arguments, already checked. ``method`` is not ``"auto"``."""

    kernel: Kernel
    tilt: Any
    k: int = static()
    method: str = static()

    def elements(self) -> int:
        return self.k * (self.k + 2 * CANDIDATES) * self.kernel.dim

    def is_lapack_free(self) -> bool:
        absorbed = isinstance(self.tilt, GaussianTilt) and self.kernel.dim > 1
        return self.k <= SMALL and not absorbed and not may_call_lapack(self)

    def start(self, seed: Array) -> ChainState:
        """Each point given only the earlier ones: independent points would make K singular."""
        key = streams.to_key(streams.words(seed, -1, (2,)))
        points = self.kernel.quality.sample(key, (self.k,)).astype(float_type())
        return self._sweep(seed, points, growing=True)[0]

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, GibbsInfo]:
        return self._sweep(seed, state.position, growing=False)

    def _conditional(self, points: Array, i: Array, others: Array, known: Any) -> Conditional:
        """The law of point i given the ``others``, with its tilt."""
        quality: Quality = self.kernel.quality
        similarity, tilt = self.kernel.similarity, self.tilt
        if tilt is None:
            return Conditional(quality, similarity, points, others, known=known)
        if isinstance(tilt, GaussianTilt) and type(quality) is Gaussian:
            return Conditional(tilt._absorbed(quality, i), similarity, points, others, adapt=False)

        def log_tilt(x: Array) -> Array:
            return jax.vmap(lambda x: tilt(i, x))(x).reshape(-1)

        return Conditional(quality, similarity, points, others, log_tilt, known=known)

    def _sweep(self, seed: Array, points: Array, growing: bool) -> tuple[ChainState, GibbsInfo]:
        """Update each point in turn, given all the others or, if ``growing``, the earlier ones."""
        labels = jnp.arange(self.k, dtype=jnp.int32)

        quality, matrix = self.kernel.quality, functools.partial(gram, self.kernel.similarity)
        # On an interval the table's nodes never move, so an update changes one row of each matrix.
        nodes = None
        if self.method == "inverse_cdf" and isinstance(quality, Uniform) and quality.dim == 1:
            nodes = standardise(quality).frame.to_world(jnp.asarray(ticks(self.k, 1))[:, None])

        def update(state: tuple[Array, Any], i: Array) -> tuple[Any, Any]:
            points, known = state
            conditional = self._conditional(
                points, i, labels < i if growing else labels != i, known
            )
            move = conditional.invert if self.method == "inverse_cdf" else conditional.resample
            outcome = move(seed, i, points[i])
            here = (labels == i)[:, None]
            points = jnp.where(here, outcome.point[None], points)
            if nodes is not None:
                row, across = (matrix(outcome.point[None], x) for x in (points, nodes))
                square = jnp.where(here, row, jnp.where(here.T, row.T, known[0]))
                known = square, lax.dynamic_update_slice_in_dim(known[1], across, i, 0)
            return (points, known), outcome[1:]

        known = None if nodes is None else (matrix(points, points), matrix(points, nodes))
        (points, _), (moved, resolved, definite) = lax.scan(update, (points, known), labels)
        valid = definite.all() & (2 * resolved.sum() >= self.k) & jnp.isfinite(points).all()
        state = spoiled(ChainState(points, jnp.ones(self.k, bool)), valid)
        return state, GibbsInfo(moved.mean(dtype=points.dtype), valid)
