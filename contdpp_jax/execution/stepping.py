"""The compiled stages of a block of draws: starting its lanes, stepping them, and finishing them.

Draws take different numbers of steps, and a plain ``vmap`` of a loop would make every lane wait for
the slowest. So ``advance`` has two loops:

- ``_Task.together`` steps the whole block at once, and discards the steps of lanes that have ended.
  This suits an accelerator.
- ``_Task.in_queue`` steps a few lanes at a time, taken from a queue of those that need it. This
  suits a CPU, and also the last few lanes on an accelerator, called the *stragglers*.

A lane is *wanted* if it is not padding. It is *open* if it still needs a step, and has *ended* once
it is done or has failed. The stages share these arguments:

- ``seeds``: ``(size, 2)``, one seed for each lane of the block.
- ``block``: the ``BlockState`` that the previous stage returned.
- ``count``: how many lanes, from the first, are wanted. It is traced, so that one program serves
  every count.
- ``lanes``: the most lanes that run in step. It is static.
- ``budget``: the most iterations of the loop in this call, or None for no limit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.policy import policy
from contdpp_jax.execution.status import OK, batch_failure_in
from contdpp_jax.plumbing.branches import branch_outside
from contdpp_jax.plumbing.loops import in_any_lane
from contdpp_jax.plumbing.transforms import compiled

# On an accelerator, stragglers and fallbacks run in a batch that is this many times narrower.
_NARROWING = 8


class BlockState(NamedTuple):
    """The states of a block's lanes, and the number of steps that each has taken."""

    states: Any
    steps: Array


class Report(NamedTuple):
    """Where each lane of a block stands. A lane that is not wanted counts as done.

    Attributes:
        status: ``(size,)`` status codes.
        share_done: ``(size,)`` progress from 0 to 1. It is 1 only if the lane has ended and needs
            no fallback.
        needs_fallback: ``(size,)`` flags of the lanes that wait for ``run_fallbacks``.
    """

    status: Array
    share_done: Array
    needs_fallback: Array


@compiled("lanes")
def start(draw: Draw, seeds: Array, count: Any, lanes: int) -> BlockState:
    """Return the state of a block before its first step."""
    states = _map_wanted(jax.vmap(draw.start), seeds, count, lanes)
    return BlockState(states, jnp.zeros(len(seeds), jnp.int32))


@compiled("lanes")
def advance(
    draw: Draw, seeds: Array, block: BlockState, count: Any, budget: Any, lanes: int
) -> tuple[BlockState, Report]:
    """Step until every lane has ended, a batch failure occurs, or the ``budget`` is spent.

    Returns:
        The new state of the block, and a report on its lanes.
    """

    def run(draw: Draw) -> BlockState:
        task = _Task(draw, _step, _is_open, seeds, count)
        if len(seeds) > lanes:
            return task.in_queue(block, lanes, budget)
        usual = draw.usual_steps()
        advanced = block
        stragglers = 0
        if policy().is_wide and usual and budget is None:
            # In a loop of fixed length, the host need not wait for the device after each step.
            advanced = lax.fori_loop(0, usual, lambda _, block: task.once(block), block)
        least_stragglers = 64  # The stragglers get a batch of their own only if it is this wide.
        if policy().is_wide and not usual and lanes >= _NARROWING * least_stragglers:
            stragglers = lanes // _NARROWING
        advanced, budget_left = task.together(advanced, stragglers, budget)
        return task.in_queue(advanced, stragglers, budget_left) if stragglers else advanced

    block = branch_outside(run, draw)
    return block, _report(draw, block, count)


