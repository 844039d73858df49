"""Both phases together, for a batch of draws: methods, chunks, devices and failures."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import (
    CACHE_ELEMENTS,
    chunk_size,
    map_chunks,
    map_devices,
    map_some_chunks,
    merging_vmap,
)
from contdpp_jax.numerics.checks import is_eager
from contdpp_jax.numerics.cores import block_size, map_blocks
from contdpp_jax.numerics.devices import home_of, platform
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.transforms import compiled, detached, on_one_core
from contdpp_jax.routes.spectrum.placing import by_cheapest, by_inverse_cdf
from contdpp_jax.routes.spectrum.route import SpectrumRoute
from contdpp_jax.spectra.failures import INVALID, OK, raise_on_failure

# By method: the most draws in step on a CPU, the share of its cache that they may fill, and about
# how many copies of its working numbers a draw holds on an accelerator.
_LANES = {"auto": (16, 1, 4), "inverse_cdf": (16, 2, 64)}
_CHUNKS = 32  # In one call of an eager loop on CPU: enough to hide the cost of the call.
_BLOCK_POINTS = 8192  # But no more points than this, so that the loop reports often.


def draw_sets(
    route: SpectrumRoute,
    key: Array,
    count: int,
    method: str,
    mesh: Mesh | None,
    progress: bool | None,
) -> PointSet:
    """``Route.draw``, with no derivative."""
    seeds, route = streams.batch_seeds(key, count), detached(route)
    if mesh is None and count and is_eager((route, seeds)):
        return _draw_eagerly(route, seeds, method, progress)
    points, mask, status = _draw(route, seeds, method, mesh)
    raise_on_failure(status)
    return PointSet(points, mask)


def _draw_eagerly(route: SpectrumRoute, seeds: Any, method: str, progress: bool | None) -> PointSet:
    """In blocks of one shape, on every core and with a bar."""
    lanes = block_size(_lanes(route, method), len(seeds))
    chunks = min(max(_BLOCK_POINTS // (lanes * route.size), 1), _CHUNKS)
    if platform() != "cpu":
        chunks = 1
    if method == "inverse_cdf":  # Each draw is dear, so none is made as padding.
        lanes, chunks = min(lanes, len(seeds)), 1
    call = functools.partial(on_one_core, _block) if lanes > 1 else _block

    with progress_bar(len(seeds), progress, "set") as bar:

        def block(seeds: Any, count: int, stop: Any) -> PointSet:
            found = call(route, seeds, np.int32(count), method=method, lanes=lanes)
            points, mask, status = map(np.asarray, found)
            raise_on_failure(status[:count])
            bar.update(count)
            return PointSet(points, mask)  # type: ignore[arg-type]

        return map_blocks(block, seeds, lanes * chunks, home_of((route, seeds)), grain=lanes)


@compiled("method", "lanes")
def _block(route: SpectrumRoute, seeds: Array, count: Any, method: str, lanes: int) -> Any:
    """As ``_draw``, for the first ``count`` seeds."""
    wanted = jnp.arange(len(seeds), dtype=jnp.int32) < count
    chunk = _chunk_of(route, method)
    return map_some_chunks(lambda items: chunk(*items), (seeds, wanted), lanes, count)


@compiled("method", "mesh")
def _draw(
    route: SpectrumRoute, seeds: Array, method: str, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    """Points, their mask and a status for each seed, which alone decides its draw."""
    lanes = _lanes(route, method)

    def on_device(route: SpectrumRoute, seeds: Array) -> tuple[Array, Array, Array]:
        return map_chunks(_chunk_of(route, method), seeds, lanes)

    return map_devices(merging_vmap(on_device, lanes), route, seeds, mesh)


def _lanes(route: SpectrumRoute, method: str) -> int:
    """How many draws run in step."""
    pool, width = route.expansion.functions.pool(route.size)
    elements, (most, caches, copies) = pool * width + route.size**2, _LANES[method]
    return chunk_size(min(caches * CACHE_ELEMENTS // elements, most), copies * elements)


def _chunk_of(route: SpectrumRoute, method: str) -> Callable[..., tuple[Array, Array, Array]]:
    """The function that makes one chunk's draws, or those of them that are ``wanted``."""
    functions, valid = route.expansion.functions, jnp.isfinite(route.summary.log_normalizer)
    prepared = functions.prepare() if method == "inverse_cdf" else None

    def chunk(seeds: Array, wanted: Array | bool = True) -> tuple[Array, Array, Array]:
        labels, number, status = jax.vmap(route.choose)(seeds)
        status = jnp.where(valid, status, INVALID)
        number = jnp.where((status == OK) & wanted, number, 0)
        mask = jnp.arange(route.size, dtype=jnp.int32)[None] < number[:, None]
        spans = jax.vmap(functions.span)(labels, mask)
        if method == "inverse_cdf":
            u = jax.vmap(by_inverse_cdf, (0, 0, None, None))(seeds, spans, functions, prepared)
        else:
            u, placing = by_cheapest(seeds, spans, functions, functions.pool(route.size)[0])
            status = jnp.where(status == OK, placing, status)
        x = functions.frame.place(u)
        status = jnp.where((status == OK) & ~jnp.isfinite(x).all((1, 2)), INVALID, status)
        x = jnp.where((status == OK)[:, None, None], jnp.where(mask[..., None], x, 0), jnp.nan)
        return x, mask | (status != OK)[:, None], status  # A masked sum must see the NaN.

    return chunk
