"""A quality that is constant on each cell of a grid."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.frames import BoxFrame, Frame
from contdpp_jax.kernels.qualities.base import OFF_CENTRE
from contdpp_jax.kernels.qualities.edges import refuse_moving_edges
from contdpp_jax.kernels.qualities.nodes import Nodes
from contdpp_jax.kernels.qualities.proposers import Proposer
from contdpp_jax.kernels.qualities.thinned import ThinnedQuality
from contdpp_jax.kernels.scales import as_box, as_vector
from contdpp_jax.limits import MAX_IMAGE_CELLS
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.arrays import safe_log
from contdpp_jax.numerics.cells import Cells
from contdpp_jax.numerics.roots import first_true
from contdpp_jax.plumbing.checks import as_data, as_float, is_traced, nan_unless
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.reading.grids import read_grid
from contdpp_jax.reading.tables import read_rows


class Image(ThinnedQuality):
    """A quality that is constant on each cell of a grid: q(x)² = ``values[i, j, ...]``.

    The grid divides the box from ``low`` to ``high`` into equal cells, and q is 0 outside that box.
    Without repulsion, a point falls in a cell with probability proportional to its value. Repulsion
    evens that out, by pushing points from crowded cells into fainter ones. ``fit`` leaves all three
    arguments alone by default.

    Args:
        values: An array with one axis for each of the d coordinates, and at most 2²⁴ cells. A cell
            of value 0 gets no points. Index i runs along the first coordinate, as in
            ``numpy.histogramdd``, so pass a picture whose rows run downward as ``picture[::-1].T``.
        low: The lower corner of the box, as ``(d,)`` or as one scalar for all axes.
        high: The upper corner of the box, in either of those forms.

    Raises:
        ValueError: If a value is negative or not finite, all values are 0, there are too many
            cells, or the corners do not make a box in d dimensions.

    Examples:
        >>> quality = cd.quality.Image([[1.0, 0.0], [3.0, 4.0]], 0.0, 1.0)
        >>> jnp.exp(2 * quality.log_value(jnp.array([0.9, 0.1]))).round()
        Array(3., dtype=float32)
    """

    values: Array
    low: Array
    high: Array
    _untrained = ("values", "low", "high")
    positive = ("values",)
    reference_measure = "volume"

    def __init__(self, values: Any, low: Any, high: Any) -> None:
        grid = read_grid(values, "Image quality: values")
        values = np.ma.filled(grid.cells.astype(float), np.nan) if grid.labels else values
        corners, header = read_rows(low, high, name="Image quality: a corner", as_axes=True)
        self.values, self.low, self.high = _checked(values, *corners)
        grid.check_corners(self.low, self.high, header, "Image quality: values")
        self._remember(dataclasses.replace(header, system=grid.system))

    @property
    def dim(self) -> int:
        return self.values.ndim

    def log_value(self, x: Array) -> Array:
        u = self._resolved()._moving_frame().locate(self._rows(x))
        value = self.values.reshape(-1)[_cell(u, self.values.shape)]
        is_zero = (value == 0) | jnp.any(jnp.abs(u) > 1, axis=-1)
        return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, value)) / 2)

    def log_mass(self) -> Array:
        peak = lax.stop_gradient(self.values.max())
        log_mean = jnp.log((self.values / peak).mean()) + jnp.log(peak)
        return log_mean + jnp.log(self.high - self.low).sum()

    def _validated(self) -> Self:
        values, low, high = _checked(self.values, self.low, self.high)
        return replace(self, values=values, low=low, high=high)

    def _proposer(self) -> Proposer:
        peak = self.values.max()
        count = self.values.size
        shares = self.values / peak
        edges = jnp.arange(count + 1, dtype=peak.dtype)[None]
        cells = Cells.of(shares.reshape(count, 1, 1), edges, floor=0)
        return _CellProposer(self._moving_frame(), cells, shares, jnp.log(peak))

    def _nodes(self, cube: Nodes) -> Nodes:
        """Cut the image into zones, and share each zone's mass among the nodes that fall in it.

        A zone is one cell if there are nodes enough. Half the nodes go to the zones evenly, and
        half in proportion to q, so a spike gets many and a faint region keeps some.
        """
        shape = np.array(self.values.shape)
        counts = np.minimum(shape, round((cube.points.shape[1] / 2) ** (1 / self.dim)))
        ticks = [
            jnp.arange(n, dtype=jnp.int32) // -(-n // m) for n, m in np.c_[shape, counts].tolist()
        ]
        zone = jnp.ravel_multi_index(jnp.ix_(*ticks), counts.tolist(), "clip").ravel()
        values = self.values.ravel() / lax.stop_gradient(self.values.max())
        masses = jnp.zeros(counts.prod(), values.dtype).at[zone].add(values)
        has_mass, roots = (masses > 0).astype(values.dtype), jnp.sqrt(lax.stop_gradient(masses))
        shares = has_mass / has_mass.sum() + roots / roots.sum()
        odds = lax.stop_gradient(values / jnp.where(masses > 0, masses, 1)[zone] * shares[zone])

        def rule(u: Array, log_volumes: Array) -> tuple[Array, Array]:
            cell, position = _transported(u, odds.reshape(shape))
            own = zone[cell]
            # This ratio is 1, and gives each cell its part of the zone's derivative.
            own_part = values[cell] / jnp.maximum(lax.stop_gradient(values[cell]), 1e-30)
            own_part = jnp.maximum(own_part, 1e-6) * jnp.exp(log_volumes)
            each = own_part / jnp.zeros_like(masses).at[own].add(own_part)[own]
            return self._moving_frame().to_world(2 * position - 1), safe_log(masses[own] * each)

        return Nodes(*jax.vmap(rule)(*cube)).scaled_to(self.log_mass())

    def _extent(self) -> tuple[Any, ...]:
        return self.low, self.high

    def _moved(self, move: Callable[[Any], Any]) -> Self:
        return replace(self, low=move(self.low), high=move(self.high))._validated()

    def _box(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _typical_point(self) -> Array:
        return self._moving_frame().to_world(jnp.full(self.dim, OFF_CENTRE))

    def _moving_frame(self) -> Frame:
        return BoxFrame.around(self.low, self.high)

    def _edge_guard(self, points: Array) -> Array:
        return refuse_moving_edges((self.low, self.high), "the cells of an Image")


class _CellProposer(Proposer):
    """The proposer that picks a cell, and then a uniform point in it.

    Each cell's chance is rounded up to a whole number of tickets (see ``numerics.cells``), because
    a running sum of floats could give a faint cell no chance at all. Thinning corrects that
    rounding.

    Attributes:
        frame: The frame in which the box is [-1, 1] on every axis.
        cells: The tickets of the cells, in flat order.
        shares: The image's values divided by the largest.
        log_peak: The logarithm of the largest value.
    """

    frame: Frame
    cells: Cells
    shares: Array
    log_peak: Array

    @property
    def words(self) -> int:
        return 2 + self.shares.ndim

    def draw(self, bits: Array) -> Array:
        function_index = jnp.zeros((bits.shape[1], 1), jnp.int32)  # ``cells`` holds only one.
        cell = self.cells.draw(bits[:2, :, None], function_index)[1][:, 0]
        corner = jnp.stack(jnp.unravel_index(cell, self.shares.shape), axis=1)
        position = corner.astype(self.shares.dtype) + streams.to_uniform(bits[2:].T)
        cell_widths = 2 / np.array([self.shares.shape], position.dtype)
        return self.frame.place(position * cell_widths - 1)

    def log_mass(self) -> Array:
        log_cell = self.frame.log_det + self.shares.ndim * math.log(2) - math.log(self.shares.size)
        return jnp.log(self.cells.masses[0, 0]) + self.log_peak + log_cell

    def log_thinning(self, x: Array) -> Array:
        cell = _cell(self.frame.locate(x), self.shares.shape)
        return jnp.log(self.shares.reshape(-1)[cell] / self.cells.heights[0, cell, 0])


def _transported(u: Array, odds: Array) -> tuple[Array, Array]:
    """Map ``(n, d)`` even points of the unit cube to points whose cells have these ``odds``.

    Each coordinate is a quantile given the earlier ones, so the points stay evenly spread.

    Returns:
        The flat index of each point's cell, and the points, which are in the unit cube too.
    """
    cell = jnp.zeros(len(u), jnp.int32)
    coordinates = []
    for axis, size in enumerate(odds.shape):
        slabs = odds.reshape(math.prod(odds.shape[: axis + 1]), -1).sum(1)
        edges = jnp.pad(jnp.cumsum(slabs), (1, 0))
        first = cell * size
        level = edges[first] + u[:, axis] * (edges[first + size] - edges[first])
        cell = _slab_at(edges, level, first, size)
        inside = jnp.nan_to_num((level - edges[cell]) / (edges[cell + 1] - edges[cell]))
        coordinates.append(((cell - first).astype(u.dtype) + jnp.clip(inside, 0, 1)) / size)
    return cell, jnp.stack(coordinates, 1)


def _slab_at(edges: Array, level: Array, first: Array, size: int) -> Array:
    """Return the slab that holds each ``level``, among the ``size`` slabs from its ``first`` on."""
    return first + first_true(lambda i: edges[first + i + 1] > level, size, level.shape)


def _cell(u: Array, shape: tuple[int, ...]) -> Array:
    """The flat index of the cell nearest to each point of [-1, 1]^d."""
    cell = jnp.zeros(u.shape[:-1], jnp.int32)
    for axis, count in enumerate(shape):
        index = jnp.clip((u[..., axis] + 1) * (count / 2), 0, count - 1)
        cell = cell * count + index.astype(jnp.int32)
    return cell


def _checked(values: Any, low: Any, high: Any) -> tuple[Array, Array, Array]:
    """Return an image's checked values, and its two corners with shape ``(d,)``."""
    name = "Image quality"
    values = as_float(values, f"{name}: values")
    if not values.ndim or not 1 <= values.size <= MAX_IMAGE_CELLS:
        raise ValueError(
            f"{name}: values must have an axis for each coordinate, and from 1 to "
            f"{MAX_IMAGE_CELLS:,} cells; got shape {values.shape}. Coarsen a larger image."
        )
    values = nan_unless(lambda: _is_valid(values), values, _check_values, values)
    corners = [as_vector(corner, f"{name}: low and high") for corner in (low, high)]
    if any(corner.shape not in ((), (values.ndim,)) for corner in corners):
        raise ValueError(
            f"{name}: values has {values.ndim} axes, so low and high need {values.ndim} entries "
            "each. For a colour picture, average over its channels first."
        )

    def broadcast(corner: Any) -> Any:
        if isinstance(corner, Array):
            return eagerly(jnp.broadcast_to, corner, shape=(values.ndim,))
        return np.broadcast_to(as_data(corner, name), values.ndim)

    low, high = (as_float(c, name) if is_traced(c) else c for c in (low, high))
    return values, *as_box(broadcast(low), broadcast(high), name)


def _is_valid(values: Array) -> Array:
    return ((values >= 0) & (values < jnp.inf)).all() & (values > 0).any()


def _check_values(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        problem = "values has missing (NaN) or infinite cells. Set them to 0 to keep points out"
    elif values.min() < 0:
        problem = "values has negative cells, and q² cannot be negative. Clip or shift them"
    elif not values.any():
        problem = "values has no mass, as every cell is 0. Give some cell a positive value"
    else:
        return
    raise ValueError(f"Image quality: {problem}.")
