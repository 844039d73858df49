"""Mapping a function over a batch inside a compiled program: across devices, and under ``vmap``.

In this file ``items`` is a pytree with one row for each entry of the batch, and ``shared`` is a
pytree that every entry needs whole.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.plumbing.batching import map_chunks, padded_to


def map_devices(
    function: Callable[[Any, Any], Any], shared: Any, items: Any, mesh: Mesh | None
) -> Any:
    """Return ``function(shared, items)``, with the first axis of ``items`` split over ``mesh``.

    Each device calls ``function`` on its own rows and a copy of ``shared``. The rows are padded to
    a multiple of the number of devices, and the padding is dropped from the result. With no mesh,
    this is a plain call.
    """
    count = len(jax.tree.leaves(items)[0])
    if mesh is None or count == 0:
        return function(shared, items)
    automatic = Mesh(mesh.devices, mesh.axis_names)  # The same devices, with no explicit axes.
    split = PartitionSpec(mesh.axis_names)
    padded = math.ceil(count / mesh.size) * mesh.size

    def spread(shared: Any, items: Any) -> Any:
        specs = (PartitionSpec(), split)
        each = jax.shard_map(
            function, mesh=automatic, in_specs=specs, out_specs=split, check_vma=False
        )
        return jax.tree.map(lambda a: a[:count], each(shared, padded_to(items, padded)))

    if jax.sharding.get_abstract_mesh().explicit_axes:  # The caller is inside ``jax.set_mesh``.
        # The result is replicated, since the operations after a draw do not name their shardings.
        return jax.sharding.auto_axes(spread, out_sharding=PartitionSpec())(shared, items)
    return spread(shared, items)


def over_batch(function: Callable[..., Array], core: int, *arrays: Array) -> Array:
    """Map ``function`` over the batch axes of ``arrays``, a chunk at a time.

    The batch axes are all but the last ``core`` axes of the first array, and the other arrays begin
    with the same ones. A gradient computes each chunk again, so its memory does not grow with the
    batch.
    """
    batch = arrays[0].shape[: arrays[0].ndim - core]
    if not batch:
        return function(*arrays)
    flat = tuple(a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays)
    cpu_lanes = 32  # The entries in a chunk on a CPU.
    work_per_input = 4096  # A guess at how many numbers ``function`` makes from each input number.
    lanes = chunk_size(cpu_lanes, work_per_input * math.prod(flat[0].shape[1:]))
    result = map_chunks(jax.checkpoint(lambda some: jax.vmap(function)(*some)), flat, lanes)
    return result.reshape(*batch, *result.shape[1:])


def merging_vmap(function: Callable[[Any, Array], Any], lanes: int) -> Callable[[Any, Array], Any]:
    """Wrap ``function(shared, seeds)``, so that a caller's ``vmap`` does not nest two batches.

    ``function`` already handles a batch of seeds. In a nested batch every lane would wait for the
    slowest of all, and none would stay in cache. So a ``vmap`` over the seeds alone joins them into
    one longer batch. A ``vmap`` over ``shared`` too is taken in chunks, in which about ``lanes``
    draws run in step. The wrapped function must not be differentiated.
    """
    merged = jax.custom_batching.custom_vmap(function)

    @merged.def_vmap
    def _(size: int, batched: Any, shared: Any, seeds: Array) -> tuple[Any, Any]:
        seeds = seeds if batched[1] else jnp.broadcast_to(seeds, (size, *seeds.shape))
        leaves, layout = jax.tree.flatten(shared)
        mapped = {i: leaves[i] for i, flag in enumerate(jax.tree.leaves(batched[0])) if flag}

        def one(item: tuple[dict[int, Array], Array]) -> Any:
            """Run one entry of the caller's ``vmap``, given its mapped leaves and its seeds."""
            its_leaves = [item[0].get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(layout, its_leaves), item[1])

        if mapped:
            chunk = max(lanes // max(seeds.shape[1], 1), 1)
            items = mapped, seeds
            result = map_chunks(jax.vmap(one), items, chunk) if chunk > 1 else lax.map(one, items)
        else:
            flat = merged(shared, seeds.reshape(-1, *seeds.shape[2:]))
            result = jax.tree.map(lambda a: a.reshape(*seeds.shape[:2], *a.shape[1:]), flat)
        return result, jax.tree.map(lambda _: True, result)

    return merged
