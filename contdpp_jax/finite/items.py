"""Choosing k diverse rows of a data set, at random or greedily, with no N × N matrix.

Both functions treat the rows as a ``Points`` quality. ``sample`` draws points from its k-DPP by the
walk, and then looks up their row numbers. ``select`` calls the walk's greedy search.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import Output, cut, rows_of
from contdpp_jax.execution.status import marked_failed, reported
from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.matrices import check_rank, check_rows, in_units_of, snapshot_similarity
from contdpp_jax.kernels.qualities.points import Points, checked_rows
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.similarities.base import ScaledSimilarity, Similarity
from contdpp_jax.kernels.similarities.families import Gaussian
from contdpp_jax.kernels.support import indexed, proposer_of
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import (
    as_count,
    as_data,
    as_float,
    as_key,
    concrete,
    is_eager,
    is_traced,
)
from contdpp_jax.numerics.devices import device_of, on_cpu, reshaped, where_committed
from contdpp_jax.numerics.runtime_checks import is_inside_checked
from contdpp_jax.numerics.transforms import call_unoptimised, compiled, detached, eagerly
from contdpp_jax.numerics.units import Units
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.reading.points import as_points
from contdpp_jax.reading.tables import Header, read, refuse_reordered
from contdpp_jax.routes.walk.greedy import greedy


@where_committed
def sample(
    key: Array,
    items: Any,
    k: int,
    similarity: Similarity | None = None,
    weights: Any = None,
    shape: int | Sequence[int] = (),
    *,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Array:
    """Draw k diverse rows, with a chance proportional to Π weights × det of their similarities.

    This is ``KDPP`` on a ``Points`` quality, so each draw is within 0.001 of that law in total
    variation. Of several equal rows, a set holds at most one.

    Args:
        key: A PRNG key.
        items: An ``(N, d)`` array or data frame, with one item in each row.
        k: How many rows to choose. It is static under ``jit``.
        similarity: Any of ``cd.similarity``. By default it is a Gaussian one, whose scale is about
            the median distance from a row to the nearest of k others.
        weights: ``(N,)`` numbers, none negative, that say how much each row is wanted. By default
            they are equal.
        shape: The shape of the batch of independent sets. It is static under ``jit``.
        progress: Whether to show a bar. By default one appears after two seconds of an eager call.
        batch_size: The most draws to run at once. It changes speed and memory, and not the draws.

    Returns:
        Row numbers ``(*shape, k)``, in random order. Under a trace, a failure gives -1.

    Raises:
        ValueError: If the items or the weights are invalid, or if there are not k distinct rows of
            positive weight that the similarity can tell apart.

    Examples:
        >>> items = jax.random.normal(jax.random.key(0), (10_000, 16))
        >>> cd.finite.sample(jax.random.key(1), items, k=5, shape=3).shape
        (3, 5)
    """
    key = as_key(key)
    k = as_count(k, "k", 0, MAX_POINTS)
    *arrays, _, header = _read(items, weights, similarity)
    quality, similarity = Points(*detached(arrays)), in_units_of(similarity, header)
    rows = indexed(quality)
    kernel = Kernel(quality, _gaussian_for(rows, k) if similarity is None else detached(similarity))
    process = KDPP(kernel, k, route="walk")
    points = process.sample(key, shape, progress=progress, batch_size=batch_size)
    return _row_numbers(rows, points, key)


@where_committed
def select(
    items: Any,
    k: int,
    similarity: Similarity | None = None,
    weights: Any = None,
    given: Any = None,
) -> Array:
    """Choose k diverse rows greedily, each to raise Π weights × det of the similarities the most.

    This is a pivoted Cholesky factorisation. It takes time N k (k + d) and memory N k. Greedy
    choice favours outlying rows, and need not find the best set.

    Args:
        items: An ``(N, d)`` array or data frame, with one item in each row.
        k: How many rows to choose. It is static under ``jit``.
        similarity: Any of ``cd.similarity``. The default is that of ``sample``, for k + m rows.
        weights: ``(N,)`` numbers, none negative, that say how much each row is wanted. By default
            they are equal.
        given: ``(m, d)`` points to keep away from, such as those labelled already. They need not be
            among the items, and may repeat.

    Returns:
        Row numbers ``(k,)``, in the order chosen. A tie goes to the first row. Under a trace, a
            failure gives -1.

    Raises:
        ValueError: If an array is invalid, or if there are not k distinct rows of positive weight
            that the similarity can tell from each other and from ``given``.

    Examples:
        >>> cd.finite.select([[0.0], [0.1], [0.5], [1.0]], 3, cd.similarity.Gaussian(0.5))
        Array([0, 3, 2], dtype=int32)
    """
    k = as_count(k, "k", 0, MAX_POINTS)
    *rows, origin, like = _read(items, weights, similarity)
    (x, weights), similarity = detached(rows), in_units_of(similarity, like)
    given = np.zeros((0, x.shape[1])) if given is None else given
    if _are_row_numbers(given) and x.shape[1] > 1:
        raise ValueError(
            "given holds points, and not their row numbers. Pass items[indices], or for a data "
            "frame items.iloc[indices]."
        )
    given = detached(as_points(given, x.shape[1], "given", as_data, like))
    if given.ndim != 2:
        raise ValueError(f"given must have shape (m, {x.shape[1]}), got {given.shape}.")
    given = as_float(Units(origin).standard(given), "given")
    quality = Points(x, weights)
    if similarity is None:
        similarity = _gaussian_for(indexed(quality), k + len(given))
    kernel = as_kernel(Kernel(quality, detached(similarity)))
    check_rank(kernel, k)
    if not k:
        return jnp.zeros(0, jnp.int32)
    chosen, status = eagerly(_select, snapshot_similarity(kernel), x, weights, given, k=k)
    # The distinct rows are counted only if a lack of them may have caused a failure.
    if is_inside_checked() or concrete(status):
        status = check_rows(status, indexed(quality), k, given)
    return reported(chosen, status)


def _are_row_numbers(given: Any) -> bool:
    """Whether ``given`` is a vector of integers, as ``sample`` and ``select`` return."""
    is_vector = isinstance(given, np.ndarray | jax.Array) and given.ndim == 1 and given.size > 0
    return is_vector and given.dtype.kind in "iu"


def _read(items: Any, weights: Any, similarity: Any) -> tuple[Array, Array, Any, Header]:
    """Return the checked rows and weights, the origin of the rows, and their header.

    If the similarity depends only on differences, map coordinates and timestamps are centred on
    that origin before they are rounded.
    """
    refuse_reordered(weights, items, "weights")
    items, header = read(items, "items")
    origin = 0.0
    if not is_traced(items) and (similarity is None or isinstance(similarity, ScaledSimilarity)):
        if not (isinstance(items, np.ndarray | jax.Array) and items.dtype == np.float32):
            items = as_data(items, "items")
        if items.ndim in (1, 2):
            origin = Units.of(items if items.ndim == 2 else np.asarray(items)[:, None]).origin
        if np.any(origin):
            items = Units(origin).standard(as_data(items, "items"))
    return *checked_rows(items, weights, "items"), origin, header


def _gaussian_for(rows: Rows, k: int) -> Gaussian:
    """Make the default similarity, under which k of the rows repel strongly.

    Its scale is still small enough that a draw accepts many of its proposals.
    """
    is_small = k * rows.dim < 2**12
    return Gaussian(call_unoptimised(_spacing, is_small, rows, k=max(k, 2)))


@compiled("k")
def _spacing(rows: Rows, k: int) -> Array:
    """Estimate the median distance from a row to the nearest of k others that differ from it.

    A set that takes most of the rows must hold close pairs, so then a lower quantile is used.
    """
    groups = 8  # The median is taken over this many independent choices of the k other rows.
    probes = 32  # Each choice is measured from this many random rows.
    proposer = proposer_of(rows).flattened(k)

    def nearest(group: Array) -> Array:
        bits = streams.words(jnp.zeros(2, jnp.uint32), group, (proposer.words, probes + k))
        x = proposer.draw(bits)
        squares = ((x[:probes, None] - x[None, probes:]) ** 2).sum(-1)
        return jnp.where(squares > 0, squares, jnp.inf).min(1)

    squares = jnp.sort(jax.lax.map(nearest, jnp.arange(groups)).ravel())
    share = jnp.maximum(1 - k / rows.ranking.distinct.astype(squares.dtype), 0) / 2
    median = squares[(share * (squares < jnp.inf).sum(dtype=share.dtype)).astype(jnp.int32)]
    any_scale = jnp.maximum(jnp.abs(rows.points[0]).max(), 1)  # For rows that are all the same.
    return jnp.where(median < jnp.inf, jnp.sqrt(median), any_scale)


def _row_numbers(rows: Rows, points: Array, key: Array) -> Array:
    """Find the row number of each of ``(..., d)`` drawn points, or -1 if it is no row.

    An eager call on a CPU works in blocks of one shape, so a new batch size compiles nothing.
    """
    block_size = 512  # An eager call on a CPU looks up this many points at once.
    shape = points.shape[:-1]
    count = math.prod(shape)
    if not count:
        return jnp.zeros(shape, jnp.int32)
    has_repeats = concrete(rows.ranking.distinct) != len(rows.points)
    flat = reshaped(points, (count, rows.dim))
    # Among equal rows each point chooses with a word that the draw itself did not use.
    bits = streams.batch_seeds(jax.random.fold_in(key, 1), count) if has_repeats else None
    if not is_eager((rows, flat, bits)) or not on_cpu():
        return _find(rows, (flat, bits)).reshape(shape)
    output = Output((count,))
    for some in cut(count, block_size):
        output.put(_find(rows, rows_of((flat, bits), some, block_size)), some)
    return reshaped(output.joined(device_of(points)), shape)


@compiled()
def _find(rows: Rows, items: tuple[Array, Array | None]) -> Array:
    """Look up ``(m, d)`` points. ``items`` holds them, and any bits to choose among equal rows."""
    x, bits = items
    if bits is not None:
        return rows.row_numbers(x, bits[:, 0])
    row, is_found = rows.index.find(rows.points, x)
    return jnp.where(is_found, row, -1)


@compiled("k")
def _select(
    similarity: Similarity, x: Array, weights: Array, given: Array, k: int
) -> tuple[Array, Array]:
    """Return the ``(k,)`` greedy row numbers, which are -1 after a failure, and the status."""
    chosen, status = greedy(similarity, x, jnp.log(weights), given, k)
    return marked_failed(chosen, status), status
