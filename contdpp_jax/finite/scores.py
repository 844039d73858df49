"""The determinant of a list of rows, and the chance of one of its subsets."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.status import OK, Status, worst
from contdpp_jax.finite.lists import (
    Lists,
    Source,
    broadcast,
    explained,
    for_each,
    read_lists,
    spread,
)
from contdpp_jax.kernels.matrices import among, embed, prepared, rank_of
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.normalizers.matrix import on_matrix
from contdpp_jax.numerics import determinants
from contdpp_jax.plumbing.checks import densified, is_traced, require
from contdpp_jax.plumbing.devices import where_committed
from contdpp_jax.plumbing.module import replace
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.reading.tables import BLANK, refuse_reordered

_MOST_ROWS = 8192  # A score holds a few matrices with this many rows and columns.


@where_committed
def log_det(
    items: Any,
    similarity: Similarity,
    weights: Any = None,
    *,
    log_weights: Any = None,
    mask: Any = None,
) -> Array:
    """Compute log (Π weights × det of the similarities) of all the rows of each list.

    It is high when the rows are unlike, and needs no normaliser, so it serves as a diversity loss
    or reward. A ridge, as in ``Cosine() + 0.01 * Equal()``, keeps it finite for distinct rows.

    Args:
        items: An ``(..., N, d)`` array or a data frame, with one item in each row. Any leading axes
            are a batch of lists, over which the other arrays broadcast.
        similarity: Any of ``cd.similarity``.
        weights: ``(..., N)`` numbers, none negative. By default each is 1.
        log_weights: Their logarithms, in place of ``weights``.
        mask: ``(..., N)`` flags. A row whose flag is false, or whose weight is 0, is ignored even
            if it holds NaN.

    Returns:
        ``(...)`` values, which can be differentiated in the items, the weights and the similarity.
        A list whose matrix is singular within rounding gives -inf, with a gradient of zero.

    Raises:
        ValueError: If an array is invalid, or N is over 8,192. Under a trace, a list with an
            invalid row or weight gives NaN.

    Examples:
        >>> cd.finite.log_det([[1.0, 0.0], [1.0, 1.0]], cd.similarity.Cosine()).round(3)
        Array(-0.693, dtype=float32)
    """
    lists, source = _read(items, similarity, weights, log_weights, mask)
    lists = lists.padded()
    return explained(*eagerly(_log_dets, lists), lists, source)


@where_committed
def log_prob(
    items: Any,
    chosen: Any,
    similarity: Similarity,
    weights: Any = None,
    *,
    log_weights: Any = None,
    mask: Any = None,
) -> Array:
    """Compute the log chance of a subset of each list, in time N² (N + d).

    The chance is in proportion to Π weights × det of the subset's similarities.

    Args:
        items: An ``(..., N, d)`` array or a data frame, with one item in each row. Any leading axes
            are a batch of lists, over which the other arrays broadcast.
        chosen: Integer row numbers ``(..., k)``, in which -1 is padding, are scored among the
            subsets of their size, as ``sample`` draws them. Boolean flags ``(..., N)`` are scored
            among all subsets. With more leading axes than the lists, they share each normaliser.
        similarity: Any of ``cd.similarity``.
        weights: ``(..., N)`` numbers, none negative. By default each is 1.
        log_weights: Their logarithms, in place of ``weights``. They may span any range.
        mask: ``(..., N)`` flags. A row whose flag is false, or whose weight is 0, is ignored even
            if it holds NaN.

    Returns:
        ``(...)`` values, which can be differentiated once in the items, the weights and the
        similarity. A subset gives -inf if it holds an ignored row, or its matrix is singular.

    Raises:
        ValueError: If an array is invalid, if N is over 8,192, or if rounding swamps a normaliser.
            Under a trace, a list that fails gives NaN.

    Examples:
        >>> items = [[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]
        >>> jnp.exp(cd.finite.log_prob(items, [0, 2], cd.similarity.Cosine())).round(3)
        Array(0.5, dtype=float32)
    """
    refuse_reordered(chosen, items, "chosen")
    lists, source = _read(items, similarity, weights, log_weights, mask)
    chosen = _as_chosen(chosen, lists.points.shape[-2])
    shape = broadcast(lists.batch, chosen.shape[:-1], "chosen")
    extra = len(shape) - len(lists.batch)
    lists = lists.over(shape[extra:], "chosen").padded()
    values, codes = eagerly(_log_probs, lists, spread(chosen, shape, 1))
    return explained(values, codes, lists, source)


def _read(items: Any, similarity: Any, *arrays: Any) -> tuple[Lists, Source]:
    if similarity is None:
        prepared(similarity, 1, BLANK)  # A score has no default, so this raises.
    lists, source = read_lists(items, similarity, *arrays)
    if (count := lists.points.shape[-2]) > _MOST_ROWS:
        raise ValueError(
            f"A list of {count} rows is over the limit of {_MOST_ROWS} for an exact score. A KDPP "
            "or a DPP on cd.quality.Points estimates its normaliser in linear memory."
        )
    return lists, source


def _as_chosen(chosen: Any, count: int) -> Any:
    """Return flags or int32 row numbers. A traced number that is out of range fails later."""
    chosen = jnp.asarray(chosen) if is_traced(chosen) else np.asarray(densified(chosen))
    if chosen.dtype == bool and chosen.shape[-1:] == (count,):
        return chosen
    if not chosen.ndim or (chosen.size and chosen.dtype.kind not in "iu"):
        raise ValueError(
            f"chosen must be integer row numbers (..., k), or boolean flags (..., {count}); got "
            f"{chosen.dtype} of shape {chosen.shape}."
        )
    chosen = chosen.astype(np.int32)
    message = f"chosen must hold row numbers under {count}, or -1 for padding; got {{}}."
    checked = require(chosen.astype(np.float32), lambda v, xp: (v >= -1) & (v < count), message)
    return jnp.where(jnp.isnan(checked), -2, chosen) if is_traced(chosen) else chosen


def _weighted(matrix: Array, log_weights: Array, mask: Array, rank: float) -> Array:
    """Return log (Π weights × det) over ``mask``, or -inf if rounding explains all of that."""
    value, error = determinants.log_det(matrix, mask)
    value += jnp.where(mask, log_weights, 0).sum()
    is_singular = (error > 0.25) | (mask.sum(dtype=value.dtype) > rank)
    return jnp.where(is_singular & ~jnp.isnan(value), -jnp.inf, value)


def _marked(values: Array, codes: Array) -> tuple[Array, Array]:
    """Make the values of each failed list NaN, and their derivatives too."""
    return values * jnp.broadcast_to(jnp.where(codes == OK, 1.0, jnp.nan), values.shape), codes


def _elements(lists: Lists) -> int:
    count, dim = lists.points.shape[-2:]
    return 16 * count * (count + dim)


@compiled()
def _log_dets(lists: Lists) -> tuple[Array, Array]:
    def score(one: Lists) -> tuple[Array, Array]:
        x, log_weights, similarity = one
        matrix = among(similarity, embed(similarity, x))
        mask = log_weights != -jnp.inf
        value = _weighted(matrix, log_weights, mask, rank_of(similarity, x.shape[1]))
        return value, worst((jnp.isnan(value), Status.NAN_KERNEL))

    return _marked(*for_each(score, lists, _elements(lists)))


@compiled()
def _log_probs(lists: Lists, chosen: Array) -> tuple[Array, Array]:
    """Score ``(*extra, *batch, k)`` subsets. The status is for each list."""
    count, dim = lists.points.shape[-2:]

    def score(one: Lists, subsets: Array) -> tuple[Array, Array]:
        normalizer = on_matrix(one.similarity, *one[:2])
        matrix, rank = normalizer.matrix, rank_of(one.similarity, dim)
        if subsets.dtype == bool:
            flags = jnp.pad(subsets, ((0, 0), (0, count - subsets.shape[1])))
            values = jax.lax.map(lambda mask: _weighted(matrix, one[1], mask, rank), flags)
            total = normalizer.random(jnp.zeros(()))
            return values - total.value, total.status

        def above(rows: Array) -> Array:
            own = among(one.similarity, embed(one.similarity, one.points[rows]))
            return _weighted(own, one.log_weights[rows], rows >= 0, rank)

        subsets = jnp.pad(subsets, ((0, 0), (0, not subsets.shape[1])), constant_values=-1)
        values = jax.vmap(above)(subsets)
        # An empty or impossible subset needs no normaliser, and the list may have none.
        sizes = jnp.where(values == -jnp.inf, 0, (subsets >= 0).sum(1, dtype=jnp.int32))
        is_needed = sizes.max() > 0
        normalizer = replace(
            normalizer,
            matrix=jnp.where(is_needed, matrix, jnp.eye(count)),
            log_weights=jnp.where(is_needed, normalizer.log_weights, 0),
        )
        some_size = jnp.maximum(sizes.max(), 1)
        total = normalizer.fixed(jnp.where(sizes > 0, sizes, some_size), subsets.shape[1])
        status = jnp.maximum(total.status, worst((subsets < -1, Status.NAN_KERNEL)))
        return values - jnp.where(sizes > 0, total.value, 0), status

    extra = chosen.shape[: chosen.ndim - len(lists.batch) - 1]
    subsets = chosen.reshape(math.prod(extra), *lists.batch, chosen.shape[-1])
    values, codes = for_each(score, lists, _elements(lists), jnp.moveaxis(subsets, 0, -2))
    return _marked(jnp.moveaxis(values, -1, 0).reshape(extra + lists.batch), codes)
