"""Reading a user's polygons into one valid Shapely geometry."""

import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from contdpp_jax.plumbing.checks import as_data
from contdpp_jax.plumbing.metadata import refuse_units
from contdpp_jax.reading.systems import System, is_geojson, refuse_degrees, system_of
from contdpp_jax.reading.tables import read
from contdpp_jax.windows.site import refuse_named_degrees

try:
    import shapely
except ImportError as error:
    raise ImportError(
        "A window that is not a box needs Shapely: pip install shapely, or install this "
        "package's [spatial] extra."
    ) from error

# The first sentence of each error about a geometry of the wrong kind.
_FORMS = (
    "geometry must be a polygon: a list of rings of (x, y) vertices, a Shapely or GeoPandas "
    "object, or GeoJSON."
)


def as_geometry(geometry: Any) -> tuple[Any, System | None]:
    """Read a user's geometry, which is either geographic data or plain rings of vertices.

    Returns:
        A Shapely geometry, and the coordinate system that the input declares, if any. The geometry
        is the union of the polygons, or what the plain rings enclose an odd number of times.
    """
    refuse_units(geometry, "geometry")
    if isinstance(geometry, str | bytes):
        try:
            geometry = json.loads(geometry)
        except ValueError:
            raise ValueError(f"{_FORMS} Got text that is not JSON; read a file first.") from None
    if not _is_geo(geometry):
        whole = _odd(geometry)
        system = None
    else:
        system = system_of(geometry, "geometry")
        parts = list(_parts(geometry))
        polygons = [part for part in parts if not isinstance(part, str)]
        if parts and not polygons:
            raise ValueError(f"{_FORMS} It holds a {parts[0]}, which has no area.")
        whole = shapely.union_all(polygons)
    if not whole.area > 0:
        raise ValueError("geometry is empty: it has no area.")
    if system is None and _is_geo(geometry) and is_geojson(geometry):
        refuse_degrees(np.reshape(whole.bounds, (2, 2)), "geometry")
    return whole, system


def _is_geo(value: Any) -> bool:
    """Whether ``value`` is GeoJSON, a geographic object or a list of those, and not plain rings."""
    if isinstance(value, list | tuple | np.ndarray) and len(value):
        return _is_geo(value[0])
    if isinstance(value, Mapping):
        return bool(value.keys() & {"type", "geometry", "features", "geometries"})
    return hasattr(value, "crs") or hasattr(value, "__geo_interface__")


def _parts(value: Any) -> Iterator[Any]:
    """Yield each polygon in GeoJSON or the like, and the name of the type of any other part.

    Repairing or clipping a polygon may leave stray lines and points, which the caller can ignore.
    """
    if hasattr(value, "crs"):  # A layer's other columns need not be serialisable.
        value = list(getattr(value, "geometry", value))
    value = getattr(value, "__geo_interface__", value)
    match value:
        case None:  # A feature with no geometry.
            pass
        case {"type": "Polygon", "coordinates": rings}:
            if len(rings):
                shell, *holes = map(_ring, rings)
                yield _valid(shapely.Polygon(shell, holes))
        case {"type": "MultiPolygon", "coordinates": parts}:
            yield from _parts([{"type": "Polygon", "coordinates": part} for part in parts])
        case {"type": "LineString" | "LinearRing", "coordinates": [first, _, _, *_, last]} if (
            first == last
        ):
            raise ValueError(f"{_FORMS} It holds a closed line. Fill it with shapely.Polygon.")
        case {"type": str(other), "coordinates": _}:
            yield other
        case {"geometry": inner} | {"features": inner} | {"geometries": inner}:
            yield from _parts(inner)
        case list() | tuple() | np.ndarray():
            for item in value:
                yield from _parts(item)
        case _:
            kind = value.get("type") if isinstance(value, Mapping) else type(value).__name__
            raise ValueError(f"{_FORMS} It holds a {kind}, which has no area.")


def _odd(rings: Any) -> Any:
    """The area that one ring, or a list of rings, encloses an odd number of times."""
    if not hasattr(rings, "__len__") or not len(rings):
        raise ValueError(f"{_FORMS} Got {rings!r}.")
    rings, header = read(rings, "geometry", dim=2)
    is_one = not isinstance(rings, list | tuple | np.ndarray) or _is_vertex(rings[0])
    if header.names:
        first = as_data(rings if is_one else rings[0], "geometry")
        refuse_named_degrees(header, first, "geometry")
    discs = [_valid(shapely.Polygon(_ring(ring))) for ring in ([rings] if is_one else rings)]
    crossing = shapely.STRtree(discs).query(discs, "overlaps")
    if crossing.size:
        raise ValueError(
            f"geometry is an invalid polygon: rings {crossing[0, 0]} and {crossing[1, 0]} cross. "
            "A hole must lie inside its outer ring, and parts must not overlap."
        )
    return functools.reduce(shapely.symmetric_difference, discs)


def _is_vertex(item: Any) -> bool:
    """Whether ``item`` is a coordinate or a single vertex, and not a whole ring."""
    return np.isscalar(item) or all(np.isscalar(entry) for entry in np.asarray(item, object))


def _ring(vertices: Any) -> np.ndarray:
    """Check the vertices of one ring, and return them as ``(n, 2)``."""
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
    # Each run of true cells in a row becomes one rectangle.
    rows, starts = np.nonzero(changes > 0)
    ends = np.nonzero(changes < 0)[1]
    return shapely.simplify(shapely.union_all(shapely.box(rows, starts, rows + 1, ends)), 0)


def mapped(geometry: Any, scale: Any, shift: Any) -> Any:
    """The geometry with each vertex x moved to x · scale + shift."""
    return shapely.transform(geometry, lambda x: x * scale + shift)
