"""Cover a window with overlapping blocks, and sort points into them.

The window's bounding box is cut into equal *cells*. On each axis a block is two or three cells
long, and shares its last cell with the next block. A *piece* is a block or an overlap of blocks.
``blockwise.py`` adds up the pieces' log densities, with signs by inclusion and exclusion.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from contdpp_jax.limits import MAX_BLOCK_POINTS
from contdpp_jax.plumbing.checks import (
    array_module,
    as_float,
    epsilon,
    float_type,
    is_traced,
    round_up,
)
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.routes.base import capacity_for
from contdpp_jax.spatial.fields.places import Places
from contdpp_jax.spatial.stationary.hankel import Transform
from contdpp_jax.spatial.stationary.patch import Patch, gauss_rule
from contdpp_jax.spatial.stationary.split import lost_areas
from contdpp_jax.windows.region import Region, on_device, rounding, tensor_grid
from contdpp_jax.windows.site import Site

CROWDED = (
    f"Over {MAX_BLOCK_POINTS} points lie within a few spacings of each other, which this model "
    "would never draw. Give it a trend or covariates that explain the cluster, or check the window."
)


class BlockLayout(NamedTuple):
    """The least ``overlap`` of two blocks, and the ``band`` of frequencies, in local units."""

    overlap: float
    band: float


class Pieces(Module):
    """What all the pieces of one shape share.

    Attributes:
        patch: The basis of functions on one piece.
        corners: The ``(cells, d)`` corners of a piece's cells, relative to its own corner.
        products: For each axis, the ``(nodes, functions²)`` products of each two basis functions at
            the quadrature nodes. It is None if the pieces lie wholly in the window and have no
            trend, so that their weight is 1 throughout.
        shape: The number of cells on each axis.
        sign: 1 if the pieces' log densities are added, and -1 if they are subtracted.
    """

    patch: Patch
    corners: Any
    products: Any
    shape: tuple[int, ...] = static()
    sign: int = static()


class Tiles(NamedTuple):
    """The arrays of a tiling that compiled code needs.

    The cells that meet the window are numbered from 0, and one more number stands for no cell.

    Attributes:
        transform: The Fourier transform for the tiling's band of frequencies.
        area: The window's area.
        lost: The weights from ``lost_areas``.
        rules: ``(kinds, nodes)`` quadrature weights: for a whole cell, for no cell, and then for
            each cell that the window's edge cuts.
        kinds: ``(cells + 1,)`` indices, which give each cell's row of ``rules``.
        pieces: The groups of pieces.
    """

    transform: Transform
    area: Any
    lost: Any
    rules: Any
    kinds: Any
    pieces: tuple[Pieces, ...]


class Binned(NamedTuple):
    """Sets of points, each sorted by cell, with the padding last.

    Attributes:
        offsets: ``(m, n, d)`` positions, relative to the corner of each point's cell.
        order: ``(m, n)`` indices that the points had before sorting.
        starts: ``(m, cells + 2)`` indices of each cell's first point. The last two are for "no
            cell", which is empty, and for the padding.
    """

    offsets: Any
    order: Any
    starts: Any


class Tiling:
    """The cells that meet a region, and the pieces made of them. This is all on the host."""

    def __init__(self, region: Region, design: BlockLayout, has_trend: bool) -> None:
        self.region = region
        self.design = design
        cuts = [_cut(side / design.overlap, region.dim) for side in region.sides]
        self.counts, spans = np.array(cuts).T
        self.cell = region.sides / self.counts
        order = math.ceil(math.pi * design.band * self.cell.max()) + 4
        self.nodes = [gauss_rule(side, order)[0] for side in self.cell]
        self.indices, is_cut, cut = region.cells(self.counts, order)
        self.numbers = np.ravel_multi_index(self.indices.T, self.counts)
        whole = tensor_grid([gauss_rule(side, order)[1] for side in self.cell]).prod(1)
        rules = np.vstack([whole, 0 * whole, cut])
        kinds = np.append(np.where(is_cut, np.cumsum(is_cut) + 1, 0), 1).astype(np.int32)
        # For each group of pieces, the ``(pieces, cells)`` numbers of the cells in each.
        self.members: list[np.ndarray] = []
        pieces = []
        for is_overlap in itertools.product([False, True], repeat=region.dim):
            shape, members = self._find(spans, np.array(is_overlap))
            is_even = (kinds[members] == 0).all(1) & (not has_trend)
            for chosen, is_weighted in ((is_even, False), (~is_even, True)):
                if chosen.any():
                    self.members.append(members[chosen])
                    pieces.append(self._pieces(shape, (-1) ** sum(is_overlap), is_weighted))
        # The tables reach at least this many wavelengths, as the ripples from the band's edge do.
        least_periods = 32
        periods = round_up(design.band * np.linalg.norm(spans * self.cell) + 1, least_periods)
        transform = Transform.of(design.band, periods, region.dim)
        lost = lost_areas(region, transform.radii, functools.partial(self._together, spans))  # type: ignore[arg-type]
        self._tiles = Tiles(transform, region.area, lost, rules, kinds, tuple(pieces))
        self._on_device: dict[Any, Tiles] = {}

    def tiles(self) -> Tiles:
        """Return the arrays for compiled code, on the device and in the default precision."""
        if float_type() not in self._on_device:
            self._on_device[float_type()] = on_device(self._tiles)
        return self._on_device[float_type()]

    def weights(self) -> np.ndarray:
        """Return the share of the region's area that each node from ``places_in`` stands for."""
        return self._tiles.rules[self._tiles.kinds[:-1]].ravel() / self.region.area

    def binned(self, sets: PointSet) -> Binned:
        """Sort ``(m, n, d)`` local sets by cell. Concrete points get their cells in float64."""
        u, mask = sets
        xp = array_module(sets)
        low, cell, counts = (
            xp.asarray(a)[None, None] for a in (self.region.bounds()[0], self.cell, self.counts)
        )
        index = xp.clip(xp.floor((self._inside(u) - low) / cell).astype(int), 0, counts - 1)
        strides = xp.asarray(np.cumprod([1, *self.counts[:0:-1]])[::-1])
        cells = xp.searchsorted(xp.asarray(self.numbers), index @ strides)
        none = len(self.numbers)
        cells = xp.where(mask, xp.minimum(cells, none - 1), none + 1)
        order = xp.argsort(cells, axis=1, stable=True)
        offsets = u - (low + cell * index.astype(cell.dtype))
        offsets = xp.take_along_axis(offsets, order[..., None], 1)
        if xp is jnp:
            sizes: Any = jax.vmap(functools.partial(jnp.bincount, length=none + 2))(cells)
        else:
            sizes = np.zeros((len(cells), none + 2), int)
            np.add.at(sizes, (np.arange(len(cells))[:, None], cells), 1)
        starts = xp.cumsum(sizes, 1) - sizes
        return Binned(as_float(offsets, "points"), order.astype(np.int32), starts.astype(np.int32))

    def capacities(self, binned: Binned, intensity: float) -> list[int]:
        """Return the number of slots for a piece's points, for each group of pieces.

        Traced points cannot be counted, so their slots are sized from the intensity alone.
        """
        found = []
        if is_traced(binned.starts):
            intensity = max(intensity, binned.order.shape[1] / self.region.area)
        for members in self.members:
            mean = intensity * self.cell.prod() * members.shape[1]
            if is_traced(binned.starts):
                found.append(capacity_for(mean, 8))
                continue
            most = np.diff(binned.starts)[:, members].sum(-1).max(initial=0)
            found.append(round_up(max(most, mean + 3 * mean**0.5)))  # Most patterns share a size.
        return found

    def _together(self, spans: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return the share of the box's pairs that lie in one block, at each shift in ``moves``."""
        blocks = (self.counts - 1) // np.maximum(spans - 1, 1)
        apart = np.abs(moves) / self.cell
        blocks = np.maximum(blocks, 1)
        within = blocks * np.maximum(spans - apart, 0) - (blocks - 1) * np.maximum(1 - apart, 0)
        return (within / np.maximum(self.counts - apart, 1e-9)).prod(-1)

    def _inside(self, u: Any) -> Any:
        """Move points on the edge inward, lest they round into a cell outside the region."""
        core = self.region.shrunk(rounding(epsilon()))
        flat = u.reshape(-1, u.shape[-1])
        if is_traced(u):
            return on_device(core.outline()).pulled(flat).reshape(u.shape)
        return core.nearest(flat).reshape(u.shape)

    def _find(
        self, spans: np.ndarray, is_overlap: np.ndarray
    ) -> tuple[tuple[int, ...], np.ndarray]:
        """Find the pieces that are overlaps on the axes ``is_overlap``, and blocks on the others.

        ``spans`` is the number of cells in a block, on each axis.

        Returns:
            The pieces' shape in cells, and the ``(pieces, cells)`` numbers of the cells in each.
        """
        shape = np.where(is_overlap, 1, spans)
        strides = np.maximum(spans - 1, 1)
        within = np.argwhere(np.ones(shape))
        firsts = (self.indices[:, None] - within).reshape(-1, len(shape))
        is_start = (firsts % strides == 0) & (firsts >= is_overlap)
        is_start &= firsts + spans <= self.counts
        firsts = np.unique(np.ravel_multi_index(firsts[is_start.all(1)].T, self.counts))
        numbers = firsts[:, None] + np.ravel_multi_index(within.T, self.counts)
        cells = np.searchsorted(self.numbers, numbers)
        is_found = np.append(self.numbers, -1)[cells] == numbers
        return tuple(shape.tolist()), np.where(is_found, cells, len(self.numbers)).astype(np.int32)

    def _pieces(self, shape: tuple[int, ...], sign: int, is_weighted: bool) -> Pieces:
        """Build the basis and the tables that the pieces of one shape share."""
        depth = 6.0  # The basis keeps the functions whose eigenvalues are above exp(-depth).
        patch = Patch.of(self.cell * shape, self.design.band, depth)
        products = []
        for axis, nodes, side, count in zip(patch.axes, self.nodes, self.cell, shape, strict=True):
            values = axis((side * np.arange(count)[:, None] + nodes).ravel(), np)
            products.append((values[:, :, None] * values[:, None]).reshape(len(values), -1))
        corners = np.argwhere(np.ones(shape)) * self.cell
        return Pieces(patch, corners, tuple(products) if is_weighted else None, shape, sign)


def _cut(length: float, dim: int) -> tuple[int, int]:
    """Return the number of cells on a side ``length`` overlaps long, and the number in a block.

    Blocks of three cells have fewer borders. They are used if an odd count of cells fits well.
    """
    count = max(math.floor(length + 1e-6), 1)
    odd = count - 1 + count % 2
    return (odd, 3) if dim < 3 and odd > 3 and length < 1.15 * odd else (count, min(count, 2))


@functools.lru_cache(4)
def tiling_of(region: Region, design: BlockLayout, has_trend: bool) -> Tiling:
    """Return a cached tiling, so that equal arguments give the same object."""
    return Tiling(region, design, has_trend)


@functools.lru_cache(2)
def places_in(site: Site, tiling: Tiling) -> Places:
    """Return the quadrature nodes of all cells, at which a trend's values are needed.

    A node outside the window is replaced by the nearest point of the window.
    """
    corners = tiling.region.bounds()[0] + tiling.indices * tiling.cell
    u = (corners[:, None] + tensor_grid(tiling.nodes)).reshape(-1, site.dim)
    return Places(site, site.units.restored(site.region.nearest(u)))
