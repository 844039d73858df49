"""A chain over sets of varying size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.limits import MAX_CHAIN_POINTS
from contdpp_jax.mcmc.conditional import CANDIDATES, Conditional
from contdpp_jax.mcmc.sampler import ChainState, Sampler, as_chain_kernel, marked_failed
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import as_count
from contdpp_jax.numerics.loops import unrolling
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.roots import choose_by_logs
from contdpp_jax.routes.walk.factor import Factor


class BirthDeathInfo(NamedTuple):
    births: Array
    deaths: Array
    at_capacity: Array  # Whether the set met ``max_points`` since the last draw kept.
    is_valid: Array


class BirthDeath(Sampler):
    """Births, deaths and moves whose stationary law is the DPP of the true kernel.

    The points are scattered over N = ``max_points`` slots, and a step updates each slot.
    Given m other points, the slot is empty with weight N - m, or holds x with weight
    det L_(X+x) / det L_X, among candidates from q². No rate needs tuning to the amplitude.

    The law is that of the DPP given at most N points. ``info.at_capacity`` says when that
    matters; ``info`` also has ``births``, ``deaths`` and ``is_valid``.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5), 2.0)
    >>> cd.BirthDeath(kernel, max_points=12).init(jnp.array([0.0, 1.0])).mask.sum()
    Array(2, dtype=int32)
    """

    max_points: int = static()

    def __init__(self, kernel: Kernel, max_points: int) -> None:
        self.kernel = as_chain_kernel(kernel)
        self.max_points = as_count(max_points, "max_points", 1, MAX_CHAIN_POINTS)

    def _slots(self) -> tuple[int, bool]:
        return self.max_points, False

    def _chain(self) -> Chain:
        return _Slots(snapshot(self.kernel), self.max_points)


class _Flags(NamedTuple):
    """What a step has seen so far."""

    was_full: Array
    blurred: Array  # The number of points whose residual was lost in rounding.
    definite: Array


class _Slots(Chain):
    """One step updates every slot."""

    kernel: Kernel
    max_points: int = static()

    def elements(self) -> int:
        return self.max_points * (self.max_points + CANDIDATES) * self.kernel.dim

    def updates(self) -> int:
        return self.max_points

    def merge(self, earlier: BirthDeathInfo, later: BirthDeathInfo) -> BirthDeathInfo:
        return later._replace(at_capacity=earlier.at_capacity | later.at_capacity)

    def start(self, seed: Array) -> ChainState:
        """The empty set. The first step grows it, each point given the earlier ones."""
        return ChainState(
            jnp.zeros((self.max_points, self.kernel.dim)), jnp.zeros(self.max_points, bool)
        )

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, BirthDeathInfo]:
        kernel, slots = self.kernel, jnp.arange(self.max_points, dtype=jnp.int32)
        proposer = proposer_of(kernel.quality).flattened(self.max_points)
        log_mass = kernel.log_amplitude + proposer.log_mass()

        def update(carry: tuple[Factor, _Flags], i: Array) -> tuple[tuple[Factor, _Flags], None]:
            factor, flags = carry
            conditional = Conditional(kernel.quality, kernel.similarity, factor, i)
            x, log_ratio, spare = conditional.candidates(seed, i, points[i], mask[i])
            found = conditional.weigh(x)
            free = (self.max_points - conditional.others.sum()).astype(x.dtype)
            logs = jnp.append(found.log_weight + log_ratio + log_mass, jnp.log(CANDIDATES * free))
            pick = choose_by_logs(spare, logs)
            held = pick < CANDIDATES
            point = found.trial.pick(jnp.minimum(pick, CANDIDATES - 1))
            blurred = held & ~conditional.is_clear(point) | jnp.isnan(found.trial.residual[0])
            flags = _Flags(
                flags.was_full | (held & (free == 1)),
                flags.blurred + blurred.astype(jnp.int32),
                flags.definite & found.definite & ~jnp.isnan(log_ratio).any(),
            )
            return (conditional.with_point(point, held), flags), None

        # States are stored with their points first, so they are scattered over the slots afresh.
        order = jnp.argsort(streams.words(seed, -1, (self.max_points,)))
        points, mask = state.position[order], state.mask[order]
        flags = _Flags(jnp.bool_(False), jnp.int32(0), jnp.bool_(True))
        start = Factor.of(kernel.similarity, points, mask), flags
        factor, flags = lax.scan(update, start, slots, unroll=unrolling(2))[0]
        valid = jnp.isfinite(points).all() & jnp.isfinite(log_mass) & flags.definite
        valid &= 2 * flags.blurred <= factor.mask.sum(dtype=jnp.int32) + 1
        births, deaths = (factor.mask & ~mask).sum(), (mask & ~factor.mask).sum()
        first = jnp.argsort(~factor.mask, stable=True)
        points = jnp.where(factor.mask[:, None], factor.embedded.points, 0)
        info = BirthDeathInfo(births, deaths, flags.was_full, valid)
        return marked_failed(ChainState(points[first], factor.mask[first]), valid), info
