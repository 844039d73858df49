"""Bringing data near the origin on the host, before float32 can round its differences away."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.numerics.checks import as_float, float_type, is_traced

_FAR = 1024  # At this many spreads from 0, float32 rounds to a ten-thousandth of the spread.


class Units(NamedTuple):
    """x = origin + unit · u. ``unit`` is a power of two, so that scaling rounds nothing."""

    origin: Any = 0.0
    unit: float = 1.0

    @staticmethod
    def of(rows: Any) -> "Units":
        """Those in which ``(..., d)`` float64 rows are of order 1. Traced rows stay as they are."""
        if is_traced(rows) or not rows.size:
            return Units()
        flat = rows.reshape(-1, rows.shape[-1])
        origin = flat[len(flat) // 2]  # A row, and not a mean, so that a lattice stays exact.
        spread = np.median(np.abs(flat - origin).max(1)) or np.ptp(flat, axis=0).max()
        return Units(origin, 2.0 ** math.frexp(spread)[1])

    def standard(self, x: Any, name: str) -> Array:
        """u, in the default precision."""
        if is_traced(x):
            return (x - jnp.broadcast_to(as_float(self.origin, name), x.shape)) / self.unit
        return as_float((x - self.origin) / self.unit, name)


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
