"""Both phases of a spectrum's draw."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics.batching import CACHE_ELEMENTS, chunk_size
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.routes.spectrum.batches import Drawer, draw_batch, finished
from contdpp_jax.routes.spectrum.placing import by_cheapest, by_inverse_cdf
from contdpp_jax.routes.spectrum.route import SpectrumRoute
from contdpp_jax.spectra.failures import INVALID, OK

# By method: the most draws in step on a CPU, the share of its cache that they may fill, and about
# how many copies of its working numbers a draw holds on an accelerator.
_LANES = {"auto": (16, 1, 4), "inverse_cdf": (16, 2, 64)}


def draw_sets(
    route: SpectrumRoute,
    key: Array,
    count: int,
    method: str,
    mesh: Mesh | None,
    progress: bool | None,
) -> PointSet:
    """``Route.draw``, with no derivative."""
    return draw_batch(_SpectrumDrawer(route, method), key, count, mesh, progress)


class _SpectrumDrawer(Drawer):
    route: SpectrumRoute
    method: str = static()

    @property
    def size(self) -> int:
        return self.route.size

    @property
    def is_dear(self) -> bool:
        return self.method == "inverse_cdf"

    def lanes(self) -> int:
        pool, width = self.route.expansion.functions.pool(self.size)
        elements, (most, caches, copies) = pool * width + self.size**2, _LANES[self.method]
        return chunk_size(min(caches * CACHE_ELEMENTS // elements, most), copies * elements)

    def chunk(self) -> Callable[..., tuple[Array, Array, Array]]:
        route, inverts = self.route, self.method == "inverse_cdf"
        functions, valid = route.expansion.functions, jnp.isfinite(route.summary.log_normalizer)
        prepared = functions.prepare() if inverts else None

        def chunk(seeds: Array, wanted: Array | bool = True) -> tuple[Array, Array, Array]:
            labels, number, status = jax.vmap(route.choose)(seeds)
            status = jnp.where(valid, status, INVALID)
            number = jnp.where((status == OK) & wanted, number, 0)
            mask = jnp.arange(route.size, dtype=jnp.int32)[None] < number[:, None]
            spans = jax.vmap(functions.span)(labels, mask)
            if inverts:
                u = jax.vmap(by_inverse_cdf, (0, 0, None, None))(seeds, spans, functions, prepared)
            else:
                u, placing = by_cheapest(seeds, spans, functions, functions.pool(route.size)[0])
                status = jnp.where(status == OK, placing, status)
            return finished(functions.frame.place(u), mask, status)

        return chunk
