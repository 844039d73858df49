"""Running a batch of independent draws, eagerly or inside a caller's program."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution import stepping
from contdpp_jax.execution.blocks import Output, cut, rows_of
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.mapping import map_devices, merging_vmap
from contdpp_jax.execution.policy import Options, policy
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.status import (
    OK,
    batch_failure_in,
    marked_failed,
    raise_on_failure,
    reported,
)
from contdpp_jax.execution.threads import is_threadsafe, share_out
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import scan_chunks
from contdpp_jax.numerics.branches import when
from contdpp_jax.numerics.checks import is_eager
from contdpp_jax.numerics.devices import device_of, on_device_of
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, detached, on_one_core

# The most draws in step on a CPU. Small ones need more, to repay the upkeep of their loops.
_CPU_LANES, _SMALL_LANES, _TINY_LANES = 16, 32, 64
_SMALL, _TINY = 2048, 512  # Elements.
_LEAST_WORK = 2**19  # In a step, for each thread. Less is done sooner by one thread than by two.


def run_draws(
    draw: Draw,
    key: Array,
    count: int,
    options: Options,
    unit: str = "set",
    is_wanted: Array | None = None,
) -> Any:
    """The results of ``count`` lanes, stacked. They carry no derivative.

    A failure raises ``ValueError``. Under a trace it spoils the results instead. Where a traced
    ``is_wanted`` is false, no step is taken and the results mean nothing.
    """
    leaves = jax.tree.leaves((key, draw, is_wanted))
    with on_device_of(leaves):
        seeds = streams.batch_seeds(key, count)
        if options.mesh is None and count and is_eager(leaves):
            return _run_eagerly(draw, seeds, options, unit, device_of(leaves))
        results, status = _run_whole(
            detached(draw), is_wanted, seeds, options.mesh, options.on_each_device
        )
    return reported(results, status)


def _sizes(draw: Draw, batch_size: int | None, is_padded: bool) -> tuple[int, int]:
    """The draws in step, and those in a block. Where it ``is_padded``, width slows one draw."""
    most = _SMALL_LANES if draw.elements() < _SMALL else _CPU_LANES
    most = _TINY_LANES if draw.elements() < _TINY and not is_padded else most
    lanes = policy().lanes(draw, most, batch_size)
    size = policy().block(draw, lanes)
    return lanes, min(size, batch_size or size)


@compiled("mesh", "batch_size")
def _run_whole(
    draw: Draw, is_wanted: Array | None, seeds: Array, mesh: Mesh | None, batch_size: int | None
) -> tuple[Any, Array]:
    """One program for the whole batch: the results, and a status for each."""
    lanes, size = _sizes(draw, batch_size, False)

    def run(draw: Draw, seeds: Array, is_wanted: Array | bool = True) -> tuple[Any, Array]:
        def block(doubt: Array, seeds: Array) -> tuple[Array, Any]:
            """Once the batch is in doubt, the remaining blocks end at once."""
            count = jnp.where((doubt == OK) & is_wanted, jnp.int32(len(seeds)), 0)
            width = min(lanes, len(seeds))
            flight = stepping.start(draw, seeds, count, width)
            flight = stepping.advance(draw, seeds, flight, count, None, width)[0]
            if jax.eval_shape(jax.vmap(draw.needs_fallback), flight.states) is not None:
                flight = stepping.run_fallbacks(draw, seeds, flight, count, None, width)[0]
            results, status = stepping.finish(draw, seeds, flight, count, width)
            return jnp.maximum(doubt, batch_failure_in(status)), (results, status)

        doubt, (results, status) = scan_chunks(block, jnp.int32(OK), seeds, size)
        return results, jnp.maximum(status, doubt)

    def on_device(shared: tuple[Draw, Array | None], seeds: Array) -> tuple[Any, Array]:
        draw, is_wanted = shared
        if is_wanted is None:
            return run(draw, seeds)
        return when(is_wanted, lambda: run(draw, seeds, is_wanted))

    # Lanes of different kernels share less work, so they do not gain from the extra width.
    merged = merging_vmap(on_device, _sizes(draw, batch_size, True)[0])
    results, status = map_devices(merged, (draw, is_wanted), seeds, mesh)
    return marked_failed(results, jnp.maximum(status, batch_failure_in(status))), status


def _run_eagerly(draw: Draw, seeds: Array, options: Options, unit: str, home: Any) -> Any:
    """In blocks of one shape, on every core and with a bar. The first failure stops it."""
    rules, total = policy(), len(seeds)
    threads, batch_size = rules.divide(draw, total, options.batch_size, _LEAST_WORK)
    is_alone = total == 1 and (draw.compiles_alone() or draw.skips_optimisation())
    lanes, size = (1, 1) if is_alone else _sizes(draw, batch_size, True)
    size = rules.padded(total, size)
    lanes = min(lanes, size)
    budget = np.int32(min(rules.steps_in_stretch(draw, lanes), 2**30))
    output = Output((total,))

    def call(function: Any, *args: Any) -> Any:
        """A large lane that runs alone lets XLA split its operations over the cores."""
        if size == 1 and draw.skips_optimisation():
            return call_unoptimised(function, True, draw, *args, lanes=lanes)
        if size == 1:
            return function(draw, *args, lanes=lanes)
        takes_steps = function not in (stepping.start, stepping.finish)
        is_plain = draw.suits_plain_code() or not takes_steps
        spent = "flight" if takes_steps else None
        return on_one_core(function, is_plain, spent, draw, *args, lanes=lanes)

    def block(rows: range, stop: threading.Event) -> None:
        some, count, shown = rows_of(seeds, rows, size), np.int32(len(rows)), 0.0
        flight, stage = call(stepping.start, some, count), (stepping.advance, budget)
        while not stop.is_set():
            flight, report = call(stage[0], some, flight, count, stage[1])
            status, shares, needs_fallback = map(np.asarray, report)
            raise_on_failure(status)
            bar.add((float(shares[:count].sum()) - shown) * draw.progress_units())
            shown = float(shares[:count].sum())
            if shares.min() == 1:
                results, status = call(stepping.finish, some, flight, count)
                raise_on_failure(status)
                output.put(results, rows)
                return
            if (needs_fallback | (shares == 1)).all():
                stage = stepping.run_fallbacks, np.int32(1)

    def is_safe() -> bool:
        return is_threadsafe(_programs, draw, rows_of(seeds, range(1), size), lanes=lanes)

    with progress_bar(total * draw.progress_units(), options.progress, unit) as bar:
        share_out(block, cut(total, size, threads, lanes), threads, is_safe)
    return output.joined(home)


def _programs(draw: Draw, seeds: Array, lanes: int) -> Any:
    """What the threads of an eager call run side by side, to be inspected."""
    count = np.int32(0)
    flight = stepping.start(draw, seeds, count, lanes=lanes)
    flight = stepping.advance(draw, seeds, flight, count, count, lanes=lanes)[0]
    return stepping.finish(draw, seeds, flight, count, lanes=lanes)
