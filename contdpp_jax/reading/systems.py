"""The coordinate reference systems that map layers declare.

Coordinates are never converted. These functions only check that layers which are used together are
in one system, and that it is planar.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# Without pyproj, these are the systems that are known to be in degrees.
_IN_DEGREES = re.compile(
    r"CRS:?(84|83|27)|EPSG\D.*\b4(326|258|269|267|283|490|979)$", re.IGNORECASE
)


class System(NamedTuple):
    """A coordinate reference system.

    Attributes:
        label: Its name in messages, such as ``"EPSG:25830"``.
        is_geographic: Whether its coordinates are degrees of longitude and latitude.
        definition: A pyproj CRS, or text if pyproj is absent or does not know the system.
    """

    label: str
    is_geographic: bool
    definition: Any

    @staticmethod
    def of(declared: Any) -> "System":
        """Read a layer's ``crs``, or anything else that pyproj takes, such as ``"EPSG:25830"``."""
        try:
            import pyproj
        except ImportError:
            text = re.sub(r"^urn:ogc:def:crs:(\w+):[\d.]*:", r"\1:", str(declared))
            text = f"EPSG:{text}" if text.isdigit() else text
            return System(text, bool(_IN_DEGREES.search(text)), text.upper())
        try:
            crs = pyproj.CRS.from_user_input(declared).to_2d()
        except pyproj.exceptions.CRSError:  # A local grid may have any name.
            return System(str(declared), False, str(declared))
        label = ":".join(crs.to_authority(min_confidence=100) or [crs.name])
        return System(label, crs.is_geographic, crs)

    def is_like(self, other: "System") -> bool:
        """Whether a location has the same x and y in this system and in ``other``."""
        if isinstance(self.definition, str) or isinstance(other.definition, str):
            return self.definition == other.definition
        if self.definition.equals(other.definition, ignore_axis_order=True):
            return True
        # A shapefile spells a system in its own way, which pyproj can still identify.
        code = self.definition.to_authority()
        return code is not None and code == other.definition.to_authority()


def system_of(layers: Any, name: str, expected: System | None = None) -> System | None:
    """Return the one planar system of ``layers`` and ``expected``, or None if none is declared.

    Raises:
        ValueError: If two systems differ, or if a layer is in degrees.
    """
    for declared in _declared(layers):
        expected = agreed(System.of(declared), expected, name)
    return expected


def agreed(system: System | None, expected: System | None, name: str) -> System | None:
    """Check that two systems agree, and return ``expected``, or ``system`` if none is expected.

    A system in degrees is refused, since no model is isotropic in those.
    """
    if system is None:
        return expected
    if system.is_geographic:
        raise ValueError(
            f"{name} is in degrees of longitude and latitude ({system.label}), and distances need "
            "a plane. Project it first, as with layer.to_crs(layer.estimate_utm_crs())."
        )
    if expected is not None and not system.is_like(expected):
        raise ValueError(
            f"{name} is in the coordinate system {system.label}, but must be in {expected.label} "
            f"like what it goes with. Convert it, as with layer.to_crs({expected.label!r})."
        )
    return expected or system


def is_geojson(value: Any) -> bool:
    """Whether a layer is GeoJSON itself, which by its standard is in degrees."""
    return isinstance(value[0] if isinstance(value, list | tuple) and value else value, Mapping)


def may_be_degrees(x: np.ndarray) -> bool:
    """Whether ``(n, d)`` points lie within the range of degrees, and are no plot at the origin."""
    if x.shape[1] < 2 or len(x) < 2 or not (np.abs(x[:, :2]) <= (360, 90)).all():
        return False
    low, high = x[:, :2].min(0), x[:, :2].max(0)
    return bool(np.maximum(low, -high).max() > (high - low).max() / 2)


def refuse_degrees(x: np.ndarray, name: str) -> None:
    """Raise if the ``(n, d)`` points of GeoJSON with no ``crs`` may be what its standard says."""
    if may_be_degrees(x):
        raise ValueError(
            f"{name} is in degrees of longitude and latitude, as GeoJSON with no crs is, and "
            "distances need a plane. Project it first. If the numbers are planar already, say so "
            'with a member "crs": "planar".'
        )


def _declared(value: Any) -> Iterator[Any]:
    """Yield each declaration of a system in a layer, in GeoJSON, or in a list of those."""
    match value:
        case {"crs": {"properties": {"name": text}}}:
            yield text
        case {"crs": {"type": authority, "properties": {"code": code}}}:
            yield f"{authority}:{code}"
        case {"crs": str(text)}:
            yield text
        case {"geometry": inner} | {"features": inner} | {"geometries": inner}:
            yield from _declared(inner)
        case list() | tuple() | np.ndarray():
            for item in value:
                yield from _declared(item)
        case _ if not isinstance(value, Mapping) and getattr(value, "crs", None):
            yield value.crs
