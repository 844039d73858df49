"""The coordinate reference systems that map layers declare."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# Without pyproj, these are the systems that are known to be in degrees.
_IN_DEGREES = re.compile(
    r"CRS:?(84|83|27)|EPSG\D.*\b4(326|258|269|267|283|490|979)$", re.IGNORECASE
)


class System(NamedTuple):
    """A coordinate reference system. ``definition`` is a pyproj CRS, or text if that is absent."""

    label: str
    is_geographic: bool
    definition: Any

    @staticmethod
    def of(declared: Any) -> "System":
        """From a layer's ``crs``, or anything else that pyproj reads, such as ``"EPSG:25830"``."""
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
        return System(
            ":".join(crs.to_authority(min_confidence=100) or [crs.name]), crs.is_geographic, crs
        )

    def is_like(self, other: "System") -> bool:
        """Whether a place has the same x and y in both."""
        if isinstance(self.definition, str) or isinstance(other.definition, str):
            return self.definition == other.definition
        if self.definition.equals(other.definition, ignore_axis_order=True):
            return True
        # A shapefile spells a system in its own way, which pyproj can still identify.
        code = self.definition.to_authority()
        return code is not None and code == other.definition.to_authority()


def system_of(layers: Any, name: str, expected: System | None = None) -> System | None:
    """The one planar system that ``layers`` declare, which must be the ``expected`` one if any."""
    for declared in _declared(layers):
        expected = agreed(System.of(declared), expected, name)
    return expected


def agreed(system: System | None, expected: System | None, name: str) -> System | None:
    """``expected``, or else ``system``. Degrees are refused, as no model is isotropic in them."""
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


def _declared(value: Any) -> Iterator[Any]:
    """Each declaration in a layer, in GeoJSON, or in a list of them."""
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
