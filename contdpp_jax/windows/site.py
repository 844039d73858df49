"""A region on a map, and the way between the map's coordinates and its own."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.checks import as_data, as_float, concrete, epsilon, is_traced, warn
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.runtime_checks import with_runtime_check
from contdpp_jax.numerics.units import Units, is_far
from contdpp_jax.reading.names import are_degrees
from contdpp_jax.reading.points import as_patterns, read_patterns
from contdpp_jax.reading.tables import BLANK, Header, epsilon_of
from contdpp_jax.windows.region import Region, on_device, rounding

_MOST_NAMED = 5  # Points in a message.


class LocalPatterns(NamedTuple):
    """Sets of points on a site, with zero padding. They are NumPy unless they are traced."""

    x: Any  # In the map's coordinates, as they were given.
    u: Any  # In the region's.
    mask: Any
    outside: Any

    @property
    def sets(self) -> PointSet:
        """In the region's coordinates."""
        return PointSet(self.u, self.mask)


@dataclasses.dataclass(frozen=True)
class Site:
    """``units`` lead from the coordinates u of ``region`` to the map's x."""

    region: Region
    units: Units
    header: Header = BLANK  # The coordinate system and the unit of time that points must have.

    @property
    def dim(self) -> int:
        return self.region.dim

    @property
    def unit(self) -> float:
        """The longest side of the window's bounding box, on the map."""
        return self.units.unit

    @property
    def is_far(self) -> bool:
        """Whether the default precision would blur points given in the map's coordinates."""
        return is_far(*self.units)

    def slack(self, eps: float) -> float:
        """How far, in local units, a type with this machine epsilon can move a point of the map."""
        return eps * np.abs(self.units.origin).max() / self.unit + rounding(eps)

    def inside(self, x: np.ndarray, eps: float) -> np.ndarray:
        """``(n, d)`` points of the map. Any within rounding of the edge are moved just inside."""
        u, core = self.units.standard(x), self.region.shrunk(self.slack(eps))
        is_shallow, x = ~core.contains(u), x.copy()
        x[is_shallow] = self.units.restored(core.nearest(u[is_shallow]))
        return x

    def read(self, points: Any, name: str) -> LocalPatterns:
        """One pattern, a batch or a list, with a flag on each point that is outside."""
        points, header = read_patterns(points, self.dim, name, self.header)
        x, mask = as_patterns(points, self.dim, name, as_data)
        warn_of_degrees(header, x, name)
        u = self.units.standard(x)
        u = (jnp if is_traced((u, mask)) else np).where(mask[..., None], u, 0)
        slack, known = self.slack(epsilon_of(points)), concrete(u)
        if known is None:
            depths = over_batch(on_device(self.region.outline()).depth, 2, as_float(u, name))
            return LocalPatterns(x, u, mask, mask & (depths < -max(slack, rounding(epsilon()))))
        inside = self.region.contains(known.reshape(-1, self.dim).astype(float), slack)
        return LocalPatterns(x, u, mask, mask & ~inside.reshape(mask.shape))

    def observed(self, points: Any, name: str, distinct: bool = False) -> LocalPatterns:
        """``read``, refusing points outside, and repeats if ``distinct``. Traced, they are NaN."""
        found = self.read(points, name)
        x, u, mask, outside = found
        complain = functools.partial(_refuse, name, distinct)
        if (known := concrete(found)) is not None:
            complain(*known)
            return found
        spoiled = u * jnp.where(outside, jnp.nan, 1)[..., None].astype(u.dtype)

        def is_wrong() -> Any:
            repeats = (
                jnp.vectorize(has_repeat, signature="(n,d),(n)->()")(u, mask) if distinct else False
            )
            return outside.any() | jnp.any(repeats)

        return found._replace(
            u=with_runtime_check(spoiled, is_wrong, complain, x, u, mask, outside)
        )


def warn_of_degrees(header: Header, x: Any, name: str) -> None:
    """A table declares no coordinate system, but its names and its range may give one away."""
    is_suspect = header.system is None and are_degrees(header.names or ()) and not is_traced(x)
    if is_suspect and (np.abs(x[..., :2]) <= (360, 90)).all():
        warn(
            f"{name} seems to be in degrees of longitude and latitude, and distances need a plane. "
            "Project it first, or name the columns x and y if they are planar already."
        )


def _refuse(name: str, distinct: bool, x: Any, u: Any, mask: Any, outside: Any) -> None:
    if outside.any():
        raise ValueError(
            f"{name} has {outside.sum()} of {mask.sum()} points outside the window: "
            f"{_named(x, outside)}. Drop them with window.contains, or check "
            "that the points and the window have the same coordinates and axes."
        )
    repeats = _repeats(u, mask) if distinct else np.False_
    if repeats.any():
        raise ValueError(
            f"{name} has {repeats.sum()} duplicate points, which a DPP never makes: "
            f"{_named(x, repeats)}. Drop them, or jitter them by the rounding of "
            "the data."
        )


def _named(x: np.ndarray, flags: Any) -> str:
    places = np.argwhere(flags)
    names = [
        f"{''.join(f'pattern {i}, ' for i in place[:-1])}row {place[-1]} at "
        f"{place_name(x[tuple(place)])}"
        for place in places[:_MOST_NAMED]
    ]
    return "; ".join(names + ["..."] * (len(places) > _MOST_NAMED))


def place_name(x: np.ndarray) -> str:
    """One point, for a message."""
    return f"({', '.join(f'{value:.10g}' for value in x)})"


def _repeats(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Which masked points equal an earlier one of their set."""
    rows = np.column_stack([np.argwhere(mask)[:, :-1], points[mask] + 0])
    order, flags = np.lexsort(rows.T), np.zeros_like(mask)
    again = np.zeros(len(rows), bool)
    again[order[1:]] = (rows[order[1:]] == rows[order[:-1]]).all(1)
    flags[mask] = again
    return flags
