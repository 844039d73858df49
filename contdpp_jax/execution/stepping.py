"""The compiled part of a block of draws: starting its lanes, stepping them, and their results.

Only the first ``count`` seeds of a block are wanted, and at most ``lanes`` of them run in step.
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
from contdpp_jax.numerics.branches import branch_outside
from contdpp_jax.numerics.loops import in_any_lane
from contdpp_jax.numerics.transforms import compiled

_STRAGGLERS = 8  # On an accelerator, the last one in this many lanes go on as a smaller batch,
_LEAST_STRAGGLERS = 64  # if that batch has at least this many.
_NEARLY_DONE = 0.99
_OLD_AGE = 16  # In steps.


class BlockState(NamedTuple):
    """The states of a block's lanes, and the number of steps that each has taken."""

    states: Any
    steps: Array


class Report(NamedTuple):
    """Where each lane of a block stands. One that is not wanted counts as done."""

    status: Array
    share_done: Array  # It is 1 only if the lane has ended.
    needs_fallback: Array


@compiled("lanes")
def start(draw: Draw, seeds: Array, count: Any, lanes: int) -> BlockState:
    """The block before its first step."""
    states = _map_wanted(jax.vmap(draw.start), seeds, count, lanes)
    return BlockState(states, jnp.zeros(len(seeds), jnp.int32))


@compiled("lanes")
def advance(
    draw: Draw, seeds: Array, flight: BlockState, count: Any, budget: Any, lanes: int
) -> tuple[BlockState, Report]:
    """Step until all lanes have ended, or the batch is in doubt, or ``budget`` steps are spent."""

    def run(draw: Draw) -> BlockState:
        task = _Task(draw, _step, _is_open, seeds, count)
        if len(seeds) > lanes:
            return task.in_queue(flight, lanes, budget)
        usual, ahead, narrow = draw.usual_steps(), flight, 0
        if policy().is_wide and usual and budget is None:
            ahead = lax.fori_loop(0, usual, lambda _, flight: task.once(flight), flight)
        if policy().is_wide and not usual and lanes >= _STRAGGLERS * _LEAST_STRAGGLERS:
            narrow = lanes // _STRAGGLERS
        ahead, left = task.together(ahead, narrow, budget)
        return task.in_queue(ahead, narrow, left) if narrow else ahead

    flight = branch_outside(run, draw)
    return flight, _report(draw, flight, count)


