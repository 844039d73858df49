"""Reading the coordinates of points from a map layer: GeoJSON, or Shapely or GeoPandas objects."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def is_layer(value: Any) -> bool:
    """Whether ``value`` is a geometry, or one collection of geometries.

    A list of points is a layer, but a list of collections is not.
    """
    if isinstance(value, Mapping):
        return isinstance(value.get("type"), str)
    dtype = str(getattr(value, "dtype", ""))
    if dtype == "geometry":
        return True
    is_sequence = isinstance(value, list | tuple) or (dtype == "object" and value.ndim == 1)
    if is_sequence and len(value):
        return _is_point(next(iter(value)))
    return hasattr(type(value), "__geo_interface__") or hasattr(value, "__geo_interface__")


def _is_point(value: Any) -> bool:
    """Whether ``value`` is a single point, as a GeoJSON geometry or feature, or from Shapely."""
    match value:
        case {"type": "Point"} | {"geometry": {"type": "Point"}}:
            return True
    kind = getattr(value, "geom_type", None)
    return isinstance(kind, str) and kind == "Point"


def rows_of_layer(layer: Any, dim: int | None, name: str) -> np.ndarray:
    """Return the first ``dim`` coordinates of each point in a layer, as an ``(n, dim)`` array.

    If ``dim`` is None, it is the number of coordinates that every point has.
    """
    rows = list(_rows(layer, name))
    dim = dim or min(map(len, rows), default=2)
    return np.array([row[:dim] for row in rows] or np.zeros((0, dim)))


def _rows(value: Any, name: str) -> Iterator[Any]:
    """Yield the coordinates of each point in ``value``, and refuse any other kind of geometry."""
    if hasattr(value, "columns"):
        value = value.geometry  # The other columns need not be serialisable.
    if hasattr(value, "crs") and ((value.geom_type == "Point") & ~value.is_empty).all():
        # GeoPandas can read a whole column of points at once.
        heights = [value.z] if value.has_z.all() else []
        yield from np.column_stack([value.x, value.y, *heights])
        return
    match value if hasattr(value, "crs") else getattr(value, "__geo_interface__", value):
        case {"type": "Point", "coordinates": row} if len(row):
            yield row
        case {"type": "MultiPoint", "coordinates": rows}:
            yield from rows
        case {"geometry": inner} | {"features": inner} | {"geometries": inner}:
            yield from _rows(inner, name)
        case None | {"type": "Point"} | float():
            raise ValueError(f"{name} has a missing or empty geometry. Drop that row.")
        case {"type": kind}:
            raise ValueError(f"{name} must hold points, but has a {kind}. Take its centroid.")
        case items:
            for item in items:
                yield from _rows(item, name)
