"""The public ``Window``, which reads a user's geometry and holds it as a ``Site``."""

from typing import Any

import numpy as np

from contdpp_jax.plumbing.checks import as_data, as_numpy, is_traced
from contdpp_jax.plumbing.module import Module, replace, static
from contdpp_jax.plumbing.units import Units
from contdpp_jax.reading.grids import read_grid
from contdpp_jax.reading.tables import Header, read_row, read_rows
from contdpp_jax.windows.box import Box
from contdpp_jax.windows.site import Site


class Window(Module):
    """The area in which points were looked for. It is fixed: a pytree with no leaves.

    Coordinates keep all their digits, however far from the origin they are. This constructor needs
    Shapely. See also ``Window.box`` and ``Window.from_mask``.

    Args:
        geometry: Polygons in the plane: GeoJSON, anything with ``__geo_interface__`` (Shapely,
            GeoPandas), or a list of rings of ``(n, 2)`` vertices, where a ring inside another is a
            hole. A ring may be a table with columns x and y. Stray lines and points among polygons
            are ignored. If the geometry declares a coordinate system, any points that declare one
            must agree.

    Attributes:
        area: The area in the user's units. It is a length in one dimension and a volume in three.
        low: The lower corner of the bounding box, as a tuple of d floats.
        high: The upper corner of the bounding box.

    Raises:
        ValueError: If ``geometry`` is not a valid polygon, or has no area.
        ImportError: If Shapely is not installed.

    Examples:
        >>> plot = cd.spatial.Window([[[0, 0], [3, 0], [3, 3], [0, 3]], [[1, 1], [2, 1], [2, 2]]])
        >>> plot.area, plot.contains([[0.5, 0.5], [1.9, 1.1]])
        (8.5, array([ True, False]))
    """

    area: float = static()
    low: tuple[float, ...] = static()
    high: tuple[float, ...] = static()
    _site: Site = static()

    def __init__(self, geometry: Any) -> None:
        from contdpp_jax.windows.geometry import as_geometry, mapped
        from contdpp_jax.windows.plane import Plane

        whole, system = as_geometry(geometry)
        low, high = np.reshape(whole.bounds, (2, 2))
        units = _units(low, high)
        self.area = whole.area
        self.low, self.high = tuple(low.tolist()), tuple(high.tolist())
        centred = mapped(whole, 1, -np.array(units.origin))
        local = mapped(centred, 1 / units.unit, 0)
        self._site = Site(Plane(local), units, Header(system=system))

    @classmethod
    def box(cls, low: Any, high: Any) -> "Window":
        """The box between two corners, in 1 to 3 dimensions. It needs no Shapely.

        Args:
            low: The ``(d,)`` lower corner. A scalar stands for the same value on every axis.
            high: The upper corner, likewise. Two scalars give an interval.

        Returns:
            A ``Window`` in d dimensions.

        Raises:
            ValueError: If a corner is traced or has the wrong shape, or if ``low`` is not below
                ``high`` on every axis.

        Examples:
            >>> cd.spatial.Window.box([0, 0], [96, 100]).area
            9600.0
        """
        low, high, header = as_corners(low, high)
        units = _units(low, high)
        return replace(
            object.__new__(cls),
            area=float((high - low).prod()),
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            _site=Site(Box((high - low) / units.unit), units, Header(time_unit=header.time_unit)),
        )

    @classmethod
    def from_mask(cls, mask: Any, low: Any, high: Any) -> "Window":
        """The union of the true cells of a grid in the plane. It needs Shapely.

        Args:
            mask: A 2-d array of true and false, where ``mask[i, j]`` is cell i in x and cell j in
                y. That is the order of ``numpy.histogram2d``. For a picture, whose first row is the
                top, pass ``picture[::-1].T``. The values 1 and 255 count as true, and masked
                entries as false.
            low: The ``(2,)`` lower corner of the whole grid, or a scalar for both axes.
            high: The upper corner of the whole grid, likewise.

        Returns:
            A ``Window``, whose own ``low`` and ``high`` bound only the true cells.

        Raises:
            ValueError: If ``mask`` is not 2-d, holds other values or has no true cell, or if the
                corners are not valid for ``Window.box``.

        Examples:
            >>> cd.spatial.Window.from_mask([[True, True], [True, False]], [0, 0], [2, 2]).area
            3.0
        """
        from contdpp_jax.windows.geometry import mapped, of_mask
        from contdpp_jax.windows.plane import Pixels

        grid = read_grid(mask, "mask")
        mask = grid.cells
        cells = as_numpy(np.ma.filled(mask, 0) if np.ma.isMaskedArray(mask) else mask, "mask")
        if cells.ndim != 2 or not np.isin(cells, (0, 1, 255)).all() or not cells.any():
            raise ValueError(
                "mask must be a 2-d array of true and false, and not empty; got shape "
                f"{cells.shape} with values {np.unique(cells)[:4]}. Compare it, as in mask > 0."
            )
        low, high, header = as_corners(low, high, 2)
        grid.check_corners(low, high, header, "mask")
        cell = (high - low) / cells.shape
        pixels = of_mask(cells > 0)
        first, last = np.reshape(pixels.bounds, (2, 2))
        box = cls.box(low + cell * first, low + cell * last)
        step = cell / box._site.unit
        region = Pixels(mapped(pixels, step, -step * (first + last) / 2), cells > 0, step)
        site = Site(region, box._site.units, Header(system=grid.system))
        return replace(box, area=float(pixels.area * cell.prod()), _site=site)

    @property
    def dim(self) -> int:
        """The number d of coordinates that a point has: 1, 2 or 3."""
        return self._site.dim

    def contains(self, points: Any) -> Any:
        """Test whether points are inside the window, or on its edge within their rounding.

        Args:
            points: ``(..., n, d)`` points in the window's coordinates, in any form that
                ``cd.spatial`` reads, such as a table or a ``PointSet``. In two or three dimensions,
                a single ``(d,)`` point will do. They may be traced.

        Returns:
            ``(..., n)`` booleans, or one boolean for a single point. They are false at the padding
            of a ``PointSet``.
        """
        if hasattr(points, "iloc") and getattr(points, "ndim", 2) == 1:  # One row, or one column.
            points = read_row(points, "points", self._site.header, self.dim)[0]
        if self.dim > 1 and isinstance(points, list | tuple | np.ndarray) | hasattr(points, "aval"):
            flat = points if is_traced(points) else np.asarray(points, object)
            if np.shape(flat) == (self.dim,) and not hasattr(flat[0], "geom_type"):
                one_row = [points] if isinstance(points, list | tuple) else points[None]
                return self.contains(one_row)[0]
        found = self._site.read(points, "points")
        return found.mask & ~found.outside


