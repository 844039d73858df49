"""Sweeps of ``Gibbs`` and ``BirthDeath`` that redraw each slot by the walk's own update.

A chain need not wait for an acceptance. After a fixed number of iterations it keeps the old point,
which leaves the law as it is, because the test never looks at that point.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import between, diagonal_bound, is_trusted
from contdpp_jax.kernels.support import is_discrete
from contdpp_jax.mcmc.sampler import ChainState, marked_failed
from contdpp_jax.mcmc.sweep import GibbsInfo
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import is_known, round_up
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.module import replace, static
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, eagerly
from contdpp_jax.routes.walk.acceptance import Verdict
from contdpp_jax.routes.walk.target import Target, target_of
from contdpp_jax.routes.walk.walking import Move, Rule, Walk

_PATIENCE = 16  # The most iterations that a sweep spends on one slot.
_LEAST_SHARE = 0.05  # If a smaller share of the proposals would pass, other methods mix sooner.


class _InTurn(Rule):
    """The rule that redraws each slot in turn, and spends at most ``patience`` iterations on one.

    Its clock is the slot times the patience, plus the iterations that the slot has had.

    For a DPP, ``log_rate`` is the log of the mass T of the proposals. With m other points in N
    slots, each proposal is then "no point" with the odds N - m to T, and that one is always
    accepted.
    """

    log_rate: Array | None
    patience: int = static()
    redraws = True

    def rounding_slack(self) -> float:
        # A user's start may be all but singular, and mends in one sweep.
        return super().rounding_slack() + self.slots / 2

    def move(self, clock: Array, slot: Array, mask: Array, verdict: Verdict, spare: Array) -> Move:
        birth = death = verdict.is_accepted
        if self.log_rate is not None:
            free = (~mask | (jnp.arange(self.slots, dtype=jnp.int32) == slot)).sum(
                dtype=spare.dtype
            )
            odds = free * jnp.exp(-self.log_rate - verdict.log_pace)
            # Whether "no point" comes before the last proposal that was used.
            empties = -jnp.log(spare[0]) < (verdict.last + 1).astype(odds.dtype) * jnp.log1p(odds)
            birth, death = birth & ~empties, birth | empties
        clock = jnp.where(death, (slot + 1) * self.patience, clock + 1)
        return Move(clock, birth, death, slot, jnp.minimum(clock // self.patience, self.slots - 1))


def sweep_of(target: Target, slots: int, is_random: bool) -> Walk:
    """Return the walk that makes one sweep, for a k-DPP or for a DPP whose size ``is_random``."""
    end: Any = np.int32(slots * _PATIENCE)
    log_rate = call_unoptimised(_log_rate, True, target) if is_random else None
    return Walk.of(target, _InTurn(end, slots, log_rate, _PATIENCE), slots)


@compiled()
def _log_rate(target: Target) -> Array:
    return target.log_mass() + jnp.log(target.bound)


class Redraws(Chain):
    """The transitions of ``Gibbs`` under ``method="reject"``."""

    walk: Walk

    def elements(self) -> int:
        return self.walk.elements()

    def updates(self) -> int:
        return self.walk.size

    def cpu_lanes(self) -> int | None:
        return self.walk.cpu_lanes()

    def start(self, seed: Array) -> ChainState:
        """Draw each point given only the earlier ones, however long that takes."""
        k = self.walk.size
        rule = replace(self.walk.rule, end=np.int32(k * 2**20), patience=2**20)
        # A start is made once, so it is not worth the longer compilation of lanes last.
        patient = replace(self.walk, rule=rule, is_small=False)
        nowhere = ChainState(jnp.zeros((k, self.walk.target.kernel.dim)), jnp.zeros(k, bool))
        return Redraws(patient).step(seed, nowhere)[0]

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, GibbsInfo]:
        points, mask, is_valid = self.walk.continued(seed, *state)
        is_valid &= mask.all()
        moved = (points != state.position).any(1).mean(dtype=points.dtype)
        new = ChainState(points, jnp.ones_like(mask))
        return marked_failed(new, is_valid), GibbsInfo(moved, is_valid)


def suits_rejection(kernel: Kernel, slots: int, is_random: bool) -> bool:
    """Whether a CPU should sweep by rejection, for the snapshot ``kernel``.

    The kernel must be concrete, with a bound that is sure, and enough proposals must pass.
    """
    similarity = kernel.similarity
    if not (on_cpu() and is_known(kernel) and is_trusted(similarity)):
        return False
    if is_discrete(kernel.quality) or eagerly(diagonal_bound, similarity) is None:
        return False
    target = target_of(kernel)
    if np.asarray(target.status) or np.asarray(target.thinning_status):
        return False
    if is_random:  # Births keep pace with deaths, so about N of every N + T proposals pass.
        return float(call_unoptimised(_log_rate, True, target)) < math.log(slots / _LEAST_SHARE)
    return _is_roomy(target, slots)


def _is_roomy(target: Target, k: int) -> bool:
    """Whether enough of a pilot's residual is left by k - 1 random pivots of its matrix."""
    count = round_up(2 * k, 256)
    matrix = np.asarray(call_unoptimised(_pilot, True, target, count=count), float)
    rng = np.random.default_rng(0)
    rows = np.zeros((k - 1, count))
    residuals = matrix.diagonal().copy()
    for i in range(k - 1):
        if not residuals.mean() > _LEAST_SHARE:
            return False
        pivot = rng.choice(count, p=residuals / residuals.sum())
        rows[i] = (matrix[pivot] - rows[:i, pivot] @ rows[:i]) / np.sqrt(residuals[pivot])
        residuals = np.maximum(residuals - rows[i] ** 2, 0)
    return bool(residuals.mean() > _LEAST_SHARE)


@compiled("count")
def _pilot(target: Target, count: int) -> Array:
    """Return the weighted similarities among ``count`` proposals, in units of the bound."""
    bits = streams.words(jnp.zeros(2, jnp.uint32), 0, (target.proposer.words, count))
    embedded, _, weight, _ = target.candidates(bits)
    roots = jnp.sqrt(weight / target.bound)
    return roots[:, None] * between(target.similarity, embedded, embedded) * roots[None]
