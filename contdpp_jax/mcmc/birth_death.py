"""``BirthDeath``: a Markov chain over sets of varying size, whose stationary law is a DPP.

A set lives in a fixed number of slots, so that every array has a static shape. A step is a Gibbs
sweep over the slots. Each update leaves its slot empty, or fills it, so one rule covers births,
deaths and moves. The point comes from ``rejection.py``, or else is one of the candidates from
``conditional.py``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.limits import MAX_CHAIN_POINTS
from contdpp_jax.mcmc.conditional import CANDIDATES, Conditional
from contdpp_jax.mcmc.rejection import suits_rejection, sweep_of
from contdpp_jax.mcmc.sampler import ChainState, Sampler, as_chain_kernel, marked_failed
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.roots import choose_by_logs
from contdpp_jax.plumbing.checks import as_count
from contdpp_jax.plumbing.loops import unrolling
from contdpp_jax.plumbing.module import static
from contdpp_jax.routes.walk.factor import Factor
from contdpp_jax.routes.walk.target import target_of
from contdpp_jax.routes.walk.walking import Walk


class BirthDeathInfo(NamedTuple):
    """What one step of ``BirthDeath`` did.

    Attributes:
        births: The number of empty slots that gained a point.
        deaths: The number of filled slots that were left empty.
        at_capacity: Whether the set reached ``max_points`` since the last draw that was kept.
        is_valid: False if the step failed, in which case the state's points are NaN.
    """

    births: Array
    deaths: Array
    at_capacity: Array
    is_valid: Array


class BirthDeath(Sampler):
    """A chain of births, deaths and moves whose stationary law is the DPP of the true kernel.

    The points are scattered over N = ``max_points`` slots, and a step updates each slot. Given a
    set X of m other points, the slot is empty with weight N - m, or holds x with weight det L_(X+x)
    / det L_X. The point x is chosen among candidates drawn from q², the square of the quality. No
    rate needs tuning to the kernel's amplitude.

    The law is that of the DPP given that it has at most N points. A step's ``info`` has
    ``at_capacity``, which says when that limit matters, and also ``births``, ``deaths`` and
    ``is_valid``.

    Args:
        kernel: The kernel L. It may hold a user's own quality or similarity.
        max_points: The number N of slots, from 1 to 1,024. It is static under ``jit``.

    Raises:
        ValueError: If the kernel is invalid, or ``max_points`` is out of range.

    Examples:
        >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5), 2.0)
        >>> cd.BirthDeath(kernel, max_points=12).init(jnp.array([0.0, 1.0])).mask.sum()
        Array(2, dtype=int32)
    """

    max_points: int = static()
    _rejects: bool = static()

    def __init__(self, kernel: Kernel, max_points: int) -> None:
        self.kernel = as_chain_kernel(kernel)
        self.max_points = as_count(max_points, "max_points", 1, MAX_CHAIN_POINTS)
        self._rejects = suits_rejection(snapshot(self.kernel), self.max_points, is_random=True)

    def _slots(self) -> tuple[int, bool]:
        return self.max_points, False

    def _chain(self) -> Chain:
        kernel = snapshot(self.kernel)
        walk = sweep_of(target_of(kernel), self.max_points, True) if self._rejects else None
        return _Slots(kernel, walk, self.max_points)


class _Flags(NamedTuple):
    """What the updates of one step have found so far."""

    was_full: Array  # Whether every slot held a point at some moment.
    unresolved: Array  # The number of points whose residual was lost in rounding.
    definite: Array  # As in ``conditional.Outcome``.


class _Slots(Chain):
    """The transitions of ``BirthDeath``. A step updates every slot, by any ``walk``."""

    kernel: Kernel
    walk: Walk | None
    max_points: int = static()

    def elements(self) -> int:
        return self.max_points * (self.max_points + CANDIDATES) * self.kernel.dim

    def cpu_lanes(self) -> int | None:
        return None if self.walk is None else self.walk.cpu_lanes()

    def updates(self) -> int:
        return self.max_points

    def merge(self, earlier: BirthDeathInfo, later: BirthDeathInfo) -> BirthDeathInfo:
        return later._replace(at_capacity=earlier.at_capacity | later.at_capacity)

    def start(self, seed: Array) -> ChainState:
        """Return the empty set. The first step grows it, each point given the earlier ones."""
        return ChainState(
            jnp.zeros((self.max_points, self.kernel.dim)), jnp.zeros(self.max_points, bool)
        )

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, BirthDeathInfo]:
        # A state keeps its points in the first slots, so each step scatters them at random again.
        order = jnp.argsort(streams.words(seed, -1, (self.max_points,)))
        before = state.mask[order]
        if self.walk is None:
            points, mask, valid, was_full = self._resampled(seed, state.position[order], before)
        else:
            points, mask, valid = self.walk.continued(seed, state.position[order], before)
            was_full = mask.all()
        valid &= jnp.isfinite(state.position).all()
        info = BirthDeathInfo((mask & ~before).sum(), (before & ~mask).sum(), was_full, valid)
        filled_first = jnp.argsort(~mask, stable=True)
        new = ChainState(jnp.where(mask[:, None], points, 0)[filled_first], mask[filled_first])
        return marked_failed(new, valid), info

    def _resampled(self, seed: Array, points: Array, mask: Array) -> tuple[Array, ...]:
        """Return the new points and mask, whether they are valid, and whether the set was full."""
        kernel = self.kernel
        slots = jnp.arange(self.max_points, dtype=jnp.int32)
        proposer = proposer_of(kernel.quality).flattened(self.max_points)
        log_mass = kernel.log_amplitude + proposer.log_mass()

        def update(carry: tuple[Factor, _Flags], i: Array) -> tuple[tuple[Factor, _Flags], None]:
            """Choose what slot ``i`` holds, given all the other slots."""
            factor, flags = carry
            conditional = Conditional(kernel.quality, kernel.similarity, factor, i)
            x, log_ratio, uniforms = conditional.candidates(seed, i, points[i], mask[i])
            found = conditional.weigh(x)
            free = (self.max_points - conditional.others.sum()).astype(x.dtype)
            # The last choice, after the candidates, is to leave the slot empty.
            logs = jnp.append(found.log_weight + log_ratio + log_mass, jnp.log(CANDIDATES * free))
            pick = choose_by_logs(uniforms, logs)
            is_filled = pick < CANDIDATES
            point = found.trial.pick(jnp.minimum(pick, CANDIDATES - 1))
            unresolved = is_filled & ~conditional.is_clear(point)
            unresolved |= jnp.isnan(found.trial.residual[0])
            flags = _Flags(
                flags.was_full | (is_filled & (free == 1)),
                flags.unresolved + unresolved.astype(jnp.int32),
                flags.definite & found.definite & ~jnp.isnan(log_ratio).any(),
            )
            return (conditional.with_point(point, is_filled), flags), None

        flags = _Flags(jnp.bool_(False), jnp.int32(0), jnp.bool_(True))
        start = Factor.of(kernel.similarity, points, mask), flags
        factor, flags = lax.scan(update, start, slots, unroll=unrolling(2))[0]
        valid = jnp.isfinite(log_mass) & flags.definite
        valid &= 2 * flags.unresolved <= factor.mask.sum(dtype=jnp.int32) + 1
        return factor.embedded.points, factor.mask, valid, flags.was_full
