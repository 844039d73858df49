"""Running a batch of independent draws, eagerly or inside a caller's program.

``run_draws`` gives each lane a seed, and cuts the batch into blocks. Each block goes through the
compiled stages of ``stepping.py``: ``start``, ``advance``, ``run_fallbacks`` if some lane needs it,
and ``finish``. There are two drivers, which give the same draws:

- ``_run_eagerly`` calls the stages from Python, a stretch of steps at a time. So it can use a
  thread for each core, show a bar, and raise an error at the first failure.
- ``_run_whole`` is one program that scans over the blocks. It serves a traced call or a mesh, and
  marks the results of failed lanes. An eager call with a mesh raises when that program has ended.
"""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.execution import stepping
from contdpp_jax.execution.blocks import Output, cut
from contdpp_jax.execution.lane import Draw
from contdpp_jax.execution.mapping import map_devices, merging_vmap
from contdpp_jax.execution.policy import Options, policy, step_size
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
from contdpp_jax.plumbing.batching import scan_chunks
from contdpp_jax.plumbing.branches import when
from contdpp_jax.plumbing.checks import is_eager
from contdpp_jax.plumbing.devices import device_of, on_device_of
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled, detached, on_one_core

# A thread is started only if each step gives it this many numbers to work on. One thread does less
# than this sooner than two would.
_LEAST_WORK = 2**19


def run_draws(
    draw: Draw,
    key: Array,
    count: int,
    options: Options,
    unit: str = "set",
    is_wanted: Array | None = None,
) -> Any:
    """Make ``count`` independent draws.

    Args:
        draw: The description of one draw.
        key: A typed PRNG key. A lane's seed depends only on this key and the lane's index.
        count: The number of draws. It is static under ``jit``.
        options: The user's mesh, progress bar and batch size.
        unit: What the bar calls one unit of progress.
        is_wanted: A traced boolean, for a caller that chooses between methods as its program runs.
            Where it is false, no step is taken and the results mean nothing.

    Returns:
        The pytree that ``draw.result`` gives, with a first axis of length ``count`` on each leaf.
        It carries no derivative.

    Raises:
        ValueError: If a lane fails. Under a trace the results are ``marked_failed`` instead.
    """
    leaves = jax.tree.leaves((key, draw, is_wanted))
    with on_device_of(leaves):
        if options.mesh is None and count and is_eager(leaves):
            return _run_eagerly(draw, key, count, options, unit, device_of(leaves))
        seeds = streams.batch_seeds(key, count)
        results, status = _run_whole(
            detached(draw), is_wanted, seeds, options.mesh, options.on_each_device
        )
    return reported(results, status)


def _sizes(draw: Draw, batch_size: int | None, is_padded: bool) -> tuple[int, int]:
    """Return the number of draws that run in step, and the number in a block.

    ``is_padded`` says that a short batch will be padded to the full width, as in an eager call. A
    greater width would then slow a single draw, so the widest setting is not used.
    """
    # The most draws in step on a CPU. Small draws need more, to repay the overhead of their loops.
    usual_lanes = 16
    small_lanes = 32
    tiny_lanes = 64
    # A draw counts as small, or as tiny, if it has fewer elements than this.
    small = 2048
    tiny = 512
    most = small_lanes if draw.elements() < small else usual_lanes
    most = tiny_lanes if draw.elements() < tiny and not is_padded else most
    lanes = policy().lanes(draw, most, batch_size)
    size = policy().block(draw, lanes)
    return lanes, min(size, batch_size or size)


