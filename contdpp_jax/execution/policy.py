"""How much work runs at once, on each kind of device and at the user's request."""

import math
import os
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from contdpp_jax.execution.lane import Lane
from contdpp_jax.numerics.checks import as_count, float_type, round_up
from contdpp_jax.numerics.devices import on_cpu

CACHE_ELEMENTS = 2**18
"""About how many numbers stay in the cache of one CPU core."""

_MOST_THREADS = 32
_SHORTEST_QUEUE, _LONGEST_QUEUE = 8, 16  # As multiples of the lanes in step.
_LARGEST_QUEUED = 4 * CACHE_ELEMENTS  # A larger draw is a block by itself.
_MEMORY_SHARE = 1 / 4  # Of an accelerator's memory. The rest is left to the caller's own model.
_USUAL_MEMORY = 2**34  # Bytes, for an accelerator that does not say, or is only compiled for.


class Policy(NamedTuple):
    """A CPU is fastest with the few lanes that stay in cache, and an accelerator with all that fit.

    A block is the draws whose states are in memory together. A stretch is one compiled call of an
    eager run, after which the bar moves and Ctrl-C is heard.
    """

    is_wide: bool  # Whether a launch costs more than the arithmetic in it.
    threads: int
    stretch_work: int  # The numbers that a stretch works on, which takes a fraction of a second.

    def lanes(self, lane: Lane, most_on_cpu: int, batch_size: int | None) -> int:
        """How many of ``lane`` run in step."""
        in_cache = min(CACHE_ELEMENTS // lane.elements(), most_on_cpu)
        fitting = chunk_size(in_cache, lane.copies * lane.elements())
        return min(fitting, batch_size or fitting)

    def block(self, lane: Lane, lanes: int) -> int:
        """The draws in a block, if ``lanes`` run in step. On a CPU the others wait in a queue.

        Few lanes are large ones, whose states cost more to store than a long queue would save.
        """
        if self.is_wide or lane.elements() > _LARGEST_QUEUED:
            return lanes
        return lanes * min(max(lanes**2 // _LONGEST_QUEUE, _SHORTEST_QUEUE), _LONGEST_QUEUE)

    def padded(self, count: int, most: int) -> int:
        """The size to compile for, when an eager call wants ``count`` and may have ``most``.

        A CPU skips the padding or barely feels it, so that every count shares one program.
        """
        return min(round_up(count, 1 if count < 3 else 4), most) if self.is_wide else most

    def divide(
        self, lane: Lane, count: int, batch_size: int | None, least_work: int
    ) -> tuple[int, int | None]:
        """The threads of an eager call on ``count`` lanes, and each one's share of ``batch_size``.

        A thread is started only if a step gives it ``least_work`` numbers to work on.
        """
        threads = min(self.threads, max(count * lane.elements() * lane.updates() // least_work, 1))
        if batch_size is None:
            return threads, None
        return min(threads, batch_size), max(batch_size // self.threads, 1)

    def steps_in_stretch(self, lane: Lane, lanes: int) -> int:
        """How many steps of ``lanes`` lanes make a stretch."""
        return math.ceil(self.stretch_work / (lanes * lane.elements() * lane.updates()))


def policy() -> Policy:
    """That of the default device."""
    if not on_cpu():
        return Policy(is_wide=True, threads=1, stretch_work=2**35)
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return Policy(is_wide=False, threads=min(cores, _MOST_THREADS), stretch_work=2**28)


def chunk_size(cpu_lanes: int, elements: int) -> int:
    """``cpu_lanes`` on a CPU, and elsewhere as many lanes of ``elements`` numbers as fit."""
    if on_cpu():
        return max(cpu_lanes, 1)
    room = int(_MEMORY_SHARE * _device_memory()) // float_type().itemsize
    return max(room // max(elements, 1), 1)


def _device_memory() -> int:
    """The bytes that JAX may use. What is free would change, and with it the compiled program."""
    device = jax.default_device.value
    device = device if hasattr(device, "memory_stats") else jax.local_devices()[0]
    return (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def step_size(narrow: int, wide: int) -> int:
    """How much a lane should do in one step: ``narrow`` on a CPU, and ``wide`` elsewhere."""
    return narrow if on_cpu() else wide


class Options(NamedTuple):
    """The keywords by which a user says how to run a batch. None of them changes its result."""

    mesh: Mesh | None = None
    progress: bool | None = None
    batch_size: int | None = None

    @staticmethod
    def of(mesh: Any, progress: bool | None, batch_size: Any) -> "Options":
        """From the user's own values, checked."""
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
