"""Reading a batch of padded lists of rows, and running a function on each.

A row that is masked or has no weight is *absent*, which its log weight of -inf says. Nothing here
looks at the values before the work is done. The work reports a fault by a status, and only then is
the input searched for the cause.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.policy import chunk_size
from contdpp_jax.execution.status import OK, Status, raise_on_failure, worst
from contdpp_jax.kernels.matrices import is_stationary, prepared, refuse_too_few, resolved_at
from contdpp_jax.kernels.qualities.points import as_log_weights, refuse_weights
from contdpp_jax.kernels.qualities.rows import with_filler
from contdpp_jax.normalizers.matrix import SLOPES
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import (
    array_module,
    as_float,
    as_numpy,
    concrete,
    float_type,
    is_traced,
    refuse_infinite,
    round_up,
    with_check,
)
from contdpp_jax.reading.tables import Header, read, refuse_reordered


class Lists(NamedTuple):
    """``(*batch, N, d)`` rows, their ``(*batch, N)`` log weights, and a similarity's snapshot."""

    points: Any
    log_weights: Any
    similarity: Any

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch."""
        return self.log_weights.shape[:-1]

    def over(self, batch: tuple[int, ...], name: str) -> "Lists":
        """Broadcast the batch against that of the argument ``name``."""
        batch = broadcast(self.batch, batch, name)
        points, log_weights = spread(self.points, batch, 2), spread(self.log_weights, batch, 1)
        return Lists(points, log_weights, self.similarity)

    def padded(self) -> "Lists":
        """Lengthen short, concrete lists with absent rows, so that lengths share their programs."""
        count = self.points.shape[-2]
        if is_traced(self[:2]) or count > 4096 or self.points.size > 2**20:
            return self
        length = round_up(count, 32)
        points = np.zeros((*self.batch, length, self.points.shape[-1]), float_type())
        log_weights = np.full((*self.batch, length), -np.inf, float_type())
        points[..., :count, :], log_weights[..., :count] = self[:2]
        return Lists(points, log_weights, self.similarity)


class Source(NamedTuple):
    """The user's ``items``, their header, and the ``(*batch, 1, d)`` origin of their rows."""

    items: Any
    header: Header
    origin: Any


def read_lists(
    items: Any, similarity: Any, weights: Any, log_weights: Any, mask: Any
) -> tuple[Lists, Source]:
    """Read the arguments that the functions on rows share. ``similarity`` may be None.

    If it depends only on differences, map coordinates and timestamps are centred before they are
    rounded.
    """
    for name, value in (("weights", weights), ("log_weights", log_weights), ("mask", mask)):
        refuse_reordered(value, items, name)
    items, header = read(items, "items")
    is_ready = isinstance(items, np.ndarray | jax.Array) and items.dtype == float_type()
    is_ready &= not np.ma.isMaskedArray(items)
    x = items if is_ready else (as_float if is_traced(items) else as_numpy)(items, "items")
    x = x.reshape(-1, 1) if x.ndim == 1 else x
    if x.ndim < 2 or not math.prod(x.shape[-2:]):
        raise ValueError(f"items must have shape (..., N, d) and not be empty, got {x.shape}.")

    logs = as_log_weights(weights, log_weights)
    if weights is None and log_weights is None:
        logs = np.zeros(x.shape[-2])
    _check_length(logs, x, "weights" if log_weights is None else "log_weights")
    if mask is not None:
        flags = jnp.asarray(mask) if is_traced(mask) else as_numpy(mask, "mask")
        _check_length(flags, x, "mask")
        batch = broadcast(logs.shape[:-1], flags.shape[:-1], "mask")
        xp = array_module(flags, logs)
        logs = xp.where(spread(flags, batch, 1).astype(bool), spread(logs, batch, 1), -np.inf)
    lists = Lists(x, logs, None).over(x.shape[:-2], "items")

    origin: Any = 0.0
    if not is_traced(x) and (similarity is None or is_stationary(similarity)):
        origin = _origin(lists)
    x = np.asarray(lists.points) - origin if np.any(origin) else lists.points
    with np.errstate(over="ignore"):
        x, logs = (a.astype(float_type()) if a.dtype != float_type() else a for a in (x, lists[1]))
    similarity = None if similarity is None else prepared(similarity, x.shape[-1], header)
    return Lists(x, logs, similarity), Source(items, header, origin)