@compiled("mesh", "batch_size")
def _run_whole(
    draw: Draw, is_wanted: Array | None, seeds: Array, mesh: Mesh | None, batch_size: int | None
) -> tuple[Any, Array]:
    """Run the whole batch as one program, and return the results and each lane's status.

    The results of failed lanes are marked already. After a batch failure, all results are.
    """
    lanes, size = _sizes(draw, batch_size, False)

    def run(draw: Draw, seeds: Array, is_wanted: Array | bool = True) -> tuple[Any, Array]:
        """Run one device's seeds, block after block."""

        def run_block(failure: Array, seeds: Array) -> tuple[Array, Any]:
            """Run one block. After a batch failure it wants no lanes, and so ends at once."""
            count = jnp.where((failure == OK) & is_wanted, jnp.int32(len(seeds)), 0)
            width = min(lanes, len(seeds))
            block = stepping.start(draw, seeds, count, width)
            block = stepping.advance(draw, seeds, block, count, None, width)[0]
            if jax.eval_shape(jax.vmap(draw.needs_fallback), block.states) is not None:
                block = stepping.run_fallbacks(draw, seeds, block, count, None, width)[0]
            results, status = stepping.finish(draw, seeds, block, count, width)
            return jnp.maximum(failure, batch_failure_in(status)), (results, status)

        failure, (results, status) = scan_chunks(run_block, jnp.int32(OK), seeds, size)
        return results, jnp.maximum(status, failure)

    def on_device(shared: tuple[Draw, Array | None], seeds: Array) -> tuple[Any, Array]:
        draw, is_wanted = shared
        if is_wanted is None:
            return run(draw, seeds)
        return when(is_wanted, lambda: run(draw, seeds, is_wanted))

    # Under a ``vmap`` over kernels, lanes share less of their work, and a Matérn computes both its
    # forms. So a CPU takes one kernel at a time as soon as its draws fill a small batch.
    width = _sizes(draw, batch_size, True)[0]
    merged = merging_vmap(on_device, step_size(min(width, 32), width))
    results, status = map_devices(merged, (draw, is_wanted), seeds, mesh)
    return marked_failed(results, jnp.maximum(status, batch_failure_in(status))), status


def _run_eagerly(draw: Draw, key: Array, total: int, options: Options, unit: str, home: Any) -> Any:
    """Run the batch from Python, in blocks of one shape, on every core and with a bar.

    The first failure raises its error. The results go to the device ``home``, if that is not None.
    """
    rules = policy()
    threads, batch_size = rules.divide(draw, total, options.batch_size, _LEAST_WORK)
    is_alone = total == 1 and (draw.compiles_alone() or draw.skips_optimisation())
    lanes, size = (1, 1) if is_alone else _sizes(draw, batch_size, True)
    size = rules.padded(total, size)
    lanes = min(lanes, size)
    budget = np.int32(min(rules.steps_in_stretch(draw, lanes), 2**30))
    output = Output((total,))

    def call(function: Any, *args: Any) -> Any:
        """Call one stage of ``stepping``, with the compiler options that suit this run."""
        if size == 1 and draw.skips_optimisation():
            return call_unoptimised(function, True, draw, *args, lanes=lanes)
        if size == 1:  # A large lane that runs alone lets XLA split its operations over the cores.
            return function(draw, *args, lanes=lanes)
        takes_steps = function not in (stepping.start, stepping.finish)
        is_plain = draw.suits_plain_code() or not takes_steps
        donated = "block" if takes_steps else None  # This argument is updated in place.
        return on_one_core(function, is_plain, donated, draw, *args, lanes=lanes)

    def run_block(rows: range, stop: threading.Event) -> None:
        """Take the draws numbered ``rows`` to their end, a stretch at a time."""
        block_seeds = streams.seeds_from(key, np.uint32(rows.start), size)
        count = np.int32(len(rows))
        shown = 0.0  # The progress, in draws, that this block has added to the bar.
        block = call(stepping.start, block_seeds, count)
        stage = stepping.advance
        stage_budget = budget
        while not stop.is_set():
            block, report = call(stage, block_seeds, block, count, stage_budget)
            status, shares, needs_fallback = map(np.asarray, report)
            raise_on_failure(status)
            bar.add((float(shares[:count].sum()) - shown) * draw.progress_units())
            shown = float(shares[:count].sum())
            if shares.min() == 1:  # Every lane has ended.
                results, status = call(stepping.finish, block_seeds, block, count)
                raise_on_failure(status)
                output.put(results, rows)
                return
            if (needs_fallback | (shares == 1)).all():
                # Only fallbacks are left. They are costly, so a stretch is now one iteration.
                stage = stepping.run_fallbacks
                stage_budget = np.int32(1)

    def is_safe() -> bool:
        return is_threadsafe(_programs, draw, np.zeros((size, 2), np.uint32), lanes=lanes)

    with progress_bar(total * draw.progress_units(), options.progress, unit) as bar:
        share_out(run_block, cut(total, size, threads, lanes), threads, is_safe)
    return output.joined(home)


def _programs(draw: Draw, seeds: Array, lanes: int) -> Any:
    """Call the stages that threads run side by side, for ``is_threadsafe`` to trace and inspect."""
    count = np.int32(0)
    block = stepping.start(draw, seeds, count, lanes=lanes)
    block = stepping.advance(draw, seeds, block, count, count, lanes=lanes)[0]
    return stepping.finish(draw, seeds, block, count, lanes=lanes)
