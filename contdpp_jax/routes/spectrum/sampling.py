"""Both phases together, for a batch of draws: methods, chunks, devices and failures."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size, map_chunks, map_devices
from contdpp_jax.numerics.cores import map_cores
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.transforms import compiled, detached
from contdpp_jax.routes.spectrum.placing import by_cheapest, by_inverse_cdf
from contdpp_jax.routes.spectrum.route import SpectrumRoute
from contdpp_jax.spectra.failures import INVALID, OK, raise_on_failure

_LEAST_POINTS_A_THREAD = 400  # Fewer are placed sooner than a thread starts.
# By method: the most draws in step on a CPU, the share of its cache that they may fill, and about
# how many copies of its working numbers a draw holds on an accelerator.
_LANES = {"auto": (32, 1, 4), "inverse_cdf": (16, 2, 64)}


def draw_sets(
    route: SpectrumRoute, key: Array, count: int, method: str, mesh: Mesh | None
) -> PointSet:
    """``Route.draw``, with no derivative."""
    seeds, route = streams.batch_seeds(key, count), detached(route)
    draw = functools.partial(_draw, method=method, mesh=mesh)
    if mesh is None:
        least = max(_LEAST_POINTS_A_THREAD // route.size, 1)
        points, mask, status = map_cores(draw, route, seeds, least)
    else:
        points, mask, status = draw(route, seeds)
    raise_on_failure(status)
    return PointSet(points, mask)


@compiled("method", "mesh")
def _draw(
    route: SpectrumRoute, seeds: Array, method: str, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    """Points, their mask and a status for each seed, which alone decides its draw."""
    size = route.size
    pool, width = route.expansion.functions.pool(size)
    elements, (most, caches, copies) = pool * width + size * size, _LANES[method]
    lanes = chunk_size(min(caches * CACHE_ELEMENTS // elements, most), copies * elements)

    def on_device(route: SpectrumRoute, seeds: Array) -> tuple[Array, Array, Array]:
        functions, valid = route.expansion.functions, jnp.isfinite(route.summary.log_normalizer)
        prepared = functions.prepare() if method == "inverse_cdf" else None

        def chunk(seeds: Array) -> tuple[Array, Array, Array]:
            labels, number, status = jax.vmap(route.choose)(seeds)
            status = jnp.where(valid, status, INVALID)
            number = jnp.where(status == OK, number, 0)
            mask = jnp.arange(size, dtype=jnp.int32)[None] < number[:, None]
            spans = jax.vmap(functions.span)(labels, mask)
            if method == "inverse_cdf":
                u = jax.vmap(by_inverse_cdf, (0, 0, None, None))(seeds, spans, functions, prepared)
            else:
                u, placing = by_cheapest(seeds, spans, functions, pool)
                status = jnp.where(status == OK, placing, status)
            x = functions.frame.place(u)
            status = jnp.where((status == OK) & ~jnp.isfinite(x).all((1, 2)), INVALID, status)
            x = jnp.where((status == OK)[:, None, None], jnp.where(mask[..., None], x, 0), jnp.nan)
            return x, mask | (status != OK)[:, None], status  # A masked sum must see the NaN.

        return map_chunks(chunk, seeds, lanes)

    return map_devices(on_device, route, seeds, mesh)
