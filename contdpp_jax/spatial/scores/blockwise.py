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
from contdpp_jax.numerics.arrays import has_repeat, pad_identity
from contdpp_jax.numerics.determinants import log_det_by_lapack
from contdpp_jax.numerics.linalg import cholesky_pair
from contdpp_jax.plumbing.batching import map_chunks
from contdpp_jax.plumbing.checks import is_eager, round_up
from contdpp_jax.plumbing.devices import on_cpu
from contdpp_jax.plumbing.pointset import PointSet
from contdpp_jax.plumbing.runtime_checks import is_staging
from contdpp_jax.plumbing.transforms import compiled, on_one_core
from contdpp_jax.spatial.scores.likelihood import Trend
from contdpp_jax.spatial.scores.tiling import Binned, Pieces, Tiles, Tiling
from contdpp_jax.spatial.stationary.models import Model
from contdpp_jax.spatial.stationary.split import Shares, Split


class Blocks(NamedTuple):
    """Sets of points sorted into a tiling, with the slots that each group of pieces needs."""

    tiling: Tiling
    binned: Binned
    capacities: list[int]
    progress: bool | None  # Whether a long call shows a bar.

    @staticmethod
    def of(tiling: Tiling, sets: PointSet, count: float, is_quiet: bool) -> "Blocks | None":
        """Bin local sets of about ``count`` points. Return None if a block is too crowded."""
        binned = tiling.binned(sets)
        capacities = tiling.capacities(binned, count / tiling.region.area)
        if max(capacities) > MAX_BLOCK_POINTS:
            return None
        return Blocks(tiling, binned, capacities, False if is_quiet else None)


class _Tables(NamedTuple):
    """Everything that the pieces need of the model and the trend."""

    split: Split
    at_points: Array | None  # (m, n): the trend at the points, in their binned order.
    at_cells: Array | None  # (cells, nodes): the trend at the quadrature nodes.


class _Batch(NamedTuple):
    """Some pieces of one shape, given by the ``(pieces, cells)`` numbers of their ``cells``.

    The last four fields cover the whole window, and are those of ``Binned`` and ``Tiles``.
    """

    pieces: Pieces
    cells: Any
    offsets: Array
    starts: Array
    rules: Array
    kinds: Array


def log_densities(model: Model, blocks: Blocks, trend: Trend | None) -> Array:
    """Return the ``(m,)`` log densities of the sets in ``blocks``, all in local units.

    With a trend, ``model`` must have the largest intensity.
    """
    tables, plain = _prepare(model, blocks, trend)
    terms, is_singular = _summed(_terms, tables, blocks)
    return _finished(plain + terms, is_singular)


def value_and_grad(
    build: Callable[[Any], tuple[Model, Trend | None]], theta: Any, blocks: Blocks, weights: Array
) -> tuple[Array, Array]:
    """Return the weighted sum of ``log_densities`` for ``build(theta)``, and its gradient in θ.

    ``jax.grad`` would give the same result. This visits each batch only once, and uses every core.
    """

    def prepare(theta: Any) -> tuple[_Tables, Array]:
        model, trend = build(theta)
        return _prepare(model, blocks, trend)

    (tables, plain), pullback = jax.vjp(prepare, theta)
    (terms, is_singular), gradients = _summed(_terms_with_gradients, (tables, weights), blocks)
    return _finished(plain + terms, is_singular) @ weights, pullback((gradients, weights))[0]


def _summed(function: Any, shared: Any, blocks: Blocks) -> Any:
    """Sum ``function(shared, batch, capacity=...)`` over all batches.

    An eager call shares the batches among threads, shows a bar, and can be stopped by Ctrl-C.
    """
    jobs = list(_batches(blocks))
    if not is_eager((shared, blocks.binned)):
        results = (function(shared, batch, capacity=capacity) for batch, capacity, _ in jobs)
        return functools.reduce(_added, results)
    waiting: dict[int, Any] = {}
    total = None
    added = 0
    adding = threading.Lock()

    def work(number: int, stop: threading.Event) -> None:
        """Run one job. Results are added in the jobs' order, so timing cannot change rounding."""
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
    """Add two pytrees of the same structure. Boolean leaves are joined by a logical or."""
    return jax.tree.map(jnp.add, first, second)


def _batches(blocks: Blocks) -> Iterator[tuple[_Batch, int, int]]:
    """Yield each batch, with its slots for a piece's points and its number of real pieces.

    Batches are padded with empty pieces to one of a few sizes, so that they share compilations.
    """
    work_in_call = 2**30  # The multiplications in one compiled call, after which the bar moves.
    tiling, (offsets, _, starts), capacities, _ = blocks
    tiles = blocks.tiling.tiles()
    for pieces, members, capacity in zip(tiles.pieces, tiling.members, capacities, strict=True):
        size = len(pieces.patch.entries)
        is_weighted = pieces.products is not None
        point_work = max(len(offsets), 1) * capacity * (size**2 + 256 * capacity)
        work = point_work + is_weighted * 2 * size**3
        affordable = 2 ** math.floor(math.log2(max(work_in_call / work, 1)))
        most = min(affordable, round_up(len(members), 16))
        most = len(members) if is_staging() else most
        for start in range(0, len(members), most):
            some = members[start : start + most]
            padding = (0, most - len(some)), (0, 0)
            cells = np.pad(some, padding, constant_values=len(tiling.numbers))
            batch = _Batch(pieces, cells, offsets, starts, tiles.rules, tiles.kinds)
            yield batch, capacity, len(some)


