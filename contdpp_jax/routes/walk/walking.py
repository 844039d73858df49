"""One flat loop that advances many walks in step, each by its own random stream.

In a turn a walk tries a few proposals, and its ``Rule`` says whether a point comes or goes. A
draw depends on its seed alone, and not on the batch, the chunks or the devices.
"""

import abc
import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from contdpp_jax.kernels.matrices import is_trusted
from contdpp_jax.kernels.qualities.proposers import BLOCK
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import (
    CACHE_ELEMENTS,
    chunk_size,
    map_devices,
    merging_vmap,
    scan_chunks,
)
from contdpp_jax.numerics.checks import epsilon, float_type, is_eager
from contdpp_jax.numerics.cores import block_size, map_blocks
from contdpp_jax.numerics.devices import home_of
from contdpp_jax.numerics.module import Module, replace, static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.traced import may_call_lapack, traced_functions
from contdpp_jax.numerics.transforms import compiled
from contdpp_jax.routes.walk import failures
from contdpp_jax.routes.walk.factor import Factor, blur
from contdpp_jax.routes.walk.target import MOST_BLUR, Candidates, Target

POOL = BLOCK
"""Proposals in a turn."""

_PATIENCE = 2**15 // POOL  # Turns that a walk may take for each change of its set, on average.
_CREDIT = 20  # It may save up that many changes' worth, so bad luck alone never stops it.
_RUN = 16  # Turns whose proposals are made together. XLA would else make each again for each slot.
_SPARE_BLUR = 2  # Lets a short walk meet a point or two that rounding has blurred.
_TURNS_PER_SLOT, _LEAST_TURNS = 4, 64  # Between refreshes, which then cost about a tenth.
_INDEFINITE = 1e-3  # A residual below minus this share of the bound, and rounding, is a fault.
_ROUNDINGS = 64
_CPU_LANES = 32
_CHEAP_SLOTS = 48  # Up to this many, a block of built-in walks takes under a tenth of a second.
_COPIES = 8  # About how many copies of its working numbers a walk holds on an accelerator.
_STRETCH_WORK = 2**27  # Numbers that an eager call works on between looks at the clock.


class Move(NamedTuple):
    """What a ``Rule`` decides in one turn: a point may be born, and then one may die."""

    clock: Array
    birth: Array
    death: Array
    slot: Array  # Of the point that dies.


class Rule(Module):
    """When points come and go, and when the walk ends. Its clock runs from 0 to ``end``."""

    end: Array
    slots: int = static()

    @abc.abstractmethod
    def move(self, clock: Array, mask: Array, first: Array, some: Array, more: Array) -> Move:
        """``first`` is the first proposal accepted, or ``POOL``. The rest are uniforms."""


class _Lane(NamedTuple):
    """One walk. All zeros is its start."""

    factor: Factor
    doomed: Array  # Marks a point that has died. Removing it a turn late lets XLA vectorise that.
    clock: Array
    debt: Array  # Turns taken, less those earned.
    excess: Array  # The blur of the points added, less what each is allowed.
    status: Array


