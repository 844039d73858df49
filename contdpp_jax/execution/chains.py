"""Running many Markov chains side by side, and holding only the states that are kept.

A *draw* of a chain is a state that the ``Schedule`` keeps. The loop in ``_steps`` writes draws
straight into a buffer, so that burn-in and thinning cost no memory. ``run_steps`` has two drivers
for that loop, which give the same draws:

- ``_run_eagerly`` cuts the chains into blocks, and runs each block in *stretches*: compiled calls
  that take a limited number of steps. So it can use a thread for each core, and show a bar.
- ``_run_whole`` is one program for the whole run, and serves a traced call.

Every chain takes the same number of steps, so chains need no queue, unlike the lanes of a ``Draw``.
"""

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
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.branches import branch_outside
from contdpp_jax.plumbing.checks import as_count, is_eager
from contdpp_jax.plumbing.devices import device_of, on_device_of
from contdpp_jax.plumbing.transforms import cached_by_types, compiled, detached

# The most chains that run in step on a CPU.
_CPU_LANES = 512


class Schedule(NamedTuple):
    """Which states of a chain are kept.

    The chain takes ``burn_in + num_draws * thin`` steps. After the burn-in, the state after every
    ``thin``-th step is kept. The fields are Python integers, or traced ones inside a stretch.
    """

    num_draws: Any
    burn_in: Any
    thin: Any

    @staticmethod
    def of(num_draws: Any, burn_in: Any, thin: Any) -> "Schedule":
        """Build a schedule from a user's arguments, and raise ``ValueError`` if one is invalid."""
        return Schedule(
            as_count(num_draws, "num_draws", 1),
            as_count(burn_in, "burn_in"),
            as_count(thin, "thin", 1),
        )

    def steps_for(self, draws: int) -> int:
        """Return how many steps complete the first ``draws`` draws, with the burn-in."""
        return self.burn_in + draws * self.thin

    def draws_in(self, steps: Any, xp: Any = np) -> Any:
        """Return how many draws the first ``steps`` steps complete. ``xp`` is the array module."""
        return xp.maximum(steps - self.burn_in, 0) // self.thin


def run_steps(
    chain: Chain, key: Array, count: int, states: Any, schedule: Schedule, options: Options
) -> tuple[Any, Any, Any]:
    """Run ``count`` chains through a schedule.

    Args:
        chain: The description of one chain.
        key: A typed PRNG key. A step's seed depends only on this key, the chain's index and the
            step's number.
        count: The number of chains. It is static under ``jit``.
        states: The first states, with an axis of length ``count`` in front. With None, each chain
            begins from ``chain.start``.
        schedule: Which states to keep. It is static under ``jit``.
        options: The user's mesh, progress bar and batch size.

    Returns:
        Three pytrees, with no derivative. The first holds each chain's last state. The others hold
        the kept states and the information about their steps, and their leaves begin with the axes
        ``(count, num_draws)``.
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
    """Compute the result of ``run_steps`` as one program, whose loop has a fixed length."""
    states = _start(chain, seeds, options) if states is None else states
    steps = 0, schedule.steps_for(schedule.num_draws)
    carry = states, _no_information(chain, seeds, states)
    (states, _), kept = _steps(chain, seeds, carry, steps, schedule, schedule.num_draws, options)
    return states, *kept


def _run_eagerly(
    chain: Chain, seeds: Array, states: Any, schedule: Schedule, options: Options
) -> tuple[Any, Any, Any]:
    """Compute the result of ``run_steps`` from Python, in blocks, on every core and with a bar.

    On a mesh all the chains form one block, which the compiled code splits over the devices.
    """
    # A thread is started only if each step gives it this many numbers to work on. Less work is done
    # sooner than a thread starts.
    least_work = 2**17
    # The most draws that a stretch keeps. With this cap, runs of any length share one program.
    stretch_draws = 32

    rules = policy()
    count = len(seeds)
    is_spread = options.mesh is not None
    threads, batch_size = rules.divide(chain, count, options.batch_size, least_work)
    if is_spread:
        blocks = [range(count)]
        slots = min(schedule.num_draws, stretch_draws)
    else:
        blocks = cut(count, rules.lanes(chain, _CPU_LANES, batch_size), threads)
        slots = rules.padded(schedule.num_draws, stretch_draws)
    size = len(blocks[0])
    total = schedule.steps_for(schedule.num_draws)
    stretch_steps = rules.steps_in_stretch(chain, size)
    # Without a mesh the blocks are small enough already, so a new option compiles nothing.
    static = {"options": options._replace(progress=None) if is_spread else Options()}
    last = Output((count,), is_spread)
    kept = Output((count, schedule.num_draws), is_spread)

    def run_block(rows: range, stop: threading.Event) -> None:
        """Take the chains numbered ``rows`` to their end, a stretch at a time."""
        block_seeds, initial = rows_of((seeds, states), rows, size)
        initial = _start(chain, block_seeds, **static) if initial is None else initial
        carry = initial, _no_information(chain, block_seeds, initial)
        done = 0  # The steps taken so far.
        while done < total and not stop.is_set():
            first = int(schedule.draws_in(done))
            # A stretch ends when it has done its share of work, filled its slots, or ended the run.
            end = min(done + stretch_steps, schedule.steps_for(first + slots), total)
            carry, draws = _stretch(
                chain, block_seeds, carry, (done, end), schedule, slots=slots, **static
            )
            jax.block_until_ready(carry)
            if completed := range(first, schedule.draws_in(end)):
                kept.put(draws, rows, completed)
            bar.add((end - done) * len(rows) / count)
            done = end
        last.put(carry[0], rows)

    def is_safe() -> bool:
        first_block = rows_of((seeds, states), blocks[0], size)
        return is_threadsafe(_programs, chain, *first_block, room=slots, **static)

    with progress_bar(total, options.progress, "step") as bar:
        share_out(run_block, blocks, threads, is_safe)
    home = device_of((chain, seeds, states))
    return last.joined(home), *kept.joined(home)


def _programs(chain: Chain, seeds: Array, states: Any, room: int, options: Options) -> Any:
    """Call the programs that threads run side by side, for ``is_threadsafe`` to inspect.

    ``room`` is the number of slots for draws in a stretch.
    """
    states = _start(chain, seeds, options=options) if states is None else states
    carry = states, _no_information(chain, seeds, states)
    return _stretch(chain, seeds, carry, (0, 0), Schedule(1, 1, 1), slots=room, options=options)


def _over_chains(function: Any, chain: Chain, shared: Any, items: Any, options: Options) -> Any:
    """Map ``function(chain, shared, item)`` over the rows of ``items``, one for each chain.

    The rows are split over the mesh, if there is one. Each device takes its rows in chunks of as
    many as the policy runs in step.
    """
    lanes = policy().lanes(chain, _CPU_LANES, options.on_each_device)

    def on_device(shared: Any, items: Any) -> Any:
        def run(chain: Chain) -> Any:
            return map_chunks(jax.vmap(lambda item: function(chain, shared[1], item)), items, lanes)

        return branch_outside(run, shared[0])

    return map_devices(on_device, (chain, shared), items, options.mesh)


@compiled("options")
def _start(chain: Chain, seeds: Array, options: Options) -> Any:
    """Return each chain's first state. Its seed has the counter -1, which no step uses."""

    def one(chain: Chain, _: None, seed: Array) -> Any:
        return chain.start(streams.words(seed, -1, (2,)))

    return _over_chains(one, chain, None, seeds, options)


