"""Bringing data near the origin on the host, before float32 can round its differences away."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import as_float, float_type, is_traced
from contdpp_jax.plumbing.meshes import outside_the_trace


class Units(NamedTuple):
    """The map x = origin + unit · u, between a user's coordinates x and standard ones u.

    All data is centred by one of these. Concrete values are converted in float64 NumPy, in either
    direction. Traced ones keep the default precision.
    """

    origin: Any = 0.0
    unit: Any = 1.0

    @staticmethod
    def of(rows: Any) -> "Units":
        """Choose units in which ``(..., d)`` rows are of order 1. Traced rows get the identity.

        Only an axis on which the rows lie far from 0 is shifted. Its origin is one of the values
        and the unit is a power of two, so that a lattice stays exact.
        """
        if is_traced(rows) or not rows.size:
            return Units()
        sample_size = 256  # About this many rows decide the units.
        off_centre = 64  # An axis is shifted if its median is this many median deviations from 0.
        with outside_the_trace():
            flat = rows.reshape(-1, rows.shape[-1])
            stride = max(len(flat) // sample_size, 1)
            some = np.nan_to_num(np.asarray(flat[::stride])).astype(float)
        middle = np.quantile(some, 0.5, axis=0, method="lower")
        distances = np.abs(some - middle)
        spreads = np.where(np.median(distances, 0) > 0, np.median(distances, 0), distances.max(0))
        origin = np.where(np.abs(middle) > off_centre * spreads, middle, 0)
        spread = np.median(distances.max(1)) or np.ptp(np.asarray(flat), axis=0).max()
        return Units(origin, 2.0 ** math.frexp(spread)[1])

    def standard(self, x: Any) -> Any:
        """Convert ``(..., d)`` points x from the user's coordinates to standard ones."""
        if not is_traced((x, self)):
            return (np.asarray(x, float) - self.origin) / self.unit
        x = as_float(x, "x")
        rounded, rest, unit = self._like(x)
        return (x - rounded - rest) / unit

    def restored(self, u: Any) -> Any:
        """Convert ``(..., d)`` points u from standard coordinates back to the user's."""
        if not is_traced((u, self)):
            return np.asarray(u, float) * self.unit + self.origin
        rounded, rest, unit = self._like(u)
        return u * unit + rest + rounded

    def _like(self, x: Array) -> list[Array]:
        """Return the rounded origin, the rest of the origin, and the unit, as arrays like ``x``.

        The origin is split in two so that it loses no digits in the precision of ``x``.
        """
        origin = self.origin if is_traced(self.origin) else np.asarray(self.origin, float)
        rounded = origin.astype(x.dtype)
        parts = rounded, origin - rounded.astype(origin.dtype), self.unit
        return [jnp.broadcast_to(jnp.asarray(part, x.dtype), x.shape) for part in parts]


def is_far(values: Any, spread: Any) -> bool:
    """Whether concrete ``values`` are so far from 0 that rounding matters beside ``spread``.

    That is never so when the default precision is float64.
    """
    far = 1024  # At this many spreads from 0, float32 rounds to a ten-thousandth of the spread.
    return float_type() == np.float32 and bool(np.any(np.abs(values) > far * np.abs(spread)))


def in_data_precision(values: np.ndarray, spread: Any = np.inf) -> Any:
    """Return ``values`` as a JAX array if the default precision can hold them.

    If they are out of its range, or ``is_far`` for this ``spread``, they stay float64 NumPy.
    """
    info = np.finfo(float_type())
    largest = np.abs(values).max(initial=0)
    out_of_range = largest > info.max or 0 < largest < info.tiny / info.eps
    return values if out_of_range or is_far(values, spread) else as_float(values, "values")


def onto_box(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Move float64 ``points`` onto a box's edge, if they are outside only by rounding.

    The rounding is that of the corners ``low`` and ``high``, in their own precision.
    """
    slack = np.spacing(np.maximum(np.abs(low), np.abs(high)))
    clipped = np.clip(points, low.astype(float), high.astype(float))
    return np.where(np.abs(points - clipped) <= slack, clipped, points)
