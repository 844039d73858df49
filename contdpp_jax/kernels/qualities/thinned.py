"""The base of the built-in qualities that are drawn by thinning a ``Proposer``."""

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
from contdpp_jax.numerics.checks import as_key, as_shape, float_type, is_traced
from contdpp_jax.numerics.devices import reshaped
from contdpp_jax.numerics.transforms import forbid_derivative

_POOL = 32  # Proposals for each point in a turn.
_MOST_TURNS = 2**15  # So a quality that keeps one proposal in 30,000 is still served.
# A weight cannot be drawn from if it keeps under 8 of 512 × 1,024 proposals. That is half the rate
# at which a walk gives up.
_ENOUGH, _MOST_PROBINGS, _PROBES = 8, 512, 1024
EXCESS = 1e-4
"""How far rounding may carry a logarithm above its bound."""


class ThinnedQuality(Quality):
    """A subclass defines ``_proposer``, and gets ``sample``."""

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        shape = as_shape(shape)
        refuse = "There is no unbiased gradient through this quality's draws. Use cd.expectation."
        quality = self._resolved()._snapshot()
        quality = forbid_derivative(quality, refuse) if is_traced(quality) else quality
        points = run_draws(_Thinning(quality), as_key(key), math.prod(shape), Options(), "point")
        return reshaped(points, (*shape, self.dim))

    def _snapshot(self) -> Quality:
        return self


def thinning_status(proposer: Proposer) -> Array:
    """``OK`` if thinning keeps enough proposals for a walk; and otherwise the status that says why.

    It draws only until it has seen enough kept, which for most qualities is at once.
    """

    def is_short(state: tuple[Array, Array, Array]) -> Array:
        return state[1] < math.log(_ENOUGH)

    def probe(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, log_kept, largest = state
        logs = proposer.propose(streams.words(seed, turn, (proposer.words, _PROBES)))[1]
        log_kept = jnp.logaddexp(log_kept, jax.nn.logsumexp(logs))
        return turn + 1, log_kept, jnp.maximum(largest, logs.max())

    seed, nothing = jnp.ones(2, jnp.uint32), jnp.asarray(-jnp.inf, float_type())
    start = jnp.int32(0), nothing, nothing
    end = lax.while_loop(lambda s: is_short(s) & (s[0] < _MOST_PROBINGS), probe, start)
    would_do = end[1] - end[2] > math.log(8 * _ENOUGH)  # With the largest weight seen as the bound.
    return worst((is_short(end), Status.PEAKED), (is_short(end) & would_do, Status.LOOSE_BOUND))


class _State(NamedTuple):
    point: Array
    is_kept: Array
    status: Array


class _Thinning(Draw):
    """One point: the first proposal that is kept."""

    quality: Quality

    def elements(self) -> int:
        return _POOL * _POOL * self.quality.dim

    def start(self, seed: Array) -> _State:
        return _State(jnp.zeros(self.quality.dim, float_type()), jnp.bool_(False), jnp.int32(OK))

    def step(self, seed: Array, number: Array, state: _State) -> _State:
        proposer = self.quality._proposer()
        bits = streams.words(seed, number, (proposer.words + 1, _POOL))
        x, log_chance = proposer.propose(bits[1:])
        kept = jnp.log(streams.to_uniform(bits[0])) < log_chance
        failed = ~(log_chance <= EXCESS).all() | (number >= _MOST_TURNS)
        return _State(x[jnp.argmax(kept)], kept.any(), worst((failed, Status.THINNING)))

    def is_done(self, state: _State) -> Array:
        return state.is_kept

    def status(self, state: _State) -> Array:
        return state.status

    def result(self, seed: Array, state: _State) -> tuple[Array, Array]:
        return state.point, worst((jnp.isnan(state.point), Status.THINNING))
