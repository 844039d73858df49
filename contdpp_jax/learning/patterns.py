"""Observed point patterns: read, moved near the origin, checked, and padded to a few shapes."""

import collections
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.kernel import Kernel, as_kernel, settle
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.support import box_of, is_movable, translated
from contdpp_jax.numerics.alarms import is_listening, watched
from contdpp_jax.numerics.checks import as_data, as_float, concrete, is_traced, round_up
from contdpp_jax.numerics.linalg import has_repeat
from contdpp_jax.numerics.module import replace
from contdpp_jax.numerics.pointset import PointSet, as_point_set
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.numerics.units import onto_box
from contdpp_jax.routes.base import MAX_POINTS

_LEAST_POINTS = 16  # Patterns are padded to at least this many, so small ones share a compilation.
_OFF_CENTRE = 16  # Data this many spreads from the origin is moved there.


class Patterns(NamedTuple):
    points: Array  # (m, n, d)
    mask: Array
    weights: Array  # 1 for a pattern, 0 for padding


def read_patterns(patterns: Any, dim: int) -> Patterns:
    """From one array, a stack of them, a ``PointSet``, or a ragged list of either.

    Concrete patterns stay float64 NumPy. Traced ones of one size are handled as one array, so
    that their number does not lengthen the compilation.
    """
    stacks = _stacks(patterns, dim)
    count, size = sum(len(s.mask) for s in stacks), max(s.mask.shape[1] for s in stacks)
    if size > MAX_POINTS:
        raise ValueError(
            f"A pattern has {size} points, and the limit is {MAX_POINTS}. Split the window."
        )
    size, total = round_up(size, _LEAST_POINTS), round_up(count, 2) if count > 1 else 1

    def joined(*arrays: Any) -> Any:
        xp: Any = jnp if is_traced(arrays) else np
        rest = [(0, 0)] * (arrays[0].ndim - 2)
        whole = xp.concatenate([xp.pad(a, [(0, 0), (0, size - a.shape[1]), *rest]) for a in arrays])
        return xp.pad(whole, [(0, total - count), (0, 0), *rest])

    points, mask = jax.tree.map(joined, *stacks)
    return Patterns(points, mask, as_float(np.arange(total) < count, "weights"))


def origin_for(kernel: Kernel, data: Patterns) -> np.ndarray:
    """Where to put the origin: in the data, if that is far out and the kernel can follow."""
    rows = np.zeros((0, kernel.dim)) if is_traced(data) else data.points[data.mask]
    if not len(rows) or not is_movable(kernel):
        return np.zeros(kernel.dim)
    centre = rows.mean(0).astype(np.float32).astype(float)  # A traced place loses nothing to it.
    return np.where(np.abs(centre) > _OFF_CENTRE * np.ptp(rows, axis=0), centre, 0)


def placed(kernel: Kernel, data: Patterns, origin: np.ndarray) -> tuple[Kernel, Patterns]:
    """Both about ``origin`` and in the default precision. Impossible patterns are refused."""
    points: Any = data.points
    if not is_traced(data):
        points = _onto_edges(points, kernel.quality)
        points = np.where(data.mask[..., None], points - origin, 0)
    if origin.any():
        kernel = replace(kernel, quality=translated(kernel.quality, -origin))
    kernel = as_kernel(kernel)
    data = Patterns(as_float(points, "patterns"), data.mask, as_float(data.weights, "weights"))
    return kernel, _checked(data, kernel, origin)


def _onto_edges(points: np.ndarray, quality: Quality) -> np.ndarray:
    """Undo what rounding a box's corners to float32 did to points that lay on its edge."""
    box = concrete(eagerly(box_of, quality))
    return points if box is None else onto_box(points, *box)


