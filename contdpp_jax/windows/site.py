"""A region placed on a map, and the reading of a user's points into its coordinates.

The *map* is the user's own coordinate system, whose points are called x. The region has local
coordinates, whose points are called u. A *site* is a region together with the shift and the scale
that lead from u to x. A *pattern* is one set of points.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.arrays import has_repeat
from contdpp_jax.plumbing.checks import (
    array_module,
    as_data,
    as_float,
    concrete,
    epsilon,
    is_traced,
)
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import with_runtime_check
from contdpp_jax.plumbing.units import Units, is_far
from contdpp_jax.reading.names import are_degrees
from contdpp_jax.reading.points import as_patterns, read_patterns
from contdpp_jax.reading.systems import may_be_degrees
from contdpp_jax.reading.tables import BLANK, Header, epsilon_of
from contdpp_jax.windows.region import Region, on_device, rounding


class LocalPatterns(NamedTuple):
    """Sets of points on a site, with zero padding. They are NumPy unless they are traced.

    Attributes:
        x: ``(..., n, d)`` points in the map's coordinates, as they were given.
        u: The same points in the region's local coordinates.
        mask: ``(..., n)`` flags, false for padding.
        outside: ``(..., n)`` flags, true for the points that lie outside the window.
    """

    x: Any
    u: Any
    mask: Any
    outside: Any

    @property
    def sets(self) -> PointSet:
        """The patterns in local coordinates, as a ``PointSet``."""
        return PointSet(self.u, self.mask)


@dataclasses.dataclass(frozen=True)
class Site:
    """A ``region``, and the ``units`` that lead from its coordinates u to the map's x."""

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
        """Whether the window is too far from the map's origin for the default precision."""
        return is_far(*self.units)

    def slack(self, eps: float) -> float:
        """How far, in local units, a type with this machine epsilon can move a point of the map."""
        return eps * np.abs(self.units.origin).max() / self.unit + rounding(eps)

    def inside(self, x: np.ndarray, eps: float) -> np.ndarray:
        """Move any of ``(n, d)`` map points that are within rounding of the edge just inside.

        ``eps`` is the machine epsilon of the type that the points will be rounded to.
        """
        u = self.units.standard(x)
        core = self.region.shrunk(self.slack(eps))
        is_shallow = ~core.contains(u)
        x = x.copy()
        x[is_shallow] = self.units.restored(core.nearest(u[is_shallow]))
        return x

    def read(self, points: Any, name: str) -> LocalPatterns:
        """Read one pattern, a batch or a list of them, and flag each point that is outside.

        ``name`` is what error messages call the argument.
        """
        corners = self.units.restored(self.region.bounds())
        like = dataclasses.replace(self.header, is_planar=not may_be_degrees(corners))
        points, header = read_patterns(points, self.dim, name, like)
        x, mask = as_patterns(points, self.dim, name, as_data)
        refuse_named_degrees(header, x, name)
        u = self.units.standard(x)
        xp = array_module(u, mask)
        u = xp.where(mask[..., None], u, 0)
        slack = self.slack(epsilon_of(points))
        known = concrete(u)
        if known is None:
            depths = over_batch(on_device(self.region.outline()).depth, 2, as_float(u, name))
            return LocalPatterns(x, u, mask, mask & (depths < -max(slack, rounding(epsilon()))))
        inside = self.region.contains(known.reshape(-1, self.dim).astype(float), slack)
        return LocalPatterns(x, u, mask, mask & ~inside.reshape(mask.shape))

    def observed(self, points: Any, name: str, distinct: bool = False) -> LocalPatterns:
        """Read patterns as ``read`` does, but refuse points outside, and repeats if ``distinct``.

        Under a trace, the local coordinates of a point outside become NaN, and either fault raises
        an error only inside ``checked``.
        """
        found = self.read(points, name)
        x, u, mask, outside = found
        complain = functools.partial(_refuse, name, distinct)
        if (known := concrete(found)) is not None:
            complain(*known)
            return found
        nan_outside = u * jnp.where(outside, jnp.nan, 1)[..., None].astype(u.dtype)

        def is_wrong() -> Any:
            any_repeat = jnp.vectorize(has_repeat, signature="(n,d),(n)->()")
            repeats = any_repeat(u, mask) if distinct else False
            return outside.any() | jnp.any(repeats)

        checked_u = with_runtime_check(nan_outside, is_wrong, complain, x, u, mask, outside)
        return found._replace(u=checked_u)


def refuse_named_degrees(header: Header, x: Any, name: str) -> None:
    """Raise if a table seems to hold longitudes and latitudes.

    A table declares no coordinate system, but its names and its range may give one away.
    """
    is_suspect = header.system is None and are_degrees(header.names or ()) and not is_traced(x)
    if is_suspect and (np.abs(x[..., :2]) <= (360, 90)).all():
        raise ValueError(
            f"{name} seems to be in degrees of longitude and latitude, and distances need a plane. "
            "Project it first, or name the columns x and y if they are planar already."
        )


def _refuse(name: str, distinct: bool, x: Any, u: Any, mask: Any, outside: Any) -> None:
    """Raise an error for concrete points that are outside, or repeated if ``distinct``."""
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
    """List the first few flagged points for a message, each with its pattern and row."""
    most_named = 5
    indices = np.argwhere(flags)
    names = [
        f"{''.join(f'pattern {i}, ' for i in index[:-1])}row {index[-1]} at "
        f"{place_name(x[tuple(index)])}"
        for index in indices[:most_named]
    ]
    return "; ".join(names + ["..."] * (len(indices) > most_named))


def place_name(x: np.ndarray) -> str:
    """Format one point's coordinates for a message."""
    return f"({', '.join(f'{value:.10g}' for value in x)})"


def _repeats(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Flag each point that equals an earlier one of its set. Padding is ignored."""
    rows = np.column_stack([np.argwhere(mask)[:, :-1], points[mask] + 0])
    order = np.lexsort(rows.T)
    flags = np.zeros_like(mask)
    again = np.zeros(len(rows), bool)
    again[order[1:]] = (rows[order[1:]] == rows[order[:-1]]).all(1)
    flags[mask] = again
    return flags
