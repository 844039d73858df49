"""A region on a map, and the way between the map's coordinates and its own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.mapping import over_batch
from contdpp_jax.numerics.alarms import watched
from contdpp_jax.numerics.checks import as_data, as_float, concrete, epsilon, is_traced
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.pointset import PointSet, as_point_set
from contdpp_jax.numerics.units import is_far
from contdpp_jax.windows.reading import coordinates, is_one_pattern
from contdpp_jax.windows.region import GRAIN, Region, on_device

_ROUNDINGS = 4  # A point this many roundings outside the edge counts as on it.
_MOST_NAMED = 5  # Points in a message.


@dataclasses.dataclass(frozen=True)
class Site:
    """The map's x is ``origin`` + ``unit`` · u, for u in ``region``."""

    region: Region
    origin: tuple[float, ...]
    unit: float

    @property
    def dim(self) -> int:
        return self.region.dim

    @property
    def is_far(self) -> bool:
        """Whether the default precision would blur points given in the map's coordinates."""
        return is_far(self.origin, self.unit)

    def local(self, x: Any) -> Any:
        """u, in float64 NumPy unless ``x`` is traced."""
        if not is_traced(x):
            return (np.asarray(x, float) - self.origin) / self.unit
        rounded, rest = self._origin_like(x)
        return (x - rounded - rest) / self.unit

    def mapped(self, u: Any) -> Any:
        """x, in float64 NumPy unless ``u`` is traced."""
        if not is_traced(u):
            return np.asarray(u, float) * self.unit + self.origin
        rounded, rest = self._origin_like(u)
        return u * self.unit + rest + rounded

    def slack(self, x: Any) -> float:
        """How far outside, in local units, rounding could have put points like ``x``."""
        dtype: Any = np.dtype(x.dtype if isinstance(x, np.ndarray | jax.Array) else float)
        eps = np.finfo(dtype if dtype.kind == "f" else float).eps
        blur = float(eps) * np.abs(self.origin).max() / self.unit
        return blur + _ROUNDINGS * max(GRAIN, float(eps))

    def read(self, points: Any, name: str) -> tuple[PointSet, Any]:
        """Local sets with zero padding, in NumPy unless traced; and which points are outside."""
        if not is_one_pattern(points, self.dim):
            return _stacked([self.read(one, f"{name}[{i}]") for i, one in enumerate(points)], name)
        points = coordinates(points, self.dim, name)
        x, mask = as_point_set(points, self.dim, name, as_data)
        u = self.local(x)
        u = (jnp if is_traced((u, mask)) else np).where(mask[..., None], u, 0)
        slack, known = (
            self.slack(points[0] if isinstance(points, PointSet) else points),
            concrete(u),
        )
        if known is None:
            depths = over_batch(on_device(self.region.outline()).depth, 2, as_float(u, name))
            return PointSet(u, mask), mask & (depths < -max(slack, _ROUNDINGS * epsilon()))
        inside = self.region.contains(known.reshape(-1, self.dim).astype(float), slack)
        return PointSet(u, mask), mask & ~inside.reshape(mask.shape)

    def observed(self, points: Any, name: str, distinct: bool = False) -> PointSet:
        """``read``, refusing points outside, and repeats if ``distinct``. Traced, they are NaN."""
        (u, mask), outside = self.read(points, name)
        complain = functools.partial(self._refuse, name, distinct)
        if (known := concrete((u, mask, outside))) is not None:
            complain(*known)
            return PointSet(u, mask)
        spoiled = u * jnp.where(outside, jnp.nan, 1)[..., None].astype(u.dtype)

        def is_wrong() -> Any:
            repeats = (
                jnp.vectorize(has_repeat, signature="(n,d),(n)->()")(u, mask) if distinct else False
            )
            return outside.any() | jnp.any(repeats)

        return PointSet(watched(spoiled, is_wrong, complain, u, mask, outside), mask)

    def _refuse(
        self, name: str, distinct: bool, u: np.ndarray, mask: np.ndarray, outside: np.ndarray
    ) -> None:
        if outside.any():
            raise ValueError(
                f"{name} has {outside.sum()} of {mask.sum()} points outside the window: "
                f"{self._named(u, outside)}. Drop them with window.contains, or check "
                "that the points and the window have the same coordinates and axes."
            )
        repeats = _repeats(u, mask) if distinct else np.False_
        if repeats.any():
            raise ValueError(
                f"{name} has {repeats.sum()} duplicate points, which a DPP never makes: "
                f"{self._named(u, repeats)}. Drop them, or jitter them by the rounding of "
                "the data."
            )

    def _named(self, u: np.ndarray, flags: Any) -> str:
        places = np.argwhere(flags)
        names = [
            f"{''.join(f'pattern {i}, ' for i in place[:-1])}row {place[-1]} at "
            f"({', '.join(f'{x:.10g}' for x in self._tidy(u[tuple(place)]))})"
            for place in places[:_MOST_NAMED]
        ]
        return "; ".join(names + ["..."] * (len(places) > _MOST_NAMED))

    def _tidy(self, u: np.ndarray) -> np.ndarray:
        """On the map, less the rounding of the way there and back."""
        return np.round(self.mapped(u), 12 - int(np.log10(self.unit))) + 0

    def _origin_like(self, x: Array) -> tuple[Array, Array]:
        """The origin as a rounded part and the rest, so that neither loses digits."""
        rounded = np.asarray(self.origin, x.dtype)
        rest = (np.asarray(self.origin) - rounded).astype(x.dtype)
        return jnp.broadcast_to(rounded, x.shape), jnp.broadcast_to(rest, x.shape)


def _stacked(parts: list[tuple[PointSet, Any]], name: str) -> tuple[PointSet, Any]:
    """Several results of ``read``, padded to one size."""
    if any(outside.ndim != 1 for _, outside in parts):
        raise ValueError(f"Each pattern in the list {name} must have shape (n, d).")
    size, xp = max(len(outside) for _, outside in parts), jnp if is_traced(parts) else np

    def stack(*arrays: Any) -> Any:
        rest = [(0, 0)] * (arrays[0].ndim - 1)
        return xp.stack([xp.pad(a, [(0, size - len(a)), *rest]) for a in arrays])

    return jax.tree.map(stack, *parts)


def _repeats(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Which masked points equal an earlier one of their set."""
    rows = np.column_stack([np.argwhere(mask)[:, :-1], points[mask] + 0])
    again, flags = np.ones(len(rows), bool), np.zeros_like(mask)
    again[np.unique(rows, axis=0, return_index=True)[1]] = False
    flags[mask] = again
    return flags
