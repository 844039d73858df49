"""Bringing data near the origin on the host, before float32 can round its differences away."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_float, float_type, is_traced
from contdpp_jax.numerics.meshes import outside_the_trace

_FAR = 1024  # At this many spreads from 0, float32 rounds to a ten-thousandth of the spread.
_OFF_CENTRE = 64  # Data whose median is this many median deviations from 0 is moved there.
_LOOKED_AT = 256  # About this many rows decide the units.


class Units(NamedTuple):
    """x = origin + unit · u. All data is centred by one of these.

    Concrete values go either way in float64 NumPy. Traced ones keep the default precision.
    """

    origin: Any = 0.0
    unit: Any = 1.0

    @staticmethod
    def of(rows: Any) -> "Units":
        """Those in which ``(..., d)`` rows are of order 1. Traced rows stay as they are.

        Only an axis on which the rows lie far out is moved. Its origin is one of the values and the
        unit is a power of two, so that a lattice stays exact.
        """
        if is_traced(rows) or not rows.size:
            return Units()
        with outside_the_trace():
            flat = rows.reshape(-1, rows.shape[-1])
            some = np.nan_to_num(np.asarray(flat[:: max(len(flat) // _LOOKED_AT, 1)])).astype(float)
        middle = np.quantile(some, 0.5, axis=0, method="lower")
        distances = np.abs(some - middle)
        spreads = np.where(np.median(distances, 0) > 0, np.median(distances, 0), distances.max(0))
        origin = np.where(np.abs(middle) > _OFF_CENTRE * spreads, middle, 0)
        spread = np.median(distances.max(1)) or np.ptp(np.asarray(flat), axis=0).max()
        return Units(origin, 2.0 ** math.frexp(spread)[1])

    def standard(self, x: Any) -> Any:
        """u, for ``(..., d)`` points x."""
        if not is_traced((x, self)):
            return (np.asarray(x, float) - self.origin) / self.unit
        x = as_float(x, "x")
        rounded, rest, unit = self._like(x)
        return (x - rounded - rest) / unit

    def restored(self, u: Any) -> Any:
        """x, for ``(..., d)`` points u."""
        if not is_traced((u, self)):
            return np.asarray(u, float) * self.unit + self.origin
        rounded, rest, unit = self._like(u)
        return u * unit + rest + rounded

    def _like(self, x: Array) -> list[Array]:
        """The origin as a rounded part and the rest, so that it loses no digits; and the unit."""
        origin = self.origin if is_traced(self.origin) else np.asarray(self.origin, float)
        rounded = origin.astype(x.dtype)
        parts = rounded, origin - rounded.astype(origin.dtype), self.unit
        return [jnp.broadcast_to(jnp.asarray(part, x.dtype), x.shape) for part in parts]


def is_far(values: Any, spread: Any) -> bool:
    """Whether the default precision would blur concrete ``values`` on the scale of ``spread``."""
    return float_type() == np.float32 and bool(np.any(np.abs(values) > _FAR * np.abs(spread)))


def in_data_precision(values: np.ndarray, spread: Any = np.inf) -> Any:
    """A JAX array if the default precision can hold ``values``, and else float64 NumPy."""
    info, sizes = np.finfo(float_type()), np.abs(values)
    out_of_range = (
        sizes.max(initial=0) > info.max or 0 < sizes.max(initial=0) < info.tiny / info.eps
    )
    return values if out_of_range or is_far(values, spread) else as_float(values, "values")


def onto_box(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Float64 ``points``, with those that are outside only by the corners' rounding on the edge."""
    slack = np.spacing(np.maximum(np.abs(low), np.abs(high)))
    clipped = np.clip(points, low.astype(float), high.astype(float))
    return np.where(np.abs(points - clipped) <= slack, clipped, points)
