"""Choosing k diverse rows of a data set, at random or greedily, with no N × N matrix.

``select`` calls the walk's greedy search. ``sample`` treats a list as a ``Points`` quality, draws
points from its k-DPP by the walk, and then looks up their row numbers.
"""

import math
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.blocks import Output, cut, rows_of
from contdpp_jax.execution.draws import run_draws
from contdpp_jax.execution.policy import Options
from contdpp_jax.execution.status import Status, marked_failed, raise_on_failure, worst
from contdpp_jax.finite.lists import (
    Lists,
    Source,
    broadcast,
    explained,
    for_each,
    read_lists,
    spread,
)
from contdpp_jax.finite.spacing import gaussian_for
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import check_rank
from contdpp_jax.kernels.qualities.points import Points
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import indexed
from contdpp_jax.limits import MAX_POINTS
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.checks import (
    as_count,
    as_data,
    as_float,
    as_key,
    as_shape,
    concrete,
    float_type,
    is_eager,
)
from contdpp_jax.plumbing.devices import device_of, on_cpu, reshaped, where_committed
from contdpp_jax.plumbing.transforms import compiled, detached, eagerly
from contdpp_jax.plumbing.units import Units
from contdpp_jax.processes.routing import DEFAULT_TOLERANCE
from contdpp_jax.reading.points import as_points
from contdpp_jax.routes.walk.greedy import greedy
from contdpp_jax.routes.walk.target import target_of
from contdpp_jax.routes.walk.updates import FixedWalk


@where_committed
def sample(
    key: Array,
    items: Any,
    k: int,
    similarity: Similarity | None = None,
    weights: Any = None,
    shape: int | Sequence[int] = (),
    *,
    log_weights: Any = None,
    mask: Any = None,
    at_most: bool = False,
    progress: bool | None = None,
    batch_size: int | None = None,
) -> Array:
    """Draw k diverse rows, with a chance proportional to Π weights × det of their similarities.

    This is ``KDPP`` on a ``Points`` quality, so each draw is within 0.001 of that law in total
    variation. Of several equal rows, a set holds at most one.

    Args:
        key: A PRNG key.
        items: An ``(..., N, d)`` array or a data frame, with one item in each row. Any leading axes
            are a batch of lists, over which the other arrays broadcast.
        k: How many rows to choose. It is static under ``jit``.
        similarity: Any of ``cd.similarity``. By default it is a Gaussian one, whose scale is about
            the median distance from a row to the nearest of k others.
        weights: ``(..., N)`` numbers, none negative, that say how much each row is wanted. By
            default they are equal.
        shape: The shape of the batch of independent sets. It is static under ``jit``.
        log_weights: Their logarithms, in place of ``weights``. They may span any range.
        mask: ``(..., N)`` flags. A row whose flag is false, or whose weight is 0, is ignored even
            if it holds NaN.
        at_most: Whether a list that runs out of rows or of rank is padded with -1, where it would
            otherwise fail. It is then drawn at its largest size. It is static under ``jit``.
        progress: Whether to show a bar. By default one appears after two seconds of an eager call.
        batch_size: The most draws to run at once. It changes speed and memory, and not the draws.

    Returns:
        Row numbers ``(*shape, ..., k)``, in random order. Under a trace, a failure gives -1.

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
    shape, options = as_shape(shape), Options.of(None, progress, batch_size)
    lists, source = read_lists(items, similarity, weights, log_weights, mask)
    lists = detached(lists).padded()
    batch, dim = lists.batch, lists.points.shape[-1]
    if not k * math.prod(shape + batch):
        return jnp.zeros((*shape, *batch, k), jnp.int32)
    if not at_most and similarity is not None:
        check_rank(lists.similarity, dim, k)
    (default, sizes), codes = eagerly(_survey, lists, k=k, at_most=at_most)
    lists = lists._replace(log_weights=explained(lists.log_weights, codes, lists, source, k))

    def draw(item: tuple[Any, ...]) -> Array:
        key, x, log_weights, default, size = item
        one = Lists(x, log_weights, lists.similarity or default)
        return _draw(key, one, k, size, shape, options)

    if not batch:
        return draw((key, *lists[:2], default, sizes))
    count = math.prod(batch)
    arrays = *lists[:2], default, sizes
    flat = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(batch) :]), arrays)
    flat = jax.random.split(key, count), *flat
    if is_eager((flat, lists)):
        found = jnp.stack([draw(jax.tree.map(itemgetter(i), flat)) for i in range(count)])
    else:
        found = jax.vmap(draw)(flat)
    return jnp.moveaxis(found, 0, -2).reshape(*shape, *batch, k)


@where_committed
def select(
    items: Any,
    k: int,
    similarity: Similarity | None = None,
    weights: Any = None,
    given: Any = None,
    *,
    log_weights: Any = None,
    mask: Any = None,
    at_most: bool = False,
) -> Array:
    """Choose k diverse rows greedily, each to raise Π weights × det of the similarities the most.

    This is a pivoted Cholesky factorisation. It takes time N k (k + d) and memory N k. Greedy
    choice favours outlying rows, and need not find the best set.

    Args:
        items: An ``(..., N, d)`` array or a data frame, with one item in each row. Any leading axes
            are a batch of lists, over which the other arrays broadcast.
        k: How many rows to choose. It is static under ``jit``.
        similarity: Any of ``cd.similarity``. The default is that of ``sample``, for k + m rows.
        weights: ``(..., N)`` numbers, none negative, that say how much each row is wanted. By
            default they are equal.
        given: ``(..., m, d)`` points to keep away from, such as those labelled already. They need
            not be among the items, and may repeat.
        log_weights: Their logarithms, in place of ``weights``. They may span any range.
        mask: ``(..., N)`` flags. A row whose flag is false, or whose weight is 0, is ignored even
            if it holds NaN.
        at_most: Whether a list that runs out of rows or of rank is padded with -1, where it would
            otherwise fail. It then keeps the rows that it chose. It is static under ``jit``.

    Returns:
        Row numbers ``(..., k)``, in the order chosen. A tie goes to the first row. Under a trace, a
            list that fails gives -1 throughout.

    Raises:
        ValueError: If an array is invalid, or if there are not k distinct rows of positive weight
            that the similarity can tell from each other and from ``given``.

    Examples:
        >>> cd.finite.select([[0.0], [0.1], [0.5], [1.0]], 3, cd.similarity.Gaussian(0.5))
        Array([0, 3, 2], dtype=int32)
    """
    k = as_count(k, "k", 0, MAX_POINTS)
    lists, source = read_lists(items, similarity, weights, log_weights, mask)
    given = _as_given(given, lists, source)
    lists = detached(lists.over(given.shape[:-2], "given")).padded()
    given = detached(spread(given, lists.batch, 2))
    if not k:
        return jnp.zeros((*lists.batch, 0), jnp.int32)
    if not at_most and similarity is not None:
        check_rank(lists.similarity, given.shape[-1], k)
    chosen, codes = eagerly(_select, lists, given, k=k, at_most=at_most)
    return explained(chosen, codes, lists, source, k * (not at_most), given)


def _as_given(given: Any, lists: Lists, source: Source) -> Any:
    """Read ``(..., m, d)`` points, with the columns, units and origin of the items."""
    dim = lists.points.shape[-1]
    if given is None:
        return np.zeros((0, dim), float_type())
    if _are_row_numbers(given) and dim > 1:
        raise ValueError(
            "given holds points, and not their row numbers. Pass items[indices], or for a data "
            "frame items.iloc[indices]."
        )
    given = as_points(given, dim, "given", as_data, source.header)
    if np.any(source.origin):
        given = spread(given, broadcast(lists.batch, given.shape[:-2], "given"), 2)
        given = Units(source.origin).standard(given)
    return as_float(given, "given")


def _are_row_numbers(given: Any) -> bool:
    """Whether ``given`` is a vector of integers, as ``sample`` and ``select`` return."""
    is_vector = isinstance(given, np.ndarray | jax.Array) and given.ndim == 1 and given.size > 0
    return is_vector and given.dtype.kind in "iu"


@compiled("k", "at_most")
def _select(lists: Lists, given: Array, k: int, at_most: bool) -> tuple[Array, Array]:
    """Return the greedy row numbers, which are -1 after a failure, and each list's status."""

    def choose(one: Lists, given: Array) -> tuple[Array, Array]:
        similarity = one.similarity or gaussian_for(*one[:2], k + len(given))
        chosen, status = greedy(similarity, *one[:2], given, k)
        is_short = (chosen < 0) & (not at_most)
        return chosen, jnp.maximum(status, worst((is_short, Status.LOST_IN_ROUNDING)))

    chosen, codes = for_each(choose, lists, _elements(lists, k + given.shape[-2]), given)
    return marked_failed(chosen, codes), codes


