"""A batch of draws that are placed point by point: chunks, cores, devices and failures."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from contdpp_jax.numerics import streams
from contdpp_jax.numerics.batching import map_chunks, map_devices, map_some_chunks, merging_vmap
from contdpp_jax.numerics.checks import is_eager
from contdpp_jax.numerics.cores import block_size, map_blocks
from contdpp_jax.numerics.devices import home_of, platform
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.progress import progress_bar
from contdpp_jax.numerics.transforms import compiled, detached, on_one_core
from contdpp_jax.spectra.failures import INVALID, OK, raise_on_failure

_CHUNKS = 32  # In one call of an eager loop on CPU: enough to hide the cost of the call.
_BLOCK_POINTS = 8192  # But no more points than this, so that the loop reports often.


class Drawer(Module):
    """Both phases of a draw, for several seeds in step."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The most points that one draw places."""

    @abc.abstractmethod
    def lanes(self) -> int:
        """How many draws run in step."""

    @abc.abstractmethod
    def chunk(self) -> Callable[..., tuple[Array, Array, Array]]:
        """``f(seeds, wanted=True)``: points, a mask and a status for each seed that is wanted."""

    @property
    def is_dear(self) -> bool:
        """Whether a draw costs so much that none should be made as padding."""
        return False

    @property
    def is_threadsafe(self) -> bool:
        """Whether several threads may call it at once; see ``cores``."""
        return True


def draw_batch(
    drawer: Drawer, key: Array, count: int, mesh: Mesh | None, progress: bool | None
) -> PointSet:
    """``count`` sets, with no derivative. A failure raises, or is NaN under a trace."""
    seeds, drawer = streams.batch_seeds(key, count), detached(drawer)
    if mesh is None and count and is_eager((drawer, seeds)):
        return _draw_eagerly(drawer, seeds, progress)
    points, mask, status = _draw(drawer, seeds, mesh)
    raise_on_failure(status)
    return PointSet(points, mask)


def _draw_eagerly(drawer: Drawer, seeds: Any, progress: bool | None) -> PointSet:
    """In blocks of one shape, on every core and with a bar."""
    lanes = block_size(drawer.lanes(), len(seeds))
    chunks = min(max(_BLOCK_POINTS // (lanes * drawer.size), 1), _CHUNKS)
    if platform() != "cpu":
        chunks = 1
    if drawer.is_dear:
        lanes, chunks = min(lanes, len(seeds)), 1
    call = functools.partial(on_one_core, _block) if lanes > 1 else _block

    with progress_bar(len(seeds), progress, "set") as bar:

        def block(seeds: Any, count: int, stop: Any) -> PointSet:
            points, mask, status = map(
                np.asarray, call(drawer, seeds, np.int32(count), lanes=lanes)
            )
            raise_on_failure(status[:count])
            bar.update(count)
            return PointSet(points, mask)  # type: ignore[arg-type]

        home = home_of((drawer, seeds))
        return map_blocks(block, seeds, lanes * chunks, home, drawer.is_threadsafe, lanes)


@compiled("lanes")
def _block(drawer: Drawer, seeds: Array, count: Any, lanes: int) -> Any:
    """As ``_draw``, for the first ``count`` seeds."""
    wanted, chunk = jnp.arange(len(seeds), dtype=jnp.int32) < count, drawer.chunk()
    return map_some_chunks(lambda items: chunk(*items), (seeds, wanted), lanes, count)


@compiled("mesh")
def _draw(drawer: Drawer, seeds: Array, mesh: Mesh | None) -> tuple[Array, Array, Array]:
    """Points, their mask and a status for each seed, which alone decides its draw."""
    lanes = drawer.lanes()

    def on_device(drawer: Drawer, seeds: Array) -> tuple[Array, Array, Array]:
        return map_chunks(drawer.chunk(), seeds, lanes)

    return map_devices(merging_vmap(on_device, lanes), drawer, seeds, mesh)


def finished(x: Array, mask: Array, status: Array) -> tuple[Array, Array, Array]:
    """A chunk's result: the padding is zero, and a draw that failed is NaN."""
    status = jnp.where((status == OK) & ~jnp.isfinite(x).all((1, 2)), INVALID, status)
    x = jnp.where((status == OK)[:, None, None], jnp.where(mask[..., None], x, 0), jnp.nan)
    return x, mask | (status != OK)[:, None], status  # A masked sum must see the NaN.
