"""Mapped points as people have them: arrays, data frames, and Shapely or GeoPandas objects."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from contdpp_jax.numerics.checks import is_traced
from contdpp_jax.numerics.pointset import PointSet

_AXES = ("x", "y", "z")


def refuse_degrees(value: Any, name: str) -> None:
    """A degree east is shorter than a degree north, so no model is isotropic in them."""
    if getattr(getattr(value, "crs", None), "is_geographic", False):
        raise ValueError(
            f"{name} is in degrees of longitude and latitude, and distances need a plane. "
            f"Project it first, as with {name}.to_crs({name}.estimate_utm_crs())."
        )


def coordinates(points: Any, dim: int, name: str) -> Any:
    """Rows of coordinates from a table or from geometries. Anything else is left as it is."""
    if isinstance(points, PointSet) or (not _is_geo(points) and is_traced([points])):
        return points
    refuse_degrees(points, name)
    if _is_geo(points):
        return np.array([row[:dim] for row in _rows(points, name)] or np.zeros((0, dim)))
    if hasattr(points, "columns") or isinstance(points, Mapping):
        columns = {str(c).lower(): c for c in getattr(points, "columns", points)}
        if columns.keys() >= set(_AXES[:dim]):
            chosen = [columns[axis] for axis in _AXES[:dim]]
            is_frame = hasattr(points, "columns")
            return points[chosen] if is_frame else np.column_stack([points[c] for c in chosen])
        if len(columns) != dim or isinstance(points, Mapping):
            raise ValueError(
                f"{name} has columns {list(columns.values())}. Select the {dim} that hold the "
                f"coordinates, or name them {', '.join(_AXES[:dim])}."
            )
    return points


def is_one_pattern(points: Any, dim: int) -> bool:
    """Whether ``points`` is not a list of patterns. A list of rows is one pattern."""
    if isinstance(points, PointSet) or not isinstance(points, list | tuple) or not points:
        return True
    first = points[0]
    if _is_geo(first) or isinstance(first, PointSet):
        return getattr(first, "geom_type", None).__class__ is str and first.geom_type == "Point"  # type: ignore[union-attr]
    if hasattr(first, "columns") or isinstance(first, Mapping):
        return False
    return np.ndim(first) == 0 or all(np.shape(row) == (dim,) for row in points)


def _is_geo(value: Any) -> bool:
    if isinstance(value, Mapping):
        return isinstance(value.get("type"), str)
    dtype = str(getattr(value, "dtype", ""))
    if dtype == "geometry":
        return True
    if (isinstance(value, list | tuple) or dtype == "object") and len(value):
        return hasattr(next(iter(value)), "geom_type")
    return hasattr(type(value), "__geo_interface__") or hasattr(value, "__geo_interface__")


def _rows(value: Any, name: str) -> Iterator[Any]:
    if hasattr(value, "columns"):
        value = value.geometry  # The other columns need not be serialisable.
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