@compiled("k", "at_most")
def _survey(lists: Lists, k: int, at_most: bool) -> tuple[Any, Array]:
    """Return each list's default similarity and its size, each None unless needed, and a status."""
    least = 1024  # A draw needs relative residuals of this many ε, which is more than greed does.

    def survey(one: Lists) -> tuple[Any, Array]:
        default: Any = None if one.similarity else gaussian_for(*one[:2], k)
        if not at_most:
            return (default, None), worst(
                (~(one.log_weights > -jnp.inf).any(), Status.LOST_IN_ROUNDING)
            )
        chosen, status = greedy(one.similarity or default, *one[:2], one.points[:0], k, least)
        return (default, (chosen >= 0).sum(dtype=jnp.int32)), status

    return for_each(survey, lists, _elements(lists, k))


def _elements(lists: Lists, k: int) -> int:
    count, dim = lists.points.shape[-2:]
    return 4 * count * (k + dim)


def _draw(
    key: Array, one: Lists, k: int, size: Array | None, shape: tuple[int, ...], options: Options
) -> Array:
    """Draw ``(*shape, k)`` row numbers from one list, of which only ``size`` if that is given."""
    x, log_weights, similarity = one
    if size is not None:  # An empty list takes no step, but needs a valid quality.
        x, log_weights = eagerly(_unless_empty, size, x, log_weights)
    rows = indexed(Points(x, log_weights=log_weights))
    kernel = Kernel(rows, similarity)
    route = FixedWalk(kernel, x[:0], DEFAULT_TOLERANCE, k)
    target = route.target() if size is None else target_of(kernel)
    raise_on_failure(target.status)
    points, mask = run_draws(route.walk(target, size), key, math.prod(shape), options)
    numbers = _row_numbers(rows, reshaped(points, (*shape, k, rows.dim)), key)
    return numbers if size is None else jnp.where(mask.reshape(numbers.shape), numbers, -1)


@compiled()
def _unless_empty(size: Array, x: Array, log_weights: Array) -> tuple[Array, Array]:
    return jnp.where(size > 0, x, 1), jnp.where(size > 0, log_weights, 0)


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
