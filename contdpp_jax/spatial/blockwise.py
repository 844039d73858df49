"""The density of a large pattern, in time and memory that are linear in its size.

Given what lies in the overlap of two blocks, the rest of one is nearly independent of the rest of
the other. So the log density is the sum of the blocks', less that of the strips where two overlap,
plus that of the corners where four do. Each of those is the density of the process on that piece
of the window alone, with the resolved part K₀ of a ``Split`` in the basis of a ``Patch``.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.execution.policy import chunk_size, policy
from contdpp_jax.execution.progress import progress_bar
from contdpp_jax.execution.threads import serial_blas, share_out
from contdpp_jax.limits import MAX_BLOCK_POINTS
from contdpp_jax.numerics.batching import map_chunks
from contdpp_jax.numerics.checks import is_eager, round_up
from contdpp_jax.numerics.devices import on_cpu
from contdpp_jax.numerics.linalg import cholesky_pair, has_repeat, log_det_by_lapack, pad_identity
from contdpp_jax.numerics.pointset import PointSet
from contdpp_jax.numerics.runtime_checks import is_staging
from contdpp_jax.numerics.transforms import compiled, on_one_core
from contdpp_jax.spatial.likelihood import Trend
from contdpp_jax.spatial.models import Model
from contdpp_jax.spatial.split import Shares, Split
from contdpp_jax.spatial.tiling import Binned, Pieces, Tiles, Tiling

_WORK_IN_CALL = 2**30  # Multiplications in one compiled call, after which the bar moves.


class Blocks(NamedTuple):
    """Some sets of points in a tiling, with the places that each shape of piece has for them."""

    tiling: Tiling
    binned: Binned
    capacities: list[int]
    progress: bool | None  # Whether a long call shows a bar.

    @staticmethod
    def of(tiling: Tiling, sets: PointSet, count: float, is_quiet: bool) -> "Blocks | None":
        """For local sets of about ``count`` points. None says that they are too crowded."""
        binned = tiling.binned(sets)
        capacities = tiling.capacities(binned, count / tiling.region.area)
        if max(capacities) > MAX_BLOCK_POINTS:
            return None
        return Blocks(tiling, binned, capacities, False if is_quiet else None)


class _Tables(NamedTuple):
    """All that the pieces need of the model."""

    split: Split
    at_points: Array | None  # The trend, at the points as they are binned.
    at_cells: Array | None  # (cells, nodes)


class _Batch(NamedTuple):
    """Some pieces of one shape, by their ``cells``; and the sets and the weights of all cells."""

    pieces: Pieces
    cells: Any
    offsets: Array
    starts: Array
    rules: Array
    kinds: Array


def log_densities(model: Model, blocks: Blocks, trend: Trend | None) -> Array:
    """Of the ``(m, n, d)`` sets, for a local model whose intensity is the largest one."""
    tables, plain = _prepare(model, blocks, trend)
    terms, is_singular = _summed(_terms, tables, blocks)
    return _finished(plain + terms, is_singular)


def value_and_grad(
    build: Callable[[Any], tuple[Model, Trend | None]], theta: Any, blocks: Blocks, weights: Array
) -> tuple[Array, Array]:
    """The weighted sum of ``log_densities`` for ``build(theta)``, and its gradient in ``theta``.

    ``jax.grad`` gives the same. This way each batch is visited once, and on every core.
    """

    def prepare(theta: Any) -> tuple[_Tables, Array]:
        model, trend = build(theta)
        return _prepare(model, blocks, trend)

    (tables, plain), pull = jax.vjp(prepare, theta)
    (terms, is_singular), slopes = _summed(_terms_with_slopes, (tables, weights), blocks)
    return _finished(plain + terms, is_singular) @ weights, pull((slopes, weights))[0]


def _summed(function: Any, shared: Any, blocks: Blocks) -> Any:
    """``function(shared, batch)`` over all batches. An eager call has a bar and hears Ctrl-C."""
    jobs = list(_batches(blocks))
    if not is_eager((shared, blocks.binned)):
        results = (function(shared, batch, capacity=capacity) for batch, capacity, _ in jobs)
        return functools.reduce(_added, results)
    waiting: dict[int, Any] = {}
    total, added, adding = None, 0, threading.Lock()

    def work(number: int, stop: threading.Event) -> None:
        """Results are added in the order of the jobs, so that timing cannot change the rounding."""
        nonlocal total, added
        batch, capacity, count = jobs[number]
        result = on_one_core(function, True, None, shared, batch, capacity=capacity)
        waiting[number] = jax.block_until_ready(result)
        with adding:
            while added in waiting:
                total = _added(total, waiting.pop(added)) if added else waiting.pop(added)
                added += 1
        bar.add(count)

    with (
        progress_bar(sum(count for *_, count in jobs), blocks.progress, "block") as bar,
        serial_blas(),
    ):
        share_out(work, range(len(jobs)), policy().threads, lambda: True)
    return total


@compiled()
def _added(first: Any, second: Any) -> Any:
    """The sum of like pytrees. For flags that is their union."""
    return jax.tree.map(jnp.add, first, second)


def _batches(blocks: Blocks) -> Iterator[tuple[_Batch, int, int]]:
    """Batches of a few sizes, padded with empty pieces; each with its capacity and real count."""
    (tiling, (offsets, _, starts), capacities, _), tiles = blocks, blocks.tiling.tiles()
    for pieces, members, capacity in zip(tiles.pieces, tiling.members, capacities, strict=True):
        size, is_weighted = len(pieces.patch.entries), pieces.products is not None
        work = (
            max(len(offsets), 1) * capacity * (size**2 + 256 * capacity) + is_weighted * 2 * size**3
        )
        most = min(
            2 ** math.floor(math.log2(max(_WORK_IN_CALL / work, 1))), round_up(len(members), 16)
        )
        most = len(members) if is_staging() else most
        for start in range(0, len(members), most):
            some = members[start : start + most]
            cells = np.pad(
                some, ((0, most - len(some)), (0, 0)), constant_values=len(tiling.numbers)
            )
            yield (
                _Batch(pieces, cells, offsets, starts, tiles.rules, tiles.kinds),
                capacity,
                len(some),
            )


def _prepare(model: Model, blocks: Blocks, trend: Trend | None) -> tuple[_Tables, Array]:
    """The tables, and the terms of each set's log density that need no piece."""
    tiles = blocks.tiling.tiles()._replace(pieces=())
    return _prepared(model, tiles, blocks.binned, trend, dim=blocks.tiling.region.dim)