def _prepare(model: Model, blocks: Blocks, trend: Trend | None) -> tuple[_Tables, Array]:
    """Return the tables, and the ``(m,)`` terms of the log densities that need no piece."""
    tiles = blocks.tiling.tiles()._replace(pieces=())
    return _prepared(model, tiles, blocks.binned, trend, dim=blocks.tiling.region.dim)


@compiled("dim")
def _prepared(
    model: Model, tiles: Tiles, binned: Binned, trend: Trend | None, dim: int
) -> tuple[_Tables, Array]:
    # In a caller's jit these may be constants, whose products XLA would take minutes to fold.
    model, tiles, binned, trend = lax.optimization_barrier((model, tiles, binned, trend))
    counts = binned.starts[:, -1]
    shares = None
    at_points = None
    at_cells = None
    is_point = jnp.arange(binned.order.shape[1], dtype=counts.dtype)[None] < counts[:, None]
    logs = 0 * jnp.where(is_point, binned.offsets.sum(-1), 0)  # This passes on a point's NaN.
    if trend is not None:
        shares = trend.survey or Shares(
            trend.places, tiles.rules[tiles.kinds[:-1]].ravel() / tiles.area
        )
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
    """Return each set's signed sum over the batch, and whether any of its pieces is singular."""
    batch = lax.optimization_barrier(batch)
    pieces = batch.pieces
    cells = batch.cells
    weights = None
    # Gather before the loop. Inside it, each gather's transpose would touch the whole pattern.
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
def _terms_with_gradients(shared: tuple[_Tables, Array], batch: _Batch, capacity: int) -> Any:
    """Return the results of ``_terms``, and the gradient of their weighted sum in the tables."""
    tables, weights = shared
    terms = functools.partial(_terms, batch=batch, capacity=capacity)
    values, pullback, is_singular = jax.vjp(terms, tables, has_aux=True)
    return (values, is_singular), pullback(weights)[0]


def _common(split: Split, pieces: Pieces) -> tuple[Array, Array | None]:
    """Return the matrix and the void term that all pieces of one group share.

    Pieces with weights share only the matrix of K₀, so their void term is None. Those whose weight
    is 1 share L₀ - K₀ = K₀ (I - K₀)⁻¹ K₀, and log det(I - K₀) + tr K₀.
    """
    kernel = pieces.patch.kernel(split)
    if pieces.products is not None:
        return kernel, None
    factor, inverse = cholesky_pair(jnp.eye(len(kernel), dtype=kernel.dtype) - kernel)
    half = inverse @ kernel
    return half.T @ half, (2 * jnp.log(jnp.diag(factor)) + jnp.diag(kernel)).sum()


def _each(score: Callable[..., Array], items: Any, is_real: Array, elements: int) -> Array:
    """Return ``score`` of each real item, and zero for padding. A CPU takes them one at a time."""
    if on_cpu():
        zeros = jnp.zeros(items[0].mask.shape[1], items[0].x.dtype)
        return lax.map(lambda a: lax.cond(a[1], score, lambda *_: zeros, *a[0]), (items, is_real))
    values = map_chunks(lambda some: jax.vmap(score)(*some), items, chunk_size(1, elements))
    return jnp.where(is_real[:, None], values, 0)


class _Points(NamedTuple):
    """Each set's points in one piece, relative to its corner. They are NaN if they overflow."""

    x: Array  # (m, capacity, d)
    mask: Array
    trend: Array


def _points_in(tables: _Tables, batch: _Batch, cells: Array, capacity: int) -> _Points:
    """Gather each set's points in the piece made of ``cells``, into ``capacity`` slots."""

    def one(offsets: Array, starts: Array, trend: Array | None) -> _Points:
        sizes = starts[cells + 1] - starts[cells]
        ends = jnp.cumsum(sizes, dtype=jnp.int32)
        slots = jnp.arange(capacity, dtype=jnp.int32)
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
    """Return one piece's log det(I - K₀) + tr K₀ + log det(L_X / intensity), for each set."""
    functions = jax.vmap(pieces.patch.__call__)(points.x)
    matrix, void = common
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
    """Put -inf in the totals of the sets that have a singular piece, unless they are NaN."""
    return jnp.where(is_singular & ~jnp.isnan(total), -jnp.inf, total)
