"""One point given the others: density ∝ q(x)² (k(x, x) - k_xᵀ K⁻¹ k_x) times any tilt.

K is the similarity matrix of the other points. Both updates leave this law exactly
invariant, however coarse their table or few their candidates.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.matrices import embed, is_trusted, own
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.thinned import EXCESS
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import stored
from contdpp_jax.routes.walk.factor import JITTER, Factor

CANDIDATES = 32
"""Points among which one update chooses."""

_CLEAR = 64  # A relative residual under this many ε is rounding.
_TABLE_WIDTH = 1.5  # On an unbounded axis, most of the table lies within this many spreads.
_LEAST_GAP = 1e-6  # Keeps the table's ends, which map to infinity, finite.
_TABLE_FLOOR = 1e-4  # Of the peak. It lets the table propose where it sees no density.
_TICKS_PER_GAP, _SPARE_TICKS = 6, 24  # Between neighbouring points, and for the two tails.
_VECTOR, _FEWEST_VECTORS, _MOST_VECTORS = 16, 3, 128  # A table is a whole number of vectors.


class Outcome(NamedTuple):
    point: Array
    moved: Array
    resolved: Array  # Whether the new point's residual stands clear of rounding.
    definite: Array  # False if some residual was negative beyond rounding, or a tilt was NaN.


class Conditional:
    """Lives within one update. ``factor`` holds the other points."""

    def __init__(
        self,
        quality: Quality,
        similarity: Similarity,
        factor: Factor,
        log_tilt: Callable[[Array], Array] | None = None,
        adapt: bool = True,
        table: Array | None = None,
    ) -> None:
        """``table`` is the similarity of the points to ``ticks``, where those never move."""
        self.quality, self.similarity, self.factor = quality, similarity, factor
        self.log_tilt, self.adapt, self.table = log_tilt, adapt, table

    def with_point(self, x: Array, here: Array) -> Factor:
        """The factor of all the points, once ``x`` is in the slot, if any, marked ``here``."""
        point = embed(self.similarity, stored(x)[None])
        v, size = self.factor.explain(self.similarity, point)[:, 0], own(self.similarity, point)[0]
        residual = jnp.maximum(size - v @ v, 0) + JITTER * epsilon() * size
        return self.factor.added(jax.tree.map(lambda a: a[0], point), v, residual, here)[0]

    def weigh(self, x: Array, cross: Array | None = None) -> tuple[Array, Array, Array]:
        """At ``(m, d)`` points: log of the density over q², the relative residual, soundness."""
        factor, there = self.factor, embed(self.similarity, stored(x.T).T)
        size = own(self.similarity, there)
        v = factor.explain(self.similarity, there) if cross is None else factor.root @ cross
        divisor = jnp.where(size > 0, size, 1)
        residual = 1 - factor.mask.astype(v.dtype) @ (v * v) / divisor
        definite = jnp.bool_(True)
        if not is_trusted(self.similarity):
            held = jnp.where(factor.mask, own(self.similarity, factor.embedded), 0)
            weights = factor.root.T @ v * jnp.sqrt(held[:, None] / divisor[None])
            rounding = _CLEAR * epsilon() * (1 + jnp.abs(weights).sum(0)) ** 2
            definite = ~jnp.any((residual < -rounding) | (size < 0))
        log_weight = jnp.log(jnp.where(residual > 0, residual * size, 0))
        if self.log_tilt is not None:
            log_tilt = self.log_tilt(x)
            log_weight, definite = log_weight + log_tilt, definite & jnp.all(log_tilt < jnp.inf)
        return log_weight, residual, definite

    def _spread(self, frame: Frame) -> Array:
        """How much wider than q² the other points lie, on each axis. Repulsion widens them."""
        u = jnp.abs(frame.to_frame(self.factor.embedded.points))
        present = (self.factor.mask & self.adapt).astype(u.dtype)
        return jnp.maximum(2 * present @ u / jnp.maximum(present.sum(), 1), 1)

    def candidates(
        self, seed: Array, turn: Array, current: Array, keep: Array | bool
    ) -> tuple[Array, Array, Array]:
        """Independent points, the first being ``current`` if ``keep``.

        Also the log of q² over their density, in units of the quality's proposer's mass, which is
        NaN above a stated bound; and two spare uniforms.
        """
        quality, dim = self.quality, len(current)
        first = keep & (np.arange(CANDIDATES) == 0)[:, None]
        if not is_separable(quality):
            proposer = proposer_of(quality)
            bits = streams.words(seed, turn, (proposer.words + 1, CANDIDATES))
            x = jnp.where(first, current[None], proposer.draw(bits[1:]))
            thinning = proposer.log_thinning(x)
            return (
                x,
                jnp.where(thinning > EXCESS, jnp.nan, thinning),
                streams.to_uniform(bits[0, :2]),
            )
        frame, density = standardise(quality)
        uniforms = streams.uniforms(seed, turn, (CANDIDATES * (density.uniforms * dim + 1) + 2,))
        spare, coins, rest = uniforms[:2], uniforms[2 : CANDIDATES + 2], uniforms[CANDIDATES + 2 :]
        u = density.from_uniforms(rest.reshape(-1, CANDIDATES, dim))
        widen = self.adapt and not density.is_bounded
        if widen:
            spread = self._spread(frame)[None]
            u = jnp.where(coins[:, None] < 0.5, u * spread, u)
        x = frame.place(u)
        x = jnp.where(first, current[None], x)
        if not widen:
            return x, jnp.zeros_like(coins), spare
        u = frame.to_frame(x)
        wider = (
            2 * (density.log_profile(u / spread) - density.log_profile(u)) - jnp.log(spread)
        ).sum(1)
        return (
            x,
            jnp.where(jnp.isnan(wider), -jnp.inf, np.log(2).item() - jnp.logaddexp(0, wider)),
            spare,
        )

    def resample(self, seed: Array, turn: Array, current: Array) -> Outcome:
        """Choose among fresh candidates and the current point, by importance weight.

        This is rejection from q² with no bound to find and no loop to run out. It needs no
        integral, and its cost is linear in d.
        """
        x, log_ratio, spare = self.candidates(seed, turn, current, True)
        log_weight, residual, definite = self.weigh(x)
        log_weight += log_ratio
        definite &= ~jnp.isnan(log_ratio).any()
        possible = jnp.isfinite(log_weight.max())
        pick = jnp.where(possible, choose(spare[0], jnp.exp(log_weight - log_weight.max())), 0)
        return Outcome(x[pick], pick > 0, is_resolved(residual[pick]), definite)

    def invert(self, seed: Array, turn: Array, current: Array) -> Outcome:
        """Each coordinate in turn, by the inverse CDF of a table of the density.

        A Metropolis test, which nearly always passes, removes the table's error.
        """
        frame, density = standardise(self.quality)
        spread, dim = self._spread(frame), len(current)
        grid = ticks(len(self.factor.mask), dim)
        cells, bounded = len(grid) - 1, density.is_bounded

        def along(state: Outcome, axis: tuple[Array, Array]) -> tuple[Outcome, None]:
            a, (first, second, third) = axis
            u, width = frame.to_frame(state.point), _TABLE_WIDTH * spread[a]

            def evaluate(t: Array, cross: Array | None = None) -> tuple[Array, ...]:
                """At t in [-1, 1], which covers the whole line if the quality does."""
                gap = jnp.maximum(1 - t * t, _LEAST_GAP)
                value = t if bounded else width * t / gap
                x = frame.place(jnp.where(jnp.arange(dim)[None] == a, value[:, None], u[None]))
                log_weight, residual, definite = self.weigh(x, cross)
                log_weight += 2 * density.log_profile(value)
                if not bounded:
                    log_weight += jnp.log((1 + t * t) / gap**2)
                return log_weight, x, residual, definite

            now = (
                jnp.clip(u[a], -1, 1)
                if bounded
                else 2 * u[a] / (width + jnp.hypot(width, 2 * u[a]))
            )
            logs, _, _, definite = evaluate(jnp.asarray(grid), self.table)
            peak = logs.max()
            table = jnp.where(jnp.isfinite(peak), jnp.exp(logs - peak), 0) + _TABLE_FLOOR
            cell = choose(first, table[:-1] + table[1:])
            low, high = table[cell], table[cell + 1]
            height = jnp.sqrt(low * low + second * (high * high - low * low))
            t = (cell.astype(u.dtype) + second * (low + high) / (low + height)) * (2 / cells) - 1
            (new, old), x, residual, _ = evaluate(jnp.stack([t, now]))
            position = (now + 1) * (cells / 2)
            own = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
            before = table[own] + (position - own.astype(u.dtype)) * (table[own + 1] - table[own])
            accept = jnp.log(third * height / before) + old < new
            resolved = is_resolved(jnp.where(accept, residual[0], residual[1]))
            point = jnp.where(accept, x[0], state.point)
            return Outcome(point, state.moved | accept, resolved, state.definite & definite), None

        start = Outcome(current, jnp.bool_(False), jnp.bool_(True), jnp.bool_(True))
        return lax.scan(along, start, (jnp.arange(dim), streams.uniforms(seed, turn, (dim, 3))))[0]


def ticks(count: int, dim: int) -> np.ndarray:
    """The table's nodes on [-1, 1], for ``count`` points."""
    vectors = round((_TICKS_PER_GAP * count ** (1 / dim) + _SPARE_TICKS) / _VECTOR)
    nodes = _VECTOR * min(max(vectors, _FEWEST_VECTORS), _MOST_VECTORS)
    return np.linspace(-1, 1, nodes).astype(float_type())


def is_resolved(residual: Array) -> Array:
    """Whether a relative residual stands clear of rounding."""
    return residual > _CLEAR * epsilon()
