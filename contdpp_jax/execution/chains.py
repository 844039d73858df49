"""Running many chains side by side, and storing only the draws that are kept."""

import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.blocks import Output, cut, rows_of
from contdpp_jax.execution.lane import Chain
from contdpp_jax.execution.mapping import map_devices
from contdpp_jax.execution.policy import Options, policy
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.threads import is_threadsafe, share_out
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.branches import branch_outside
from contdpp_jax.numerics.checks import as_count, is_eager
from contdpp_jax.numerics.devices import device_of, on_device_of
from contdpp_jax.numerics.transforms import cached_by_types, compiled, detached

_CPU_LANES = 512  # The most chains in step.
_STRETCH_DRAWS = 32  # The most that a stretch keeps. Runs of any length then share one program.
_LEAST_WORK = 2**17  # In a step, for each thread. Less is done sooner than a thread starts.


class Schedule(NamedTuple):
    """Of ``burn_in + num_draws * thin`` steps, every ``thin``-th after the burn-in is kept."""

    num_draws: Any
    burn_in: Any
    thin: Any

    @staticmethod
    def of(num_draws: Any, burn_in: Any, thin: Any) -> "Schedule":
        """From the user's own values, checked."""
        return Schedule(
            as_count(num_draws, "num_draws", 1),
            as_count(burn_in, "burn_in"),
            as_count(thin, "thin", 1),
        )

    def steps_for(self, draws: int) -> int:
        """The steps that the first ``draws`` take."""
        return self.burn_in + draws * self.thin

    def draws_in(self, steps: Any, xp: Any = np) -> Any:
        """The draws that the first ``steps`` complete."""
        return xp.maximum(steps - self.burn_in, 0) // self.thin


def run_steps(
    chain: Chain, key: Array, count: int, states: Any, schedule: Schedule, options: Options
) -> tuple[Any, Any, Any]:
    """The last states of ``count`` chains, and their kept states and information.

    They start from ``states``, or by themselves if that is None. What is kept has the axes
    (chain, draw). A step's seed depends on the key, the chain and the step's number alone.
    """
    with on_device_of((key, chain, states)):
        chain, states = detached((chain, states))
        seeds = streams.batch_seeds(key, count)
        if is_eager((chain, seeds, states)):
            return _run_eagerly(chain, seeds, states, schedule, options)
        return _run_whole(chain, seeds, states, schedule, options._replace(progress=None))


@compiled("schedule", "options")
def _run_whole(
    chain: Chain, seeds: Array, states: Any, schedule: Schedule, options: Options
) -> tuple[Any, Any, Any]:
    """One program for the whole run, whose loop is counted."""
    states = _start(chain, seeds, options) if states is None else states
    steps = 0, schedule.steps_for(schedule.num_draws)
    carry = states, _no_information(chain, seeds, states)
    (states, _), kept = _steps(chain, seeds, carry, steps, schedule, schedule.num_draws, options)
    return states, *kept


def _run_eagerly(
    chain: Chain, seeds: Array, states: Any, schedule: Schedule, options: Options
) -> tuple[Any, Any, Any]:
    """Each block of chains goes to its end in stretches, on every core and with a bar."""
    rules, count, is_spread = policy(), len(seeds), options.mesh is not None
    threads, batch_size = rules.divide(chain, count, options.batch_size, _LEAST_WORK)
    if is_spread:
        blocks, room = [range(count)], min(schedule.num_draws, _STRETCH_DRAWS)
    else:
        blocks = cut(count, rules.lanes(chain, _CPU_LANES, batch_size), threads)
        room = rules.padded(schedule.num_draws, _STRETCH_DRAWS)
    size, total = len(blocks[0]), schedule.steps_for(schedule.num_draws)
    most = rules.steps_in_stretch(chain, size)
    # Without a mesh the blocks are small enough already, so a new option compiles nothing.
    static = {"options": options._replace(progress=None) if is_spread else Options()}
    last, kept = Output((count,), is_spread), Output((count, schedule.num_draws), is_spread)

    def block(rows: range, stop: threading.Event) -> None:
        some, own = rows_of((seeds, states), rows, size)
        own = _start(chain, some, **static) if own is None else own
        carry, done = (own, _no_information(chain, some, own)), 0
        while done < total and not stop.is_set():
            first = int(schedule.draws_in(done))
            end = min(done + most, schedule.steps_for(first + room), total)
            carry, draws = _stretch(chain, some, carry, (done, end), schedule, room=room, **static)
            jax.block_until_ready(carry)
            if completed := range(first, schedule.draws_in(end)):
                kept.put(draws, rows, completed)
            bar.add((end - done) * len(rows) / count)
            done = end
        last.put(carry[0], rows)

    def is_safe() -> bool:
        some = rows_of((seeds, states), blocks[0], size)
        return is_threadsafe(_programs, chain, *some, room=room, **static)

    with progress_bar(total, options.progress, "step") as bar:
        share_out(block, blocks, threads, is_safe)
    home = device_of((chain, seeds, states))
    return last.joined(home), *kept.joined(home)


