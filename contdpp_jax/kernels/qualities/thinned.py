"""Drawing from a quality by rejection: propose points, and keep each with chance q² / M.

``proposers.py`` defines M and thinning.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import as_key, as_shape, float_type
from contdpp_jax.plumbing.devices import reshaped
from contdpp_jax.plumbing.transforms import forbid_derivative

_POOL = 32  # The number of proposals that one step makes for each point.

EXCESS = 1e-4
"""How far rounding may carry a logarithm above its bound."""


class ThinnedQuality(Quality):
    """The base class of a quality whose ``sample`` thins the points of its ``_proposer``."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw independent points with density proportional to q², by rejection.

        The points do not repel. They have no gradient, so use ``cd.expectation`` for one.

        Args:
            key: A PRNG key.
            shape: The shape of the batch of points. It is static under ``jit``.

        Returns:
            ``(*shape, d)`` points. Under ``jit``, a draw that fails is NaN.

        Raises:
            ValueError: If the draws are differentiated in the quality's leaves, if a weight is NaN
                or above its ``log_bound``, or if nearly every proposal is rejected.
        """
        shape = as_shape(shape)
        message = "There is no unbiased gradient through this quality's draws. Use cd.expectation."
        quality = forbid_derivative(self._resolved()._snapshot(), message)
        points = run_draws(_Thinning(quality), as_key(key), math.prod(shape), Options(), "point")
        return reshaped(points, (*shape, self.dim))

    def _snapshot(self) -> Quality:
        return self


def thinning_status(proposer: Proposer) -> Array:
    """Return ``OK`` if thinning keeps enough proposals for a walk, or else a status that says why.

    It stops as soon as enough would have been kept, which for most qualities is after one batch.
    """
    # A quality fails if it would keep under 8 of 512 × 1,024 proposals. That is half the rate at
    # which a walk gives up.
    min_kept = 8
    max_batches = 512
    batch_size = 1024

    # The state holds the number of batches so far, the log of the expected number of proposals
    # kept, and the largest log chance of being kept.
    def is_short(state: tuple[Array, Array, Array]) -> Array:
        return state[1] < math.log(min_kept)

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, log_kept, largest = state
        bits = streams.words(seed, number, (proposer.words, batch_size))
        logs = proposer.propose(bits)[1]
        log_kept = jnp.logaddexp(log_kept, jax.nn.logsumexp(logs))
        return number + 1, log_kept, jnp.maximum(largest, logs.max())

    seed = jnp.ones(2, jnp.uint32)
    log_zero = jnp.asarray(-jnp.inf, float_type())
    start = jnp.int32(0), log_zero, log_zero
    end = lax.while_loop(lambda s: is_short(s) & (s[0] < max_batches), probe, start)
    # The bound is to blame if plenty would be kept with the largest weight seen as the bound.
    is_loose = end[1] - end[2] > math.log(8 * min_kept)
    return worst((is_short(end), Status.PEAKED), (is_short(end) & is_loose, Status.LOOSE_BOUND))


class _State(NamedTuple):
    point: Array
    is_kept: Array
    status: Array


class _Thinning(Draw):
    """The draw of one point, which is the first proposal that thinning keeps."""

    quality: Quality

    def elements(self) -> int:
        return _POOL * _POOL * self.quality.dim

    def start(self, seed: Array) -> _State:
        return _State(jnp.zeros(self.quality.dim, float_type()), jnp.bool_(False), jnp.int32(OK))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        max_steps = 2**15  # This is ample for a quality that keeps one proposal in 30,000.
        proposer = self.quality._proposer()
        bits = streams.words(seed, number, (proposer.words + 1, _POOL))
        x, log_chance = proposer.propose(bits[1:])
        kept = jnp.log(streams.to_uniform(bits[0])) < log_chance
        failed = ~(log_chance <= EXCESS).all() | (number >= max_steps)
        return _State(x[jnp.argmax(kept)], kept.any(), worst((failed, Status.THINNING)))

    def is_done(self, state: _State) -> Array:
        return state.is_kept

    def status(self, state: _State) -> Array:
        return state.status

    def result(self, seed: Array, state: _State) -> tuple[Array, Array]:
        return state.point, worst((jnp.isnan(state.point), Status.THINNING))