@compiled("dim")
def _prepared(
    model: Model, tiles: Tiles, binned: Binned, trend: Trend | None, dim: int
) -> tuple[_Tables, Array]:
    # In a caller's jit these may be constants, whose products XLA would take minutes to fold.
    model, tiles, binned, trend = lax.optimization_barrier((model, tiles, binned, trend))
    counts, shares, at_points, at_cells = binned.starts[:, -1], None, None, None
    is_point = jnp.arange(binned.order.shape[1], dtype=counts.dtype)[None] < counts[:, None]
    logs = 0 * jnp.where(is_point, binned.offsets.sum(-1), 0)  # A point that is NaN must show.
    if trend is not None:
        shares = Shares(trend.places, tiles.rules[tiles.kinds[:-1]].ravel() / tiles.area)
        at_cells = trend.places.reshape(len(tiles.kinds) - 1, -1)
        at_points = jnp.where(is_point, jnp.take_along_axis(trend.points, binned.order, 1), 1)
        logs += jnp.where(
            at_points == 0, -jnp.inf, jnp.log(jnp.where(at_points == 0, 1, at_points))
        )
    split = Split.of(model, tiles.transform, shares, dim)
    plain = split.plain_terms(counts.astype(logs.dtype), tiles.area, tiles.lost) + logs.sum(1)
    return _Tables(split, at_points, at_cells), plain


@compiled("capacity")
def _terms(tables: _Tables, batch: _Batch, capacity: int) -> tuple[Array, Array]:
    """For each set, the signed sum over the batch, and whether any of its pieces is singular."""
    batch = lax.optimization_barrier(batch)
    pieces, cells, weights = batch.pieces, batch.cells, None
    # The gathers come before the loop, where each one's transpose would touch the whole pattern.
    points = jax.vmap(lambda some: _points_in(tables, batch, some, capacity))(cells)
    if pieces.products is not None:
        weights = batch.rules[batch.kinds[cells]]
        if tables.at_cells is not None:
            weights *= tables.at_cells.at[cells].get(mode="clip")
    common = _common(tables.split, pieces)
    score = jax.checkpoint(functools.partial(_score, tables.split, pieces, common))
    is_real = (cells < len(batch.kinds) - 1).any(1)
    elements = 8 * common[0].size + 32 * len(batch.offsets) * capacity**2
    values = _each(score, (points, weights), is_real, elements)
    is_singular = values == -jnp.inf
    return pieces.sign * jnp.where(is_singular, 0, values).sum(0), is_singular.any(0)


