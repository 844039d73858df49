"""Mapping a function over a batch inside a compiled program: across devices, and under ``vmap``."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.numerics.batching import map_chunks, padded_to

_SETS_AT_ONCE = 32  # On CPU, in ``over_batch``.
_WORK_PER_INPUT = 4096  # A guess at the numbers that ``over_batch``'s function makes from one.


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
        return jax.tree.map(lambda a: a[:count], each(shared, padded_to(items, padded)))

    if jax.sharding.get_abstract_mesh().explicit_axes:  # The caller is inside ``jax.set_mesh``.
        # Replicated, since the operations that follow a draw do not name their shardings.
        return jax.sharding.auto_axes(spread, out_sharding=PartitionSpec())(shared, items)
    return spread(shared, items)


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