def _check_length(values: Any, x: Any, name: str) -> None:
    if values.shape[-1:] != x.shape[-2:-1]:
        raise ValueError(
            f"{name} must have shape (..., {x.shape[-2]}), one for each row, got {values.shape}."
        )


def broadcast(batch: tuple[int, ...], other: tuple[int, ...], name: str) -> tuple[int, ...]:
    """Return the shape that two batches share, of which ``other`` is the argument ``name``'s."""
    try:
        return batch if batch == other else np.broadcast_shapes(batch, other)
    except ValueError:
        raise ValueError(
            f"The leading axes of {name}, {other}, do not broadcast against the others', {batch}."
        ) from None


def spread(array: Any, batch: tuple[int, ...], core: int) -> Any:
    """Broadcast all but the last ``core`` axes of an array to ``batch``."""
    shape = batch + array.shape[array.ndim - core :]
    xp = array_module(array)
    return array if array.shape == shape else xp.broadcast_to(array, shape)


def _origin(lists: Lists) -> np.ndarray:
    """Return each list's median on the axes where it lies far from 0, from nine of its rows."""
    is_present = np.asarray(True if is_traced(lists[1]) else lists.log_weights > -np.inf)
    is_present = np.broadcast_to(is_present, lists.log_weights.shape)
    places = (is_present.sum(-1, keepdims=True) * (np.arange(9) + 0.5) / 9).astype(int)
    rows = np.take_along_axis(np.argsort(~is_present, -1, kind="stable"), places, -1)
    some = np.sort(np.take_along_axis(np.asarray(lists.points), rows[..., None], -2), -2)
    low, middle, high = (some[..., i : i + 1, :] for i in (1, 4, 7))
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(middle) > 16 * (high - low), middle, 0)


def for_each(function: Callable[..., Any], lists: Lists, elements: int, *arrays: Array) -> Any:
    """Return ``function(one, *its_arrays)`` for each list, and a status for each.

    The function gets a list whose absent rows are harmless, and returns a result and a status.
    A CPU takes one list at a time, which stays in its cache. An accelerator takes as many as fit,
    if each needs ``elements`` numbers. A gradient computes again what is cheap, and does not keep
    it for every list.
    """

    def run(item: tuple[Array, ...]) -> tuple[Any, Array]:
        x, log_weights, *rest = item
        x = with_filler(x, log_weights)
        is_invalid = ~(jnp.isfinite(x).all() & (log_weights < jnp.inf).all())
        similarity = lists.similarity
        if similarity is not None:
            similarity = resolved_at(similarity, jnp.abs(lax.stop_gradient(x)).max(0))
        result, status = function(Lists(x, log_weights, similarity), *rest)
        return result, jnp.maximum(status, worst((is_invalid, Status.NAN_KERNEL)))

    batch, items = lists.batch, (*lists[:2], *arrays)
    if not batch:
        return run(items)
    run = jax.checkpoint(run, policy=jax.checkpoint_policies.save_only_these_names(SLOPES))
    flat = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), items)
    chunk = chunk_size(1, elements)
    found = lax.map(run, flat) if chunk == 1 else map_chunks(jax.vmap(run), flat, chunk)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), found)


def explained(
    result: Any, codes: Array, lists: Lists, source: Source, k: int = 0, given: Any = None
) -> Any:
    """Return ``result``, after raising an error with the true cause of any failure in ``codes``.

    Each list had to have ``k`` distinct rows, beside its ``given`` points.
    """

    def complain(codes: np.ndarray, lists: Lists, given: Any) -> None:
        refuse_weights(lists.log_weights)
        is_present = lists.log_weights > -np.inf
        x = np.where(is_present[..., None], lists.points, 0)
        refuse_infinite(x, source.items, "items")
        if lists.similarity is not None:
            resolved_at(lists.similarity, np.abs(x).reshape(-1, x.shape[-1]).max(0))
        worst_list = np.unravel_index(codes.argmax(), codes.shape)
        others = x[worst_list][:0] if given is None else given[worst_list]
        rows = np.concatenate([x[worst_list][is_present[worst_list]], others])
        count = len(np.unique(rows, axis=0)) - len(np.unique(others, axis=0))
        refuse_too_few(count, k, len(others) > 0)
        raise_on_failure(codes)

    if (known := concrete(codes)) is not None and not known.any():
        return result
    return with_check(result, lambda: codes != OK, complain, codes, lists, given)