@compiled("capacity")
def _terms_with_slopes(shared: tuple[_Tables, Array], batch: _Batch, capacity: int) -> Any:
    """``_terms``, and the gradient in the tables of their sum with some weights."""
    tables, weights = shared
    terms = functools.partial(_terms, batch=batch, capacity=capacity)
    values, pull, is_singular = jax.vjp(terms, tables, has_aux=True)
    return (values, is_singular), pull(weights)[0]


def _common(split: Split, pieces: Pieces) -> tuple[Array, Array | None]:
    """The matrix of K₀; or, for pieces that all have a weight of 1, L₀ - K₀ and the void's term."""
    kernel = pieces.patch.kernel(split)
    if pieces.products is not None:
        return kernel, None
    factor, inverse = cholesky_pair(jnp.eye(len(kernel), dtype=kernel.dtype) - kernel)
    half = inverse @ kernel
    return half.T @ half, (2 * jnp.log(jnp.diag(factor)) + jnp.diag(kernel)).sum()


def _each(score: Callable[..., Array], items: Any, is_real: Array, elements: int) -> Array:
    """``score`` of each real item, and else zero. A CPU takes them one at a time."""
    if on_cpu():
        zeros = jnp.zeros(items[0].mask.shape[1], items[0].x.dtype)
        return lax.map(lambda a: lax.cond(a[1], score, lambda *_: zeros, *a[0]), (items, is_real))
    values = map_chunks(lambda some: jax.vmap(score)(*some), items, chunk_size(1, elements))
    return jnp.where(is_real[:, None], values, 0)


class _Points(NamedTuple):
    """Each set's points in one piece, from its corner. They are NaN if they do not all fit."""

    x: Array  # (m, capacity, d)
    mask: Array
    trend: Array


def _points_in(tables: _Tables, batch: _Batch, cells: Array, capacity: int) -> _Points:
    def one(offsets: Array, starts: Array, trend: Array | None) -> _Points:
        sizes = starts[cells + 1] - starts[cells]
        ends, slots = jnp.cumsum(sizes, dtype=jnp.int32), jnp.arange(capacity, dtype=jnp.int32)
        cell = (slots[:, None] >= ends[None, :-1]).sum(1)
        mask = slots < ends[-1]
        rows = jnp.where(mask, (starts[cells] - ends + sizes)[cell] + slots, 0)
        x = jnp.where(mask[:, None], offsets[rows] + batch.pieces.corners[cell], 0)
        t = jnp.ones(capacity, x.dtype) if trend is None else jnp.where(mask, trend[rows], 1)
        return _Points(jnp.where(ends[-1] > capacity, jnp.nan, x), mask, t)

    return jax.vmap(one)(batch.offsets, batch.starts, tables.at_points)


def _score(
    split: Split, pieces: Pieces, common: Any, points: _Points, weights: Array | None
) -> Array:
    """One piece's terms for each set: log det(I - K₀) + tr K₀ + log det(L_X / intensity)."""
    functions, (matrix, void) = jax.vmap(pieces.patch.__call__)(points.x), common
    mapped = functions @ matrix
    if weights is not None:
        dim = len(pieces.shape)
        order = len(pieces.products[0]) // pieces.shape[0]
        by_axis = weights.reshape(*pieces.shape, *[order] * dim)
        by_axis = by_axis.transpose([a + half for a in range(dim) for half in (0, dim)])
        grid = by_axis.reshape([order * count for count in pieces.shape])
        # The weights may be singular, or a little negative, so they are not factored.
        product = pieces.patch.matrix(grid, pieces.products) @ matrix
        rest = jnp.eye(len(matrix), dtype=matrix.dtype) - product
        sign, void = jnp.linalg.slogdet(rest)
        void = jnp.where(sign > 0, void, jnp.nan) + jnp.trace(product)
        flat = mapped.reshape(-1, len(matrix))
        mapped = (jnp.linalg.solve(rest.T, flat.T).T @ product).reshape(mapped.shape)

    def one(item: tuple[_Points, Array, Array]) -> Array:
        (x, mask, trend), left, right = item
        whole = jnp.add(*split.among(x, trend)) + left @ right.T / split.intensity
        whole = pad_identity((whole + whole.T) / 2, mask)
        return jnp.where(has_repeat(x, mask), -jnp.inf, log_det_by_lapack(whole))

    items = points, mapped, functions
    return void + (lax.map(one, items) if on_cpu() else jax.vmap(one)(items))


@compiled()
def _finished(total: Array, is_singular: Array) -> Array:
    return jnp.where(is_singular & ~jnp.isnan(total), -jnp.inf, total)