def as_site(window: Any) -> Site:
    """Check that a user's argument is a ``Window``, and return its ``Site``."""
    if not isinstance(window, Window):
        raise ValueError(
            f"window must be a cd.spatial.Window, got {type(window).__name__}. Wrap a polygon in "
            "Window(...), or use Window.box(low, high)."
        )
    return window._site


def _units(low: np.ndarray, high: np.ndarray) -> Units:
    """The units in which this bounding box is centred and its longest side is 1."""
    return Units(tuple(((low + high) / 2).tolist()), float((high - low).max()))


def as_corners(
    low: Any, high: Any, dim: int | None = None
) -> tuple[np.ndarray, np.ndarray, Header]:
    """Check a user's two corners, which must have ``dim`` coordinates if that is given.

    Returns:
        The two ``(d,)`` corners in float64 with x first, and their ``Header``, which holds what
        else they declare, such as a unit of time.
    """
    if is_traced((low, high)):
        raise ValueError(
            "A window or a raster is fixed, so its corners cannot be traced. Build it outside."
        )
    (low, high), header = read_rows(low, high, name="A corner", as_axes=True)
    corners = as_data(low, "low"), as_data(high, "high")
    shapes = {corner.shape for corner in corners if corner.size != 1} or {(dim or 1,)}
    if len(shapes) > 1 or not shapes <= ({(1,), (2,), (3,)} if dim is None else {(dim,)}):
        raise ValueError(
            f"low and high must be corners in {dim or '1 to 3'} dimensions, got "
            f"shapes {corners[0].shape} and {corners[1].shape}."
        )
    low, high = (np.broadcast_to(corner.ravel(), *shapes) for corner in corners)
    if not (low < high).all():
        raise ValueError(f"low must be below high on every axis, got {low} and {high}.")
    return low, high, header
