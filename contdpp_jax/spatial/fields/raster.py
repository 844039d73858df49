"""Pixel images: covariates and trends that are constant on each cell of a grid."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import array_module, as_data, as_float, is_traced
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.plumbing.module import Module, static
from contdpp_jax.reading.grids import as_band, is_labelled, read_grid
from contdpp_jax.reading.systems import System, agreed
from contdpp_jax.reading.tables import Header, read_row
from contdpp_jax.windows.window import as_corners


class Raster(Module):
    """A pixel image, for use as a covariate in ``fit`` or as the trend of a ``Process``.

    It is the counterpart of spatstat's ``im``, with the matrix transposed. Values are looked up in
    JAX, with no callback and no interpolation, and are a pytree leaf that has a gradient. A
    location on the border between two cells belongs to the one above it on that axis.

    Args:
        values: The pixel values, in the covariate's own unit, with an axis for each of 1 to 3
            coordinates. ``values[i, j]`` is cell i in x and j in y, as in ``numpy.histogram2d``.
            Cells outside the window may be missing: masked, NaN, -9999 or below -1e30. An xarray
            grid's own labels, missing value, packing and coordinate system are used.
        low: The ``(d,)`` lower corner of the grid, in the window's coordinates. It is the outer
            corner of a cell, and not its centre. It is static under ``jit``.
        high: The ``(d,)`` upper corner, which is static too. The grid must cover the window.
        crs: The coordinate reference system, such as ``"EPSG:25830"``, to be checked against the
            window's.

    Raises:
        ValueError: If ``values`` is empty or does not have 1 to 3 axes, if the corners do not match
            it or are traced, or if ``low`` is not below ``high`` on every axis.

    Examples:
        >>> height = cd.spatial.Raster([[1.0, 2.0], [3.0, 4.0]], [0, 0], [100, 50])
        >>> height([[75, 10], [100, 50], [101, 50]])
        Array([ 3.,  4., nan], dtype=float32)
    """

    values: Array
    low: tuple[float, ...] = static()
    high: tuple[float, ...] = static()
    _header: Header = static()

    def __init__(self, values: Any, low: Any, high: Any, *, crs: Any = None) -> None:
        grid = read_grid(values, "The raster")
        self.values = as_float(with_nan(grid.cells), "values")
        if not (1 <= self.values.ndim <= 3 and self.values.size):
            raise ValueError(
                "values must have an axis for each of 1 to 3 coordinates, and some cells; got "
                f"shape {self.values.shape}."
            )
        low, high, header = as_corners(low, high, self.values.ndim)
        grid.check_corners(low, high, header, "The raster")
        self.low = tuple(low.tolist())
        self.high = tuple(high.tolist())
        system = agreed(System.of(crs) if crs else None, grid.system, "The raster")
        self._header = Header(time_unit=header.time_unit, system=system)

    @classmethod
    def from_transform(
        cls, values: Any, transform: Any, *, nodata: float | None = None, crs: Any = None
    ) -> Self:
        """Build a planar raster from a band and its affine transform, as rasterio gives them.

        Args:
            values: ``(rows, columns)`` pixel values, or one band as ``(1, rows, columns)``. They
                may be masked, as from ``source.read(1, masked=True)``.
            transform: An ``Affine``, or its six numbers (a, b, c, d, e, f), which put the corner of
                a cell at x = a · column + c and y = e · row + f, in the window's coordinates. Both
                b and d must be 0. It is static under ``jit``.
            nodata: A value that marks the missing cells, such as ``source.nodata``.
            crs: The coordinate reference system, such as ``source.crs``.

        Returns:
            The ``Raster``, with x on its first axis and both coordinates increasing.

        Raises:
            ValueError: If ``values`` is not one band, or ``transform`` rotates or shears the grid.

        Examples:
            >>> raster = cd.spatial.Raster.from_transform(
            ...     [[1, 2], [3, 4]], (10, 0, 500, 0, -10, 220)
            ... )
            >>> raster.low, raster([505, 215])
            ((500.0, 200.0), Array(1., dtype=float32))
        """
        (width, _, left), (_, height, top) = _affine(transform)
        refuse_units(values, "values")
        if is_labelled(values):
            rising = as_band(values, (width, height))
            rising = rising if nodata is None else rising.assign_attrs(nodata=nodata)
        else:
            cells = as_float(with_nan(getattr(values, "values", values), nodata), "values")
            rising = (cells[0] if cells.ndim == 3 and len(cells) == 1 else cells).T
        if rising.ndim != 2:
            raise ValueError(
                f"values must have shape (rows, columns), got {np.shape(values)}. Pass one band."
            )
        if not is_labelled(values):
            rising = rising[:: 1 if width > 0 else -1, :: 1 if height > 0 else -1]
        columns, rows = rising.shape
        corners = np.array([[left, top], [left + width * columns, top + height * rows]])
        return cls(rising, corners.min(0), corners.max(0), crs=crs)

    def __call__(self, x: Any) -> Array:
        """Look up the pixel value at each location.

        Args:
            x: ``(..., d)`` locations, in the raster's coordinates. In one dimension the last axis
                may be left out.

        Returns:
            ``(...)`` values, in the covariate's own unit. They are NaN outside the grid and in
            missing cells.

        Raises:
            ValueError: If the locations do not have d coordinates.
        """
        dim = len(self.low)
        x = as_data(read_row(x, "x", self._header, dim)[0], "x")
        x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
        if x.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape (..., {dim}), got {x.shape}.")
        return looked_up(self.values, borders_of(self), x)


def borders_of(raster: Raster) -> list[np.ndarray]:
    """Return the coordinates of the cells' borders on each axis, both ends included."""
    ends = zip(raster.low, raster.high, raster.values.shape, strict=True)
    return [np.linspace(low, high, count + 1) for low, high, count in ends]


