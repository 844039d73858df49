"""The one reader of points, of sets of points, and of lists of such sets.

A *pattern* is one set of points. The functions here share these arguments:

- ``dim``: the number of coordinates that a point must have.
- ``convert``: makes the checked array. ``as_finite`` gives a JAX array in the default precision.
  With ``as_data``, concrete points stay float64 NumPy.
- ``like``: the ``Header`` that named columns, dates and coordinate systems must agree with.
"""

import collections
from collections.abc import Iterator, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.plumbing.checks import (
    array_module,
    as_data,
    as_finite,
    as_float,
    as_numpy,
    is_traced,
    refuse_masked,
)
from contdpp_jax.plumbing.devices import device_of
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.transforms import eagerly
from contdpp_jax.reading.tables import BLANK, Header, read


def as_points(
    points: Any, dim: int, name: str = "points", convert: Any = as_finite, like: Header = BLANK
) -> Array:
    """Return finite points of shape ``(..., n, dim)``. In one dimension ``(n,)`` is accepted."""
    array = convert(read(points, name, like, dim)[0], name)
    if array.ndim == 1 and (dim == 1 or array.size == 0):
        return array.reshape(array.size, dim)
    if array.ndim < 2 or array.shape[-1] != dim:
        raise ValueError(
            f"{name} must have shape (..., n, {dim}) to match the kernel's dimension, "
            f"got {array.shape}. Put one point in each row."
        )
    return array


def as_point_set(
    x: Any, dim: int, name: str = "points", convert: Any = as_finite, like: Header = BLANK
) -> PointSet:
    """Return a checked ``PointSet`` whose padding is zero, from a ``PointSet`` or plain points.

    Plain points get a mask that is all true. A mask that is not traced is a NumPy array.
    """
    if not isinstance(x, PointSet):
        whole = as_points(x, dim, name, convert, like)
        return PointSet(whole, np.ones(whole.shape[:-1], bool))  # type: ignore[arg-type]
    refuse_masked(x.mask, f"{name}.mask")
    xp = array_module(x)
    points = read(x.points, name, like, dim)[0]
    points = (as_float if is_traced(points) else as_numpy)(points, name)
    mask = array_module(x.mask).asarray(x.mask).astype(bool)
    if points.ndim < 2 or mask.shape != points.shape[:-1]:
        raise ValueError(
            f"{name} must pair points (..., n, {dim}) with a mask (..., n), got {points.shape} "
            f"and {mask.shape}."
        )
    points = as_points(xp.where(mask[..., None], points, 0), dim, name, convert)
    home = device_of(x) if isinstance(points, Array) and not is_traced(points) else None
    return PointSet(eagerly(jax.device_put, points, device=home) if home else points, mask)


def read_patterns(patterns: Any, dim: int | None, name: str, like: Header) -> tuple[Any, Header]:
    """Apply ``tables.read`` to the points of anything that ``as_patterns`` takes.

    Returns:
        The patterns, and ``like`` with its gaps filled in from them.
    """
    is_ragged = isinstance(patterns, np.ndarray) and patterns.dtype == object and patterns.ndim == 1
    if is_ragged or isinstance(patterns, Iterator | ValuesView):
        patterns = list(patterns)
    if isinstance(patterns, PointSet):
        points, like = read(patterns.points, name, like, dim)
        return PointSet(points, patterns.mask), like
    if not isinstance(patterns, list | tuple) or not any(isinstance(p, PointSet) for p in patterns):
        return read(patterns, name, like, dim)
    items = []
    for i, pattern in enumerate(patterns):
        pattern, like = read_patterns(pattern, dim, f"{name}[{i}]", like)
        items.append(pattern)
    return items, like


def as_patterns(
    patterns: Any, dim: int, name: str, convert: Any = as_finite, like: Header = BLANK
) -> PointSet:
    """Return a ``PointSet`` from a list of patterns, or from what ``as_point_set`` takes.

    The patterns in a list may have any sizes, and are padded to the largest.
    """
    patterns = read_patterns(patterns, dim, name, like)[0]
    if not _is_list_of_sets(patterns, dim):
        return as_point_set(patterns, dim, name, convert)
    # Traced sets of one shape are stacked first, so that their number does not slow compilation.
    # A group's key is that shape, or else the index of its single pattern.
    groups = collections.defaultdict(list)
    for i, pattern in enumerate(patterns):
        groups[pattern.shape if isinstance(pattern, jax.core.Tracer) else i].append(i)
    stacks = []
    for group_key, indices in groups.items():
        if isinstance(group_key, int):
            one = as_point_set(patterns[group_key], dim, f"{name}[{group_key}]", as_data)
            stacks.append(PointSet(one.points[None], one.mask[None]))
        else:
            same = jnp.stack([patterns[i] for i in indices])
            same = same.reshape(len(indices), -1, dim) if len(group_key) == 1 else same
            stacks.append(as_point_set(same, dim, name))
    shapes = {stack.mask.shape[1:] for stack in stacks}
    if len(shapes) > 1 and any(len(shape) > 1 for shape in shapes):
        raise ValueError(f"Each pattern in the list {name} must have shape (n, {dim}).")
    size = max(shape[0] for shape in shapes)
    order = np.argsort(np.concatenate(list(groups.values())))

    def joined(*arrays: Any) -> Any:
        """Pad one leaf of each stack to ``size``, and join them in the order of the user's list."""
        xp = array_module(arrays)
        rest = [(0, 0)] * (arrays[0].ndim - 2)
        whole = xp.concatenate([xp.pad(a, [(0, 0), (0, size - a.shape[1]), *rest]) for a in arrays])
        return whole if len(stacks) in (1, len(order)) else whole[order]

    return as_point_set(jax.tree.map(joined, *stacks), dim, name, convert)


def _is_list_of_sets(items: Any, dim: int) -> bool:
    """Whether ``items`` is a list of several sets. A list of rows, or of numbers, is one set."""
    if isinstance(items, PointSet) or not isinstance(items, list | tuple) or not items:
        return False
    if any(isinstance(item, PointSet) for item in items):
        return True
    if dim == 1:
        return _shape(items[0]) != () and any(_shape(item) != (1,) for item in items)
    return _shape(items[0]) not in ((), (dim,))


def _shape(item: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists as far as their first entries tell.

    The lists may hold tracers, which NumPy would refuse.
    """
    if isinstance(item, list | tuple):
        return (len(item), *(_shape(item[0]) if item else ()))
    return np.shape(item)
