"""How much work runs at once, on each kind of device and at the user's request.

The *policy* is the set of rules that sizes a run. A CPU is fastest with the few lanes that stay in
one core's cache, and with a thread for each core. An accelerator is fastest with all the lanes that
fit in its memory. Either policy is correct on any device, since only speed and memory depend on it.

Sizes are counted in array elements, from the estimates that a ``Lane`` gives of itself.
"""

import math
import os
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from contdpp_jax.execution.lane import Lane
from contdpp_jax.plumbing.checks import as_count, float_type, round_up
from contdpp_jax.plumbing.devices import on_cpu

CACHE_ELEMENTS = 2**18
"""About how many numbers stay in the cache of one CPU core."""

# The bytes assumed for an accelerator that does not report its memory, or is only compiled for.
_USUAL_MEMORY = 2**34


class Policy(NamedTuple):
    """The rules that size a run on one kind of device. ``policy()`` gives the current ones.

    Attributes:
        is_wide: Whether launching an operation costs more than its arithmetic, as on an
            accelerator. Batches should then be as wide as memory allows.
        threads: The most threads that an eager call uses.
        stretch_work: How many numbers a stretch works on, which takes a fraction of a second. A
            stretch is one compiled call of an eager run. Between two of them the progress bar moves
            and Ctrl-C takes effect.
    """

    is_wide: bool
    threads: int
    stretch_work: int

    def lanes(self, lane: Lane, most_on_cpu: int, batch_size: int | None) -> int:
        """Return how many lanes run in step, which is at most the user's ``batch_size``.

        On a CPU they are those that stay in cache, up to the lane's own hint or ``most_on_cpu``. On
        an accelerator they are all that fit in memory.
        """
        in_cache = min(CACHE_ELEMENTS // lane.elements(), lane.cpu_lanes() or most_on_cpu)
        fitting = chunk_size(in_cache, lane.copies * lane.elements())
        return min(fitting, batch_size or fitting)

    def block(self, lane: Lane, lanes: int) -> int:
        """Return how many draws a block holds in memory, when ``lanes`` of them run in step.

        On an accelerator the whole block runs in step. On a CPU the block is several times larger,
        and the other draws wait in a queue.
        """
        largest_queued = 4 * CACHE_ELEMENTS  # A draw with more elements is a block by itself.
        if self.is_wide or lane.elements() > largest_queued:
            return lanes
        # The queue's length, as a multiple of ``lanes``. If few lanes run in step then they are
        # large ones, whose states cost more to hold than a long queue would save.
        shortest, longest = 8, 16
        return lanes * min(max(lanes**2 // longest, shortest), longest)

    def padded(self, count: int, most: int) -> int:
        """Return the size to compile for, when an eager call wants ``count`` items.

        A CPU skips the padding or barely feels it, so it always takes ``most``, and every count
        shares one program. An accelerator pays for padding, so it rounds ``count`` up only a
        little, and never beyond ``most``.
        """
        return min(round_up(count, 1 if count < 3 else 4), most) if self.is_wide else most

    def divide(
        self, lane: Lane, count: int, batch_size: int | None, least_work: int
    ) -> tuple[int, int | None]:
        """Divide an eager call on ``count`` lanes among threads.

        A thread is started only if a step gives it ``least_work`` numbers to work on.

        Returns:
            The number of threads, and each one's share of ``batch_size``, or None if that is None.
        """
        work = count * lane.elements() * lane.updates()
        threads = min(self.threads, max(work // least_work, 1))
        if batch_size is None:
            return threads, None
        return min(threads, batch_size), max(batch_size // self.threads, 1)

    def steps_in_stretch(self, lane: Lane, lanes: int) -> int:
        """Return how many steps make one stretch, when ``lanes`` lanes run in step."""
        return math.ceil(self.stretch_work / (lanes * lane.elements() * lane.updates()))


def policy() -> Policy:
    """Return the policy for JAX's default device."""
    if not on_cpu():
        return Policy(is_wide=True, threads=1, stretch_work=2**35)
    most_threads = 32  # An eager call starts no more, however many cores there are.
    affinity = getattr(os, "sched_getaffinity", None)  # Not every operating system has it.
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return Policy(is_wide=False, threads=min(cores, most_threads), stretch_work=2**28)


def chunk_size(cpu_lanes: int, elements: int) -> int:
    """Return how many lanes to process at once, if each holds ``elements`` numbers.

    That is ``cpu_lanes`` on a CPU, and as many as fit in memory on an accelerator. It is at least
    1.
    """
    if on_cpu():
        return max(cpu_lanes, 1)
    memory_share = 1 / 4  # The rest of the device's memory is left to the caller's own model.
    capacity = int(memory_share * _device_memory()) // float_type().itemsize
    return max(capacity // max(elements, 1), 1)


def _device_memory() -> int:
    """Return the bytes that JAX may use on the default device.

    This is the limit, and not what is free. The free amount varies, and the compiled program would
    vary with it.
    """
    device = jax.default_device.value
    device = device if hasattr(device, "memory_stats") else jax.local_devices()[0]
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def suits_lanes_last(slots: int, dim: int) -> bool:
    """Whether a lane's matrices are so small that ``repeat_in_lanes`` beats a CPU's products."""
    return on_cpu() and slots <= 64 and dim <= 16


def step_size(narrow: int, wide: int) -> int:
    """How much a lane should do in one step: ``narrow`` on a CPU, and ``wide`` elsewhere."""
    return narrow if on_cpu() else wide


class Options(NamedTuple):
    """The keywords by which a user says how to run a batch. Only its rounding depends on them.

    Attributes:
        mesh: The devices over which to split the batch, or None for a single device.
        progress: Whether an eager call shows a bar. With None, one appears after two seconds.
        batch_size: The most lanes in progress at once, or None to leave that to the policy.
    """

    mesh: Mesh | None = None
    progress: bool | None = None
    batch_size: int | None = None

    @staticmethod
    def of(mesh: Any, progress: bool | None, batch_size: Any) -> "Options":
        """Build options from a user's arguments, and raise ``ValueError`` if one is invalid."""
        if mesh is not None and not isinstance(mesh, Mesh):
            raise ValueError(
                f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}. To use every "
                "device, pass jax.make_mesh((jax.device_count(),), ('draws',))."
            )
        if batch_size is not None:
            batch_size = as_count(batch_size, "batch_size", 1)
        return Options(mesh, progress, batch_size)

    @property
    def on_each_device(self) -> int | None:
        """Each device's share of ``batch_size``, and at least one lane."""
        if self.batch_size is None or self.mesh is None:
            return self.batch_size
        return max(self.batch_size // self.mesh.size, 1)