@compiled("lanes")
def run_fallbacks(
    draw: Draw, seeds: Array, flight: BlockState, count: Any, budget: Any, lanes: int
) -> tuple[BlockState, Report]:
    """As ``advance``, for the lanes that need a detour. On a CPU they go one at a time."""
    width = max(lanes // _STRAGGLERS, 1) if policy().is_wide else 1
    flight = _Task(draw, _fallback, _needs_fallback, seeds, count).in_queue(flight, width, budget)
    return flight, _report(draw, flight, count)


@compiled("lanes")
def finish(
    draw: Draw, seeds: Array, flight: BlockState, count: Any, lanes: int
) -> tuple[Any, Array]:
    """Each lane's result and its status."""

    def one(item: tuple[Array, Any]) -> tuple[Any, Array]:
        result, status = draw.result(*item)
        earlier = draw.status(item[1])
        return result, jnp.where(earlier == OK, status, earlier)

    results, status = _map_wanted(jax.vmap(one), (seeds, flight.states), count, lanes)
    return results, jnp.where(_wanted(flight, count), status, OK)


def _step(draw: Draw, seed: Array, lane: BlockState) -> BlockState:
    return BlockState(draw.step(seed, lane.steps, lane.states), lane.steps + 1)


def _is_open(draw: Draw, state: Any) -> Array:
    return ~draw.is_done(state) & (draw.status(state) == OK)


def _fallback(draw: Draw, seed: Array, lane: BlockState) -> BlockState:
    # The barrier keeps XLA from hoisting the detour's set-up out of a loop that seldom runs.
    draw, lane = lax.optimization_barrier((draw, lane))
    return lane._replace(states=draw.fallback(seed, lane.states))


def _needs_fallback(draw: Draw, state: Any) -> Array:
    needs = draw.needs_fallback(state)
    return jnp.bool_(False) if needs is None else needs & (draw.status(state) == OK)


def _wanted(flight: BlockState, count: Any) -> Array:
    return jnp.arange(len(flight.steps), dtype=jnp.int32) < count


def _report(draw: Draw, flight: BlockState, count: Any) -> Report:
    def one(state: Any, is_wanted: Array) -> Report:
        needs_fallback = is_wanted & _needs_fallback(draw, state)
        is_open = needs_fallback | (is_wanted & _is_open(draw, state))
        share = jnp.where(is_open, jnp.clip(draw.share_done(state), 0, _NEARLY_DONE), 1)
        return Report(jnp.where(is_wanted, draw.status(state), OK), share, needs_fallback)

    return jax.vmap(one)(flight.states, _wanted(flight, count))


class _Task:
    """Applying ``step`` to each wanted lane for as long as it ``is_open``.

    Every loop here does nothing to a lane that has ended. So under ``vmap`` all can share the
    longest loop, and none needs to keep a copy of its state.
    """

    def __init__(
        self, draw: Draw, step: Callable, is_open: Callable, seeds: Array, count: Any
    ) -> None:
        self._step = jax.vmap(functools.partial(step, draw))
        self._is_open = jax.vmap(functools.partial(is_open, draw))
        self._status = jax.vmap(draw.status)
        self._seeds, self._count = seeds, count
        self.once = jax.jit(self._once)  # So that two loops share one trace.

    def _open(self, flight: BlockState) -> Array:
        """Which lanes need a step. None does once the batch is in doubt."""
        wanted = _wanted(flight, self._count)
        doubt = batch_failure_in(jnp.where(wanted, self._status(flight.states), OK))
        return wanted & self._is_open(flight.states) & (doubt == OK)

    def _once(self, flight: BlockState) -> BlockState:
        """One step of all the lanes at once."""
        is_open = self._open(flight)

        def keep(new: Array, old: Array) -> Array:
            mask = is_open.reshape(-1, *[1] * (new.ndim - 1))
            return old if new is old else jnp.where(mask, new, old)

        return jax.tree.map(keep, self._step(self._seeds, flight), flight)

    def together(self, flight: BlockState, stragglers: int, budget: Any) -> tuple[BlockState, Any]:
        """Step all the lanes until only ``stragglers`` are open. Also the budget that is left."""

        def is_going(carry: tuple[BlockState, Any]) -> Array:
            return in_any_lane(self._open(carry[0]).sum() > stragglers) & _has_some(carry[1])

        def turn(carry: tuple[BlockState, Any]) -> tuple[BlockState, Any]:
            return self.once(carry[0]), _less_one(carry[1])

        return lax.while_loop(is_going, turn, (flight, budget))

    def in_queue(self, flight: BlockState, width: int, budget: Any) -> BlockState:
        """Step ``width`` lanes at a time, taking them from a queue of the open ones.

        A lane that needs more goes to the back, where it meets others of its own age, whose steps
        are as short. But an old lane in front stays there until it ends. A failure that needs many
        steps to show is thus found without taking the whole block that far.
        """
        size, places = len(flight.steps), jnp.arange(width, dtype=jnp.int32)
        room = size + width + 1  # The queue is a ring, and a turn may write that far past its end.

        def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            flight, queue, front, end, budget = carry
            is_real = front + places < end  # The other places repeat the first lane.
            lanes = queue[(front + jnp.where(is_real, places, 0)) % room]
            seeds, taken = jax.tree.map(lambda a: a[lanes], (self._seeds, flight))
            stepped, at = self._step(seeds, taken), jnp.where(is_real, lanes, size)

            def put(whole: Array, old: Array, new: Array) -> Array:
                return whole if new is old else whole.at[at].set(new, mode="drop")

            again = is_real & self._is_open(stepped.states)
            stays = again[0] & (stepped.steps[0] >= _OLD_AGE)
            leaving = again & ~(stays & (places == 0))
            front = jnp.minimum(front + width, end) - stays.astype(jnp.int32)
            written = jnp.append(end + places, jnp.where(stays, front, end + width)) % room
            queue = queue.at[written].set(jnp.append(lanes[_marked_first(leaving)], lanes[0]))
            end += leaving.sum(dtype=jnp.int32)
            doubt = batch_failure_in(jnp.where(is_real, self._status(stepped.states), OK))
            front = jnp.where(doubt == OK, front, end)
            return jax.tree.map(put, flight, taken, stepped), queue, front, end, _less_one(budget)

        def is_going(carry: tuple[Any, ...]) -> Array:
            _, _, front, end, budget = carry
            return in_any_lane(front < end) & _has_some(budget)

        is_open = self._open(flight)
        queue = jnp.pad(_marked_first(is_open), (0, room - size))
        carry = flight, queue, jnp.int32(0), is_open.sum(dtype=jnp.int32), budget
        return lax.while_loop(is_going, turn, carry)[0]


def _marked_first(marks: Array) -> Array:
    """The indices of the true ``marks`` in order, and then the others."""
    return jnp.argsort(~marks, stable=True, dtype=jnp.int32)


def _has_some(budget: Any) -> Any:
    return budget is None or budget > 0


def _less_one(budget: Any) -> Any:
    return None if budget is None else budget - 1


def _map_wanted(function: Callable[[Any], Any], items: Any, count: Any, lanes: int) -> Any:
    """A batched ``function`` of ``lanes`` items at a time. The rest, past ``count``, give zeros."""
    size = len(jax.tree.leaves(items)[0])
    if size <= lanes:
        return function(items)

    def part(first: Any) -> Any:
        """The last part overlaps the one before it, if ``lanes`` does not divide the size."""
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, lanes), items)

    def fill(i: Array, whole: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * lanes, axis=0)
        return jax.tree.map(put, whole, function(part(i * lanes)))

    function = jax.jit(function)  # So that it is traced once.
    shapes = jax.eval_shape(function, part(0))
    empty = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + (lanes - 1)) // lanes, fill, empty)