@compiled()
def _step(chain: Chain, seed: Array, state: Any) -> tuple[Any, Any]:
    """Call ``chain.step``. This is compiled only so that its several uses share one trace."""
    return chain.step(seed, state)


@cached_by_types
def _shapes_of(step: Any, chain: Chain, seeds: Array, states: Any) -> Any:
    """Return the shapes and types that ``step`` gives for a single chain of the batch."""
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (seeds, states))
    return step.eval_shape(chain, *one)


def _no_information(chain: Chain, seeds: Array, states: Any) -> Any:
    """Return zeros in the shape of a step's information, with one row for each chain."""
    shapes = _shapes_of(_step, chain, seeds, states)[1]
    return jax.tree.map(lambda a: np.zeros((len(seeds), *a.shape), a.dtype), shapes)


def _steps(
    chain: Chain,
    seeds: Array,
    carry: Any,
    steps: tuple[Any, Any],
    schedule: Schedule,
    slots: int,
    options: Options,
) -> tuple[Any, Any]:
    """Take the steps numbered ``range(*steps)``, in every chain.

    Each step overwrites the slot of the draw that it works toward. So the last step of a draw is
    the one that stays, and the loop needs no branch.

    Args:
        chain: The description of one chain.
        seeds: ``(count, 2)`` seeds, one for each chain.
        carry: The chains' states, and their information since the last draw that was kept.
        steps: The first step's number, and one more than the last's. They are Python integers in a
            whole run, and traced in a stretch.
        schedule: Which states to keep.
        slots: The length of the buffer for draws. It must cover every draw that these steps work
            toward.
        options: The user's mesh and batch size.

    Returns:
        The new carry, and a buffer like it whose leaves begin with ``(count, slots)``. Slot 0 holds
        the draw that the first of these steps works toward.
    """
    is_counted = isinstance(steps[0], int)

    def one(chain: Chain, numbers: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        (first, end), plan = numbers or (steps, schedule)
        seed, carry = item

        def step(number: Array, both: tuple[Any, Any]) -> tuple[Any, Any]:
            (state, earlier), kept = both
            state, info = _step(chain, streams.words(seed, number, (2,)), state)
            # Information starts again from zeros with each new draw, and at each burn-in step.
            is_same_draw = (number > plan.burn_in) & ((number - plan.burn_in) % plan.thin > 0)
            earlier = jax.tree.map(lambda a: jnp.where(is_same_draw, a, jnp.zeros_like(a)), earlier)
            carry = state, chain.merge(earlier, info)
            slot = plan.draws_in(number, jnp) - plan.draws_in(first, jnp)
            return carry, jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), kept, carry
            )

        kept = jax.tree.map(lambda a: jnp.zeros((slots, *a.shape), a.dtype), carry)
        return lax.fori_loop(first, end, step, (carry, kept))

    # Python integers stay in the closure, so that the loop keeps a fixed length. Traced ones are
    # passed as arguments, to reach every device.
    numbers = None if is_counted else (steps, schedule)
    return _over_chains(one, chain, numbers, (seeds, carry), options)


# One stretch of an eager run. Its steps and its schedule are traced, so new ones compile nothing.
_stretch = compiled("slots", "options")(_steps)