def _programs(chain: Chain, seeds: Array, states: Any, room: int, options: Options) -> Any:
    """What the threads of an eager call run side by side, to be inspected."""
    states = _start(chain, seeds, options=options) if states is None else states
    carry = states, _no_information(chain, seeds, states)
    return _stretch(chain, seeds, carry, (0, 0), Schedule(1, 1, 1), room=room, options=options)


def _over_chains(function: Any, chain: Chain, shared: Any, items: Any, options: Options) -> Any:
    """``function(chain, shared, item)`` for each chain's item, in chunks and over devices."""
    lanes = policy().lanes(chain, _CPU_LANES, options.on_each_device)

    def on_device(shared: Any, items: Any) -> Any:
        def run(chain: Chain) -> Any:
            return map_chunks(jax.vmap(lambda item: function(chain, shared[1], item)), items, lanes)

        return branch_outside(run, shared[0])

    return map_devices(on_device, (chain, shared), items, options.mesh)


@compiled("options")
def _start(chain: Chain, seeds: Array, options: Options) -> Any:
    def one(chain: Chain, _: None, seed: Array) -> Any:
        return chain.start(streams.words(seed, -1, (2,)))

    return _over_chains(one, chain, None, seeds, options)


@compiled()
def _step(chain: Chain, seed: Array, state: Any) -> tuple[Any, Any]:
    """It is compiled only so that it is traced once."""
    return chain.step(seed, state)


@cached_by_types
def _shapes_of(step: Any, chain: Chain, seeds: Array, states: Any) -> Any:
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (seeds, states))
    return step.eval_shape(chain, *one)


def _no_information(chain: Chain, seeds: Array, states: Any) -> Any:
    """Zeros in the shape of each chain's information."""
    shapes = _shapes_of(_step, chain, seeds, states)[1]
    return jax.tree.map(lambda a: np.zeros((len(seeds), *a.shape), a.dtype), shapes)


def _steps(
    chain: Chain,
    seeds: Array,
    carry: Any,
    steps: tuple[Any, Any],
    schedule: Schedule,
    room: int,
    options: Options,
) -> tuple[Any, Any]:
    """Take the steps numbered ``range(*steps)``: the new ``carry``, and ``room`` draws.

    The carry is the states, and the information since the last draw that was kept. Each step
    overwrites the draw that it works toward, so the last of its steps is the one that stays.
    """
    is_counted = isinstance(steps[0], int)

    def one(chain: Chain, numbers: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        (first, end), plan = numbers or (steps, schedule)
        seed, carry = item

        def step(number: Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
            (state, earlier), kept = both
            state, info = _step(chain, streams.words(seed, number, (2,)), state)
            goes_on = (number > plan.burn_in) & ((number - plan.burn_in) % plan.thin > 0)
            earlier = jax.tree.map(lambda a: jnp.where(goes_on, a, jnp.zeros_like(a)), earlier)
            carry = state, chain.merge(earlier, info)
            place = plan.draws_in(number, jnp) - plan.draws_in(first, jnp)
            return carry, jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, place, 0), kept, carry
            )

        kept = jax.tree.map(lambda a: jnp.zeros((room, *a.shape), a.dtype), carry)
        return lax.fori_loop(first, end, step, (carry, kept))

    numbers = None if is_counted else (steps, schedule)
    return _over_chains(one, chain, numbers, (seeds, carry), options)


_stretch = compiled("room", "options")(_steps)
