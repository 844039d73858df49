"""Reading a user's polygons into one valid Shapely geometry."""

import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from contdpp_jax.numerics.checks import as_data

try:
    import shapely
except ImportError as error:
    raise ImportError(
        "A window that is not a box needs Shapely: pip install shapely, or install this "
        "package's [spatial] extra."
    ) from error

_FORMS = (
    "geometry must be a polygon: a list of rings of (x, y) vertices, a Shapely or GeoPandas "
    "object, or GeoJSON."
)


def as_geometry(geometry: Any) -> Any:
    """The union of the polygons in ``geometry``, or what rings enclose an odd number of times."""
    if isinstance(geometry, str | bytes):
        try:
            geometry = json.loads(geometry)
        except ValueError:
            raise ValueError(f"{_FORMS} Got text that is not JSON; read a file first.") from None
    whole = shapely.union_all(list(_polygons(geometry))) if _is_geo(geometry) else _odd(geometry)
    if not whole.area > 0:
        raise ValueError("geometry is empty: it has no area.")
    return whole


def _is_geo(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray) and len(value):
        return _is_geo(value[0])
    return isinstance(value, Mapping) or hasattr(value, "__geo_interface__")


def _polygons(value: Any) -> Iterator[Any]:
    """Each polygon in GeoJSON, or in anything that converts to it."""
    value = getattr(value, "__geo_interface__", value)
    match value:
        case {"type": "Polygon", "coordinates": rings}:
            if len(rings):
                shell, *holes = map(_ring, rings)
                yield _valid(shapely.Polygon(shell, holes))
        case {"type": "MultiPolygon", "coordinates": parts}:
            yield from _polygons([{"type": "Polygon", "coordinates": part} for part in parts])
        case {"geometry": inner} | {"features": inner} | {"geometries": inner}:
            yield from _polygons(inner)
        case list() | tuple() | np.ndarray():
            for item in value:
                yield from _polygons(item)
        case _:
            kind = value.get("type") if isinstance(value, Mapping) else type(value).__name__
            raise ValueError(f"{_FORMS} It holds a {kind}, which has no area.")


def _odd(rings: Any) -> Any:
    if not hasattr(rings, "__len__") or not len(rings):
        raise ValueError(f"{_FORMS} Got {rings!r}.")
    is_one = hasattr(rings, "columns") or not hasattr(next(iter(rings)), "__len__")
    is_one = is_one or all(np.isscalar(entry) for entry in np.asarray(rings[0], object))
    discs = [_valid(shapely.Polygon(_ring(ring))) for ring in ([rings] if is_one else rings)]
    crossing = shapely.STRtree(discs).query(discs, "overlaps")
    if crossing.size:
        raise ValueError(
            f"geometry is an invalid polygon: rings {crossing[0, 0]} and {crossing[1, 0]} cross. "
            "A hole must lie inside its outer ring, and parts must not overlap."
        )
    return functools.reduce(shapely.symmetric_difference, discs)


def _ring(vertices: Any) -> np.ndarray:
    ring = as_data(vertices, "geometry")
    if ring.ndim != 2 or ring.shape[1] not in (2, 3) or len(ring) < 3:
        raise ValueError(
            f"geometry is an invalid polygon: a ring must have shape (n, 2) with n at least 3, "
            f"got {ring.shape}. For a box use Window.box(low, high)."
        )
    return ring[:, :2]  # GeoJSON may give an elevation.


def _valid(polygon: Any) -> Any:
    if not polygon.is_valid:
        raise ValueError(
            f"geometry is an invalid polygon: {shapely.is_valid_reason(polygon)}. Put the "
            "vertices in order around each ring, or mend it with shapely.make_valid."
        )
    return polygon


def of_mask(mask: np.ndarray) -> Any:
    """The true cells of a 2-d mask, with cell (i, j) between (i, j) and (i + 1, j + 1)."""
    changes = np.diff(np.pad(mask, ((0, 0), (1, 1))).astype(np.int8))
    (rows, starts), ends = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
    return shapely.simplify(shapely.union_all(shapely.box(rows, starts, rows + 1, ends)), 0)


def mapped(geometry: Any, scale: Any, shift: Any) -> Any:
    """``geometry`` · scale + shift."""
    return shapely.transform(geometry, lambda x: x * scale + shift)