class Walk(Module):
    """Draws sets of at most ``size`` points."""

    target: Target
    rule: Rule
    size: int = static()

    def draw(self, key: Array, count: int, mesh: Mesh | None, progress: bool | None) -> PointSet:
        """``count`` sets. A failure raises, or is NaN under a trace."""
        seeds = streams.batch_seeds(key, count)
        if mesh is None and len(seeds) and is_eager((self, seeds)):
            return _draw_eagerly(self, seeds, progress)
        sets, status = _draw(self, seeds, mesh)
        failures.raise_on_failure(status)
        return sets

    def lanes(self) -> int:
        """How many walks run in step."""
        return chunk_size(min(CACHE_ELEMENTS // self._work(), _CPU_LANES), _COPIES * self._work())

    def start(self, lanes: int) -> tuple[Array, _Lane]:
        """The turn, and that many walks with no points."""
        factor = Factor.empty(self.target.similarity, self.rule.slots, self.target.kernel.dim)
        count, zero = jnp.int32(0), jnp.zeros((), float_type())
        lane = _Lane(
            factor, factor.mask, jnp.zeros_like(self.rule.end), count, zero, self.target.status
        )
        return count, jax.tree.map(lambda a: jnp.broadcast_to(a, (lanes, *a.shape)), lane)

    def advance(self, seeds: Array, state: tuple[Array, _Lane], stop: Any) -> tuple[Array, _Lane]:
        """Until the walks end, or one fails, or the first refresh from turn ``stop`` on."""

        def run(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
            return state[0] + _RUN, jax.vmap(self._run, (0, None, 0))(seeds, *state)

        def epoch(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
            number, lanes = state
            factors = jax.vmap(lambda f: f.refreshed(self.target.similarity))(lanes.factor)
            last = number + max(_TURNS_PER_SLOT * self.rule.slots, _LEAST_TURNS)
            state = number, lanes._replace(factor=factors)
            return lax.while_loop(lambda s: self.is_going(s[1]) & (s[0] < last), run, state)

        return lax.while_loop(lambda s: self.is_going(s[1]) & (s[0] < stop), epoch, state)

    def is_going(self, lanes: _Lane) -> Array:
        """Whether some walk has yet to end, and none has put them all in doubt."""
        return self._is_running(lanes).any() & (lanes.status.max() <= failures.OVERFLOW)

    def finish(self, seed: Array, lane: _Lane) -> tuple[PointSet, Array]:
        """A walk's points in random order with the padding last, and its status."""
        points, mask = lane.factor.embedded.points, lane.factor.mask & ~lane.doomed
        tickets = streams.words(seed, -1, mask.shape) >> 1
        order = jnp.argsort(jnp.where(mask, tickets, np.uint32(2**31)))[: self.size]
        sets = PointSet(jnp.where(mask[order, None], points[order], 0), mask[order])
        overflow = failures.worst((mask.sum() > self.size, failures.OVERFLOW))
        return sets, jnp.maximum(lane.status, overflow)

    def _work(self) -> int:
        """About how many numbers one walk works on in a turn."""
        return (self.rule.slots + POOL) * (self.rule.slots + POOL * self.target.kernel.dim)

    def _is_running(self, lane: _Lane) -> Array:
        return (lane.clock < self.rule.end) & (lane.status == failures.OK)

    def _run(self, seed: Array, number: Array, lane: _Lane) -> _Lane:
        """``_RUN`` turns of one walk, from turn ``number`` on."""
        bits = streams.words(seed, number, (3 + self.target.proposer.words, _RUN * POOL))
        found = self.target.candidates(bits[3:])
        status = jnp.where(self._is_running(lane), found.status, lane.status)
        pools = jax.tree.map(
            lambda a: a.reshape(_RUN, POOL, *a.shape[1:]),
            (found._replace(status=None), *streams.to_uniform(bits[:3])),
        )
        return lax.scan(self._turn, lane._replace(status=status), pools)[0]

    def _turn(
        self, lane: _Lane, pool: tuple[Candidates, Array, Array, Array]
    ) -> tuple[_Lane, None]:
        target, factor, running = (
            self.target,
            lane.factor.removed(lane.doomed),
            self._is_running(lane),
        )
        found, level, *spare = pool
        v = factor.explain(target.similarity, found.embedded)
        residuals = jnp.where(found.weight > 0, found.own - (v * v).sum(0), 0)
        accepted = level * target.bound < found.weight * residuals
        first = jnp.where(accepted, jnp.arange(POOL, dtype=jnp.int32), POOL).min()

        move = self.rule.move(lane.clock, factor.mask, first, *spare)
        birth, death = move.birth & running, move.death & running
        pick = functools.partial(lax.dynamic_index_in_dim, index=first, keepdims=False)
        point, residual = jax.tree.map(pick, (found.embedded, residuals))
        grown, magnified = factor.added(
            point, pick(v, axis=1), residual, birth & factor.first_free()
        )

        debt = jnp.maximum(lane.debt + 1 - jnp.where(birth | death, jnp.int32(_PATIENCE), 0), 0)
        scale = target.bound  # Of k(x, x), before any conditioning.
        excess = jnp.where(birth, blur(magnified, residual, scale) - MOST_BLUR, 0)
        excess = jnp.maximum(lane.excess + excess, 0)
        status = failures.worst(
            (birth & factor.mask.all(), failures.OVERFLOW),
            (debt > _CREDIT * _PATIENCE, failures.COLLAPSED),
            (excess > _SPARE_BLUR, failures.BLURRED),
            (jnp.isnan(residuals), failures.BLURRED),
            (self._is_indefinite(factor, residuals), failures.INDEFINITE),
        )
        return _Lane(
            grown,
            death & (jnp.arange(len(factor.mask), dtype=jnp.int32) == move.slot),
            jnp.where(running, move.clock, lane.clock),
            debt,
            excess,
            jnp.where(running, status, lane.status),
        ), None

    def _is_indefinite(self, factor: Factor, residuals: Array) -> Array:
        """Whether a residual is more negative than rounding can make it."""
        if is_trusted(self.target.similarity):
            return jnp.bool_(False)
        rounding = _ROUNDINGS * epsilon() * self.target.bound * (factor.root**2).sum()
        return residuals < -self.target.bound * (_INDEFINITE + rounding)


@compiled("mesh")
def _draw(walk: Walk, seeds: Array, mesh: Mesh | None) -> tuple[PointSet, Array]:
    def on_device(walk: Walk, seeds: Array) -> tuple[PointSet, Array]:
        def chunk(doubt: Array, seeds: Array) -> tuple[Array, Any]:
            """After a failure the remaining chunks end at once, so that nothing hangs."""
            start = replace(walk, target=replace(walk.target, status=doubt)).start(len(seeds))
            lanes = walk.advance(seeds, start, np.iinfo(np.int32).max)[1]
            return _doubt(lanes.status), jax.vmap(walk.finish)(seeds, lanes)

        return scan_chunks(chunk, walk.target.status, seeds, walk.lanes())[1]

    sets, status = map_devices(merging_vmap(on_device, walk.lanes()), walk, seeds, mesh)
    failed = jnp.maximum(status, _doubt(status)) != failures.OK
    points = jnp.where(failed[:, None, None], jnp.nan, sets.points)
    return PointSet(points, sets.mask | failed[:, None]), status  # A masked sum must see the NaN.


def _doubt(status: Array) -> Array:
    """The worst failure that bears on a whole batch."""
    return jnp.where(status > failures.OVERFLOW, status, failures.OK).max(initial=failures.OK)


@compiled()
def _stretch(walk: Walk, seeds: Array, state: Any, turns: Any) -> tuple[Any, Any, Array, Array]:
    """About ``turns`` more: the state, the sets and their status, and how far all have come."""
    turn, lanes = walk.advance(seeds, state, state[0] + turns)
    sets, status = jax.vmap(walk.finish)(seeds, lanes)
    # A chunk that stopped for one walk's failure must say so in every row that may be kept.
    status = jnp.maximum(status, _doubt(status))
    done = jnp.where(
        walk.is_going(lanes), jnp.minimum((lanes.clock / walk.rule.end).mean(), 0.99), 1
    )
    return (turn, lanes), sets, status, done


def _draw_eagerly(walk: Walk, seeds: Array, progress: bool | None) -> PointSet:
    """In blocks of one shape on every core, with a bar, and stopping at the first failure."""
    failures.raise_on_failure(walk.target.status)
    # One dear draw is worth a compilation of its own, to spare it a whole block's work.
    is_dear = walk.rule.slots > _CHEAP_SLOTS or bool(traced_functions(walk))
    lanes = 1 if len(seeds) == 1 and is_dear else block_size(walk.lanes(), len(seeds))
    start = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), _start_shapes(walk, lanes))
    start, turns = jax.device_put(start), np.int32(_STRETCH_WORK // (lanes * walk._work()) + 1)

    with progress_bar(len(seeds), progress, "set") as bar:

        def block(seeds: Any, count: int, stop: threading.Event) -> Any:
            state, done, shown = start, 0.0, 0
            while done < 1 and not stop.is_set():
                state, *results = _stretch(walk, seeds, state, turns)
                sets, status, done = jax.device_get(results)
                failures.raise_on_failure(status[:count])
                bar.update(int(done * count) - shown)
                shown = int(done * count)
            return sets if done == 1 else None

        return map_blocks(block, seeds, lanes, home_of((walk, seeds)), not may_call_lapack(walk))


@compiled("lanes")
def _start(walk: Walk, lanes: int) -> Any:
    return walk.start(lanes)


def _start_shapes(walk: Walk, lanes: int) -> Any:
    return _start.eval_shape(walk, lanes)  # type: ignore[attr-defined]
