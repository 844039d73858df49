"""Observed point patterns, checked and padded to a few standard shapes."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, settle
from contdpp_jax.numerics.checks import as_float, as_points, concrete, is_traced, round_up
from contdpp_jax.numerics.pointset import PointSet, as_point_set
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.routes.base import MAX_POINTS


class Patterns(NamedTuple):
    points: Array  # (m, n, d)
    mask: Array
    weights: Array  # 1 for a pattern, 0 for padding


def as_patterns(patterns: Any, kernel: Kernel) -> Patterns:
    """From one array, a stack of them, a ``PointSet``, or a ragged list of either."""
    dim = kernel.dim
    masks: list[Any]
    if isinstance(patterns, list | tuple) and not isinstance(patterns, PointSet):
        if not patterns:
            raise ValueError(
                f"patterns is an empty list. Give at least one (n, {dim}) array; a pattern with "
                f"no points is an array of shape (0, {dim})."
            )
        if all(isinstance(p, PointSet) for p in patterns):
            pairs = [as_point_set(p, dim, f"patterns[{i}]") for i, p in enumerate(patterns)]
            sets, masks = map(list, zip(*pairs, strict=True))
        else:
            sets = _as_arrays(patterns, dim)
            masks = [np.ones(len(s), bool) for s in sets]
        if any(s.ndim != 2 for s in sets):
            raise ValueError(f"Each pattern in a list must have shape (n, {dim}).")
    else:
        points, mask = as_point_set(patterns, dim, "patterns")
        count = math.prod(mask.shape[:-1])
        if not count:
            raise ValueError(f"patterns holds no pattern: its shape is {points.shape}.")
        stacked = points.reshape(count, mask.shape[-1], dim), mask.reshape(count, mask.shape[-1])
        sets, masks = map(list, stacked if is_traced(stacked) else concrete(stacked))
    size = max(map(len, sets))
    if size > MAX_POINTS:
        raise ValueError(
            f"A pattern has {size} points, and the limit is {MAX_POINTS}. Split the window."
        )
    size, spare = round_up(size, 16), (round_up(len(sets), 2) if len(sets) > 1 else 1) - len(sets)
    xp: Any = jnp if is_traced((sets, masks)) else np

    def stack(arrays: list[Any]) -> Any:
        arrays = [xp.asarray(a) for a in arrays]
        padded = [xp.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in arrays]
        return xp.stack(padded + [xp.zeros_like(padded[0])] * spare)

    weights = as_float([1] * len(sets) + [0] * spare, "weights")
    result = Patterns(as_float(stack(sets), "patterns"), stack(masks), weights)
    _check(result, kernel)
    return result


def _as_arrays(patterns: list | tuple, dim: int) -> list[Array]:
    """From a list of patterns, or from one pattern given as a list of its points."""
    first = patterns[0]
    is_point = np.ndim(first) == 0 or (
        np.shape(first) == (dim,) and (dim > 1 or isinstance(first, list | tuple))
    )
    if is_point and not (dim == 1 and len({np.shape(p) for p in patterns}) > 1):
        patterns = [patterns]
    return [as_points(p, dim, f"patterns[{i}]") for i, p in enumerate(patterns)]


def _check(patterns: Patterns, kernel: Kernel) -> None:
    known = concrete((patterns, settle(kernel)))
    if known is None:
        return
    (points, masks, _), kernel = known
    outside = np.asarray(eagerly(_outside, kernel, points)) & masks
    for i, (x, mask) in enumerate(zip(points, masks, strict=True)):
        if outside[i].any():
            raise ValueError(
                f"Pattern {i} has {outside[i].sum()} points outside the window, the first being "
                f"{x[outside[i]][0]}. Widen the quality's support, or drop them."
            )
        rows, counts = np.unique(x[mask], axis=0, return_counts=True)
        if (counts > 1).any():
            raise ValueError(
                f"Pattern {i} has duplicate points, such as {rows[counts > 1][0]}, which a DPP "
                "never makes. Drop them, or jitter them by the rounding of the data."
            )


@compiled()
def _outside(kernel: Kernel, points: Array) -> Array:
    return kernel.quality.log_value(points) == -jnp.inf
