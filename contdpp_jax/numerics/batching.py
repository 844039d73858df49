"""Running one function for many keys: in chunks, and across devices."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from contdpp_jax.numerics.devices import platform

_ACCELERATOR_ELEMENTS = 2**26  # Numbers in flight at once: 256 MB of float32.
CACHE_ELEMENTS = 2**18
"""About how many numbers stay in the cache of one CPU core."""
_SETS_AT_ONCE = 32  # On CPU, in ``over_batch``.
_WORK_PER_INPUT = 4096  # A guess at the numbers that ``over_batch``'s function makes from one.


def chunk_size(cpu_lanes: int, elements: int, backend: str | None = None) -> int:
    """How many lanes run in step, given the working ``elements`` of one.

    A CPU is fastest with the few that stay in cache. An accelerator wants as many as fit.
    """
    if (backend or platform()) == "cpu":
        return max(cpu_lanes, 1)
    return max(_ACCELERATOR_ELEMENTS // max(elements, 1), 1)


def _pad(tree: Any, count: int) -> Any:
    """Extend the first axis to ``count`` by repeating from the start."""
    size = len(jax.tree.leaves(tree)[0])
    if size == count:
        return tree
    return jax.tree.map(lambda leaf: leaf[jnp.arange(count, dtype=jnp.int32) % size], tree)


def map_chunks(function: Callable[[Any], Any], items: Any, chunk: int) -> Any:
    """Apply a batched ``function`` to equal chunks of ``items``, compiling it once."""
    return scan_chunks(lambda _, some: (None, function(some)), None, items, chunk)[1]


def scan_chunks(function: Callable[[Any, Any], Any], carry: Any, items: Any, chunk: int) -> Any:
    """``map_chunks`` with a ``carry``, as in ``lax.scan``. Some items may be seen twice."""
    count = len(jax.tree.leaves(items)[0])
    if count == 0:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape[1:]), a.dtype), items)
        shapes = jax.eval_shape(function, carry, one)[1]
        return carry, jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), shapes)
    if count <= chunk:
        return function(carry, items)
    chunks = math.ceil(count / chunk)
    chunk = math.ceil(count / chunks)
    padded = _pad(items, chunks * chunk)
    stacked = jax.tree.map(lambda a: a.reshape(chunks, chunk, *a.shape[1:]), padded)
    carry, results = lax.scan(function, carry, stacked)
    return carry, jax.tree.map(lambda a: a.reshape(chunks * chunk, *a.shape[2:])[:count], results)


def map_some_chunks(function: Callable[[Any], Any], items: Any, chunk: int, count: Array) -> Any:
    """``map_chunks`` of a whole number of chunks, skipping those from item ``count`` on."""

    def part(i: Any) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, i * chunk, chunk), items)

    def fill(i: Array, whole: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * chunk, axis=0)
        return jax.tree.map(put, whole, function(part(i)))

    function, size = jax.jit(function), len(jax.tree.leaves(items)[0])  # Traced once.
    shapes = jax.eval_shape(function, part(0))
    empty = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), (count + (chunk - 1)) // chunk, fill, empty)


def map_devices(
    function: Callable[[Any, Any], Any], shared: Any, items: Any, mesh: Mesh | None
) -> Any:
    """``function(shared, items)`` with the first axis of ``items`` split over ``mesh``."""
    count = len(jax.tree.leaves(items)[0])
    if mesh is None or count == 0:
        return function(shared, items)
    automatic, split = Mesh(mesh.devices, mesh.axis_names), PartitionSpec(mesh.axis_names)
    padded = math.ceil(count / mesh.size) * mesh.size

    def spread(shared: Any, items: Any) -> Any:
        specs = (PartitionSpec(), split)
        each = jax.shard_map(
            function, mesh=automatic, in_specs=specs, out_specs=split, check_vma=False
        )
        return jax.tree.map(lambda a: a[:count], each(shared, _pad(items, padded)))

    if jax.sharding.get_abstract_mesh().explicit_axes:  # The caller is inside ``jax.set_mesh``.
        # Replicated, since the operations that follow a draw do not name their shardings.
        return jax.sharding.auto_axes(spread, out_sharding=PartitionSpec())(shared, items)
    return spread(shared, items)


def as_mesh(mesh: Any) -> Mesh | None:
    """A device mesh, or None."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh or None, got {mesh!r}. To use every "
            "device, pass jax.make_mesh((jax.device_count(),), ('draws',))."
        )
    return mesh


def over_batch(function: Callable[..., Array], core: int, *arrays: Array) -> Array:
    """Map ``function`` over all but the last ``core`` axes of the first array.

    A gradient computes each chunk again, so its memory does not grow with the batch.
    """
    batch = arrays[0].shape[: arrays[0].ndim - core]
    if not batch:
        return function(*arrays)
    flat = tuple(a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays)
    lanes = chunk_size(_SETS_AT_ONCE, _WORK_PER_INPUT * math.prod(flat[0].shape[1:]))
    result = map_chunks(jax.checkpoint(lambda some: jax.vmap(function)(*some)), flat, lanes)
    return result.reshape(*batch, *result.shape[1:])


def merging_vmap(function: Callable[[Any, Array], Any], lanes: int) -> Callable[[Any, Array], Any]:
    """``function(shared, seeds)``, for which ``vmap`` makes a longer batch and no nested one.

    Nested, every lane would wait for the slowest of all, and none would stay in cache. Where
    ``shared`` is mapped too, about ``lanes`` draws run in step. It takes no derivative.
    """
    merged = jax.custom_batching.custom_vmap(function)

    @merged.def_vmap
    def _(size: int, batched: Any, shared: Any, seeds: Array) -> tuple[Any, Any]:
        seeds = seeds if batched[1] else jnp.broadcast_to(seeds, (size, *seeds.shape))
        leaves, layout = jax.tree.flatten(shared)
        mapped = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched[0])) if flag}

        def one(item: tuple[dict[int, Array], Array]) -> Any:
            own = [item[0].get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(layout, own), item[1])

        if mapped:
            chunk = max(lanes // max(seeds.shape[1], 1), 1)
            items = mapped, seeds
            result = map_chunks(jax.vmap(one), items, chunk) if chunk > 1 else lax.map(one, items)
        else:
            flat = merged(shared, seeds.reshape(-1, *seeds.shape[2:]))
            result = jax.tree.map(lambda a: a.reshape(*seeds.shape[:2], *a.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return merged


@jax.custom_batching.custom_vmap
def shared_max(counts: Array) -> Array:
    """The largest of ``counts`` in any lane of a ``vmap``, to bound a loop by.

    A loop whose length differed between lanes would copy its whole state in each turn.
    """
    return counts.max(initial=0)


shared_max.def_vmap(lambda size, batched, counts: (shared_max(counts), False))