@compiled("lanes")
def run_fallbacks(
    draw: Draw, seeds: Array, block: BlockState, count: Any, budget: Any, lanes: int
) -> tuple[BlockState, Report]:
    """Apply ``draw.fallback`` to the lanes that need it. On a CPU they go one at a time.

    Returns:
        The new state of the block, and a report on its lanes.
    """
    width = max(lanes // _NARROWING, 1) if policy().is_wide else 1
    block = _Task(draw, _fallback, _needs_fallback, seeds, count).in_queue(block, width, budget)
    return block, _report(draw, block, count)


@compiled("lanes")
def finish(
    draw: Draw, seeds: Array, block: BlockState, count: Any, lanes: int
) -> tuple[Any, Array]:
    """Return each lane's result and its final status, which is ``OK`` for a lane not wanted."""

    def one(item: tuple[Array, Any]) -> tuple[Any, Array]:
        result, status = draw.result(*item)
        earlier = draw.status(item[1])
        return result, jnp.where(earlier == OK, status, earlier)

    results, status = _map_wanted(jax.vmap(one), (seeds, block.states), count, lanes)
    return results, jnp.where(_wanted(block, count), status, OK)


def _step(draw: Draw, seed: Array, lane: BlockState) -> BlockState:
    """Take one step of a single lane, whose ``BlockState`` has no batch axis."""
    return BlockState(draw.step(seed, lane.steps, lane.states), lane.steps + 1)


def _is_open(draw: Draw, state: Any) -> Array:
    """Whether a single lane is neither done nor failed."""
    return ~draw.is_done(state) & (draw.status(state) == OK)


def _fallback(draw: Draw, seed: Array, lane: BlockState) -> BlockState:
    """Apply the fallback to a single lane."""
    # The barrier keeps XLA from hoisting the fallback's set-up out of a loop that seldom runs.
    draw, lane = lax.optimization_barrier((draw, lane))
    return lane._replace(states=draw.fallback(seed, lane.states))


def _needs_fallback(draw: Draw, state: Any) -> Array:
    """Whether a single lane needs the fallback, which a failed lane never does."""
    needs = draw.needs_fallback(state)
    return jnp.bool_(False) if needs is None else needs & (draw.status(state) == OK)


def _wanted(block: BlockState, count: Any) -> Array:
    """Return a flag for each lane of the block, which is false for padding."""
    return jnp.arange(len(block.steps), dtype=jnp.int32) < count


def _report(draw: Draw, block: BlockState, count: Any) -> Report:
    """Return the ``Report`` on every lane of a block."""
    nearly_done = 0.99  # An open lane reports no more, since the caller takes 1 to mean ended.

    def one(state: Any, is_wanted: Array) -> Report:
        needs_fallback = is_wanted & _needs_fallback(draw, state)
        is_open = needs_fallback | (is_wanted & _is_open(draw, state))
        share = jnp.where(is_open, jnp.clip(draw.share_done(state), 0, nearly_done), 1)
        return Report(jnp.where(is_wanted, draw.status(state), OK), share, needs_fallback)

    return jax.vmap(one)(block.states, _wanted(block, count))


class _Task:
    """The loops that apply ``step`` to each wanted lane of a block, for as long as it is open.

    Every loop here leaves a lane that has ended unchanged. So under a caller's ``vmap`` all blocks
    can share the longest loop, and JAX need not keep a copy of each one's state.

    Args:
        draw: The description of one draw.
        step: ``step(draw, seed, lane)`` gives the next ``BlockState`` of a single lane.
        is_open: ``is_open(draw, state)`` says whether a single lane needs ``step``.
        seeds: ``(size, 2)`` seeds.
        count: How many lanes, from the first, are wanted.
    """

    def __init__(
        self, draw: Draw, step: Callable, is_open: Callable, seeds: Array, count: Any
    ) -> None:
        self._step = jax.vmap(functools.partial(step, draw))
        self._is_open = jax.vmap(functools.partial(is_open, draw))
        self._status = jax.vmap(draw.status)
        self._seeds = seeds
        self._count = count
        self.once = jax.jit(self._once)  # It is jitted so that two loops share one trace.

    def _open(self, block: BlockState) -> Array:
        """Return a flag for each lane that needs a step. After a batch failure, none does."""
        wanted = _wanted(block, self._count)
        failure = batch_failure_in(jnp.where(wanted, self._status(block.states), OK))
        return wanted & self._is_open(block.states) & (failure == OK)

    def _once(self, block: BlockState) -> BlockState:
        """Step every lane once, and keep the new state of only the open ones."""
        is_open = self._open(block)

        def keep(new: Array, old: Array) -> Array:
            mask = is_open.reshape(-1, *[1] * (new.ndim - 1))
            return old if new is old else jnp.where(mask, new, old)

        return jax.tree.map(keep, self._step(self._seeds, block), block)

    def together(self, block: BlockState, stragglers: int, budget: Any) -> tuple[BlockState, Any]:
        """Step all the lanes at once, until at most ``stragglers`` of them are open.

        Returns:
            The new state of the block, and the budget that is left.
        """

        def is_going(carry: tuple[BlockState, Any]) -> Array:
            return in_any_lane(self._open(carry[0]).sum() > stragglers) & _has_budget(carry[1])

        def iterate(carry: tuple[BlockState, Any]) -> tuple[BlockState, Any]:
            return self.once(carry[0]), _less_one(carry[1])

        return lax.while_loop(is_going, iterate, (block, budget))

    def in_queue(self, block: BlockState, width: int, budget: Any) -> BlockState:
        """Step ``width`` lanes at a time from a queue of the open ones, and return the new state.

        A lane that needs another step goes to the back. There it meets lanes that have taken as
        many steps, and whose next step is about as long. The exception is an old lane at the very
        front, which stays there until it ends. A failure that needs many steps to show is thus
        found without taking the whole block that far.

        The queue is a ring buffer of lane indices. Its entries run from ``front`` up to ``end``,
        which are counters that are taken modulo the ring's capacity.
        """
        old_age = 16  # A lane is old once it has taken this many steps.
        size = len(block.steps)
        slots = jnp.arange(width, dtype=jnp.int32)
        # The ring has spare entries, since an iteration may write ``width + 1`` past the end.
        capacity = size + width + 1

        def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            block, queue, front, end, budget = carry

            # Step the lanes at the front. If the queue is short, spare slots repeat its first lane.
            is_real = front + slots < end
            lanes = queue[(front + jnp.where(is_real, slots, 0)) % capacity]
            seeds, taken = jax.tree.map(lambda a: a[lanes], (self._seeds, block))
            stepped = self._step(seeds, taken)
            targets = jnp.where(is_real, lanes, size)  # Out of range, a spare slot is dropped.

            def put(whole: Array, old: Array, new: Array) -> Array:
                return whole if new is old else whole.at[targets].set(new, mode="drop")

            # Queue the lanes that are still open. One scatter writes those that go to the back, and
            # also the first lane: at the front if it stays, and otherwise past the end.
            still_open = is_real & self._is_open(stepped.states)
            stays = still_open[0] & (stepped.steps[0] >= old_age)
            to_back = still_open & ~(stays & (slots == 0))
            front = jnp.minimum(front + width, end) - stays.astype(jnp.int32)
            written = jnp.append(end + slots, jnp.where(stays, front, end + width)) % capacity
            queue = queue.at[written].set(jnp.append(lanes[_marked_first(to_back)], lanes[0]))
            end += to_back.sum(dtype=jnp.int32)

            # A batch failure empties the queue, which ends the loop.
            failure = batch_failure_in(jnp.where(is_real, self._status(stepped.states), OK))
            front = jnp.where(failure == OK, front, end)
            return jax.tree.map(put, block, taken, stepped), queue, front, end, _less_one(budget)

        def is_going(carry: tuple[Any, ...]) -> Array:
            _, _, front, end, budget = carry
            return in_any_lane(front < end) & _has_budget(budget)

        is_open = self._open(block)
        queue = jnp.pad(_marked_first(is_open), (0, capacity - size))
        carry = block, queue, jnp.int32(0), is_open.sum(dtype=jnp.int32), budget
        return lax.while_loop(is_going, iterate, carry)[0]


def _marked_first(marks: Array) -> Array:
    """Return the indices of the true ``marks`` in order, followed by those of the false ones."""
    return jnp.argsort(~marks, stable=True, dtype=jnp.int32)


def _has_budget(budget: Any) -> Any:
    """Whether a loop may take another iteration. A budget of None has no limit."""
    return budget is None or budget > 0


def _less_one(budget: Any) -> Any:
    """Return the budget that is left after one iteration."""
    return None if budget is None else budget - 1


def _map_wanted(function: Callable[[Any], Any], items: Any, count: Any, lanes: int) -> Any:
    """Apply a batched ``function`` to the first ``count`` items, ``lanes`` of them at a time.

    A part that holds no wanted item is skipped, and its rows of the result are zeros.
    """
    size = len(jax.tree.leaves(items)[0])
    if size <= lanes:
        return function(items)

    def part(first: Any) -> Any:
        """Return ``lanes`` items from ``first`` on. The last part may overlap the one before it."""
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, lanes), items)

    def fill(i: Array, whole: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * lanes, axis=0)
        return jax.tree.map(put, whole, function(part(i * lanes)))

    function = jax.jit(function)  # It is used twice below, and this traces it only once.
    shapes = jax.eval_shape(function, part(0))
    empty = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + (lanes - 1)) // lanes, fill, empty)