def _stacks(patterns: Any, dim: int) -> list[PointSet]:
    """Stacks ``(m, n, d)`` of patterns, in order where they are concrete."""
    is_ragged = isinstance(patterns, np.ndarray) and patterns.dtype == object and patterns.ndim == 1
    if is_ragged or isinstance(patterns, Iterator | collections.abc.ValuesView):
        patterns = list(patterns)
    if isinstance(patterns, Mapping):
        raise ValueError("patterns is a dictionary. Pass its values, as a list.")
    if isinstance(patterns, PointSet) or not isinstance(patterns, list | tuple):
        points, mask = as_point_set(patterns, dim, "patterns", as_data)
        count, size = math.prod(mask.shape[:-1]), mask.shape[-1]
        if not count:
            raise ValueError(f"patterns holds no pattern: its shape is {points.shape}.")
        return [PointSet(points.reshape(count, size, dim), mask.reshape(count, size))]
    if not patterns:
        raise ValueError(
            f"patterns is an empty list. Give at least one (n, {dim}) array; a pattern with "
            f"no points is an array of shape (0, {dim})."
        )
    if _is_one_pattern(patterns, dim):
        patterns = [patterns]
    stacks, by_shape = [], collections.defaultdict(list)
    for i, pattern in enumerate(patterns):
        if isinstance(pattern, jax.core.Tracer):
            by_shape[pattern.shape].append(pattern)
        else:
            one = as_point_set(pattern, dim, f"patterns[{i}]", as_data)
            stacks.append(PointSet(one.points[None], one.mask[None]))
    for shape, same in by_shape.items():
        stacked = jnp.stack(same)
        stacked = stacked.reshape(len(same), -1, dim) if len(shape) == 1 else stacked
        stacks.append(as_point_set(stacked, dim, "patterns", as_data))
    if any(stack.points.ndim != 3 for stack in stacks):
        raise ValueError(f"Each pattern in a list must have shape (n, {dim}).")
    return stacks


def _is_one_pattern(items: list | tuple, dim: int) -> bool:
    """Whether a list holds the points of one pattern, and not patterns."""
    first = items[0]
    if isinstance(first, PointSet):
        return False
    is_point = np.ndim(first) == 0 or (
        np.shape(first) == (dim,) and (dim > 1 or isinstance(first, list | tuple))
    )
    return is_point and not (dim == 1 and len({np.shape(p) for p in items}) > 1)


def _checked(patterns: Patterns, kernel: Kernel, origin: np.ndarray) -> Patterns:
    """Under a trace an impossible pattern scores -inf, unless the call is ``checked``."""
    kernel, complain = settle(kernel), functools.partial(_refuse_impossible, origin)
    if (known := concrete((patterns, kernel))) is not None:
        (points, mask, _), kernel = known
        complain(points, mask, np.asarray(eagerly(_outside, kernel, points)))
    elif is_listening():
        points, mask, weights = patterns
        outside = _outside(kernel, points)
        is_wrong = (outside & mask).any() | jax.vmap(has_repeat)(points, mask).any()
        weights = watched(weights, lambda: is_wrong, complain, points, mask, outside)
        return patterns._replace(weights=weights)
    return patterns


def _refuse_impossible(origin: np.ndarray, points: Any, masks: Any, outside: np.ndarray) -> None:
    outside = outside & masks
    for i, (x, mask) in enumerate(zip(points, masks, strict=True)):
        if outside[i].any():
            raise ValueError(
                f"Pattern {i} has {outside[i].sum()} points outside the window, the first being "
                f"{(x[outside[i]][0] + origin).tolist()}. Widen the support, or drop them."
            )
        rows, counts = np.unique(x[mask], axis=0, return_counts=True)
        if (counts > 1).any():
            twice = rows[counts > 1][0] + origin
            raise ValueError(
                f"Pattern {i} has duplicate points, such as {twice.tolist()}, which a DPP never "
                "makes. Drop them, or jitter them by the rounding of the data."
            )


@compiled()
def _outside(kernel: Kernel, points: Array) -> Array:
    return kernel.quality.log_value(points) == -jnp.inf
