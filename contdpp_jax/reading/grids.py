"""Reading a grid of values. An xarray grid says where its cells lie, and which are missing."""

from typing import Any, NamedTuple

import numpy as np

from contdpp_jax.plumbing.checks import is_traced
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.reading.names import in_axis_order, named_axes
from contdpp_jax.reading.systems import System, agreed
from contdpp_jax.reading.tables import Header, read


class Grid(NamedTuple):
    """A grid's ``cells``, with x on the first axis, and what the grid declares of them.

    Attributes:
        cells: The values. Those that the grid declares missing are masked.
        labels: For each axis, the rising coordinates of the cells, or None if it has none.
        system: The coordinate reference system, if one is declared.
    """

    cells: Any
    labels: tuple[Any, ...] = ()
    system: System | None = None

    def check_corners(self, low: Any, high: Any, like: Header, name: str) -> None:
        """Raise unless each label lies in the cell that equal steps from ``low`` give it."""
        slack = 0.02  # In cells. Labels are often rounded.
        if not self.labels or is_traced((low, high)):
            return
        corners = (np.broadcast_to(np.asarray(c, float), len(self.labels)) for c in (low, high))
        for axis, (label, start, end) in enumerate(zip(self.labels, *corners, strict=True)):
            if label is None:
                continue
            ticks = np.asarray(read(label, name, like)[0], float)
            offsets = (ticks - start) / (end - start) * len(ticks) - np.arange(len(ticks))
            if np.abs(offsets - 0.5).max() > 0.5 + slack or np.ptp(offsets) > 1 + slack:
                raise ValueError(
                    f"{name} has labels from {ticks[0]:g} to {ticks[-1]:g} on axis {axis}, which "
                    f"are not those of {len(ticks)} equal cells from {start:g} to {end:g}. Give "
                    "the outer corners of the labelled cells, and interpolate uneven ones to equal "
                    "steps. To ignore the labels, pass the grid's .values."
                )


def is_labelled(values: Any) -> bool:
    """Whether ``values`` is an xarray grid."""
    return hasattr(values, "dims") and hasattr(values, "coords")


def read_grid(values: Any, name: str) -> Grid:
    """Turn and sort an xarray grid by its labels, and decode its cells. Others pass through."""
    refuse_units(values, name)
    if not is_labelled(values):
        return Grid(values)
    axes = [values.dims[i] for i in in_axis_order([str(axis) for axis in values.dims])]
    placed = [a for a in axes if a in values.coords and values[a].dtype.kind in "iufmM"]
    values = values.sortby(placed).transpose(*axes)
    cells, declared = values.values, values.attrs
    codes = [declared.get(key, []) for key in ("_FillValue", "missing_value", "nodata")]
    if (is_missing := np.isin(cells, np.hstack(codes).astype(float))).any():
        cells = np.ma.masked_array(cells, is_missing)
    if {"scale_factor", "add_offset"} & declared.keys():
        cells = cells * float(declared.get("scale_factor", 1)) + float(
            declared.get("add_offset", 0)
        )
    labels = tuple(values[axis].values if axis in placed else None for axis in axes)
    return Grid(cells, labels, agreed(_system(values), None, name))


def _system(values: Any) -> System | None:
    """Find the system that rioxarray or the CF conventions record."""
    for declared in (values.attrs, *(label.attrs for label in values.coords.values())):
        if text := declared.get("crs_wkt") or declared.get("crs"):
            return System.of(text)
        if declared is not values.attrs and str(declared.get("units")).startswith("degrees_"):
            return System(declared["units"], True, None)
    return None


def as_band(values: Any, steps: tuple[float, float]) -> Any:
    """Turn an xarray band so that x comes first, and reverse its unlabelled axes that fall.

    ``steps`` are those in x and y from one cell to the next. Unnamed axes are rows and columns.
    """
    values = values.squeeze([a for a in values.dims if values.sizes[a] == 1][: values.ndim - 2])
    order = named_axes([str(axis) for axis in values.dims], 2) or (1, 0)
    if values.ndim != 2:
        return values
    axes = [values.dims[i] for i in order]
    falling = {a: slice(None, None, -1) for a, step in zip(axes, steps, strict=True) if step < 0}
    return values.transpose(*axes).isel(falling)