def looked_up(values: Array, borders: Any, x: Any) -> Array:
    """Return the value of the cell that holds each of ``(..., d)`` points, or NaN off the grid.

    Concrete points are assigned to their cells in NumPy, so float64 ones keep their digits.
    """
    xp = array_module(borders, x)
    search = {"method": "scan_unrolled"} if xp is jnp else {}
    cells = []
    is_within = True
    for axis, ticks in enumerate(borders):
        ticks = xp.asarray(ticks, x.dtype)
        along = x[..., axis]
        cells.append(xp.searchsorted(ticks[1:-1], along, "right", **search))
        is_within &= (along >= ticks[0]) & (along <= ticks[-1])
    return jnp.where(is_within, values[tuple(cells)], jnp.nan)


def with_nan(values: Any, nodata: float | None = None) -> Any:
    """Put NaN in the cells that are masked, or hold ``nodata`` or a customary code for it."""
    if is_traced(values):
        return values if nodata is None else jnp.where(values == nodata, jnp.nan, values)
    cells = np.ma.asarray(values)
    if cells.dtype.kind not in "iuf":
        return values
    # Files customarily mark a missing cell with -9999, or with a hugely negative number.
    usual_code = np.float32(-9999)
    lowest_valid = np.float32(-1e30)
    is_coded = (cells == usual_code) | (cells < lowest_valid) | (cells == nodata)
    is_missing = np.ma.filled(is_coded, True)
    return np.where(is_missing, np.nan, cells.data) if is_missing.any() else values


def _affine(transform: Any) -> np.ndarray:
    """Check an affine transform, and return it as ``(2, 3)``, with a row each for x and y."""
    is_affine = all(hasattr(transform, name) for name in "abcdef")
    numbers = [getattr(transform, name) for name in "abcdef"] if is_affine else transform
    numbers = np.ravel(as_data(numbers, "transform"))
    if len(numbers) not in (6, 9) or numbers[[1, 3]].any() or not numbers[[0, 4]].all():
        raise ValueError(
            "transform must be an upright affine transform (a, 0, c, 0, e, f), got "
            f"{numbers.tolist()}. Convert one in GDAL's order with Affine.from_gdal, and resample "
            "a rotated raster."
        )
    return numbers[:6].reshape(2, 3)


def header_of(raster: Raster) -> Header:
    """Return a raster's coordinate system and unit of time."""
    return raster._header
