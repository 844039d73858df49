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
from contdpp_jax.kernels.matrices import embed, is_trusted, self_similarity
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.qualities.rows import Rows
from contdpp_jax.kernels.qualities.thinned import EXCESS
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import proposer_of
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import epsilon, float_type
from contdpp_jax.numerics.loops import unrolling
from contdpp_jax.numerics.roots import choose_among, choose_by_logs, uniforms_to_choose
from contdpp_jax.numerics.transforms import materialised
from contdpp_jax.routes.walk.factor import JITTER, Factor, Trial

CANDIDATES = 32
"""Points among which one update chooses."""

_UNROLLED_AXES = 3  # On an accelerator, where each turn of a loop costs launches.
_CLEAR = 64  # A relative residual under this many ε is rounding.
_TABLE_WIDTH = 1.5  # On an unbounded axis, most of the table lies within this many spreads.
_LEAST_GAP = 1e-6  # Keeps the table's ends, which map to infinity, finite.
_TABLE_FLOOR = 1e-4  # Of the peak. It lets the table propose where it sees no density.
_TICKS_PER_GAP, _SPARE_TICKS = 6, 24  # Between neighbouring points, and for the two tails.
_VECTOR, _FEWEST_VECTORS, _MOST_VECTORS = 16, 3, 128  # A table is a whole number of vectors.


class Outcome(NamedTuple):
    """The result of one update."""

    point: Trial
    moved: Array
    definite: Array  # False if some residual was negative beyond rounding, or a tilt was NaN.


class WeightedPoints(NamedTuple):
    """m points, with the log of their density over q²."""

    trial: Trial
    log_weight: Array
    definite: Array  # As in ``Outcome``.


class Conditional:
    """Lives within one update, of the point in ``slot`` of ``factor``. That slot may be empty."""

    def __init__(
        self,
        quality: Quality,
        similarity: Similarity,
        factor: Factor,
        slot: Array,
        log_tilt: Callable[[Array], Array] | None = None,
        adapt: bool = True,
        table: Array | None = None,
    ) -> None:
        """``table`` is the similarity of the points to ``ticks``, where those never move."""
        self.quality, self.similarity, self.factor, self.slot = quality, similarity, factor, slot
        self.log_tilt, self.adapt, self.table = log_tilt, adapt, table
        self.others = factor.mask & (jnp.arange(len(factor.mask), dtype=jnp.int32) != slot)

    def with_point(self, point: Trial, is_present: Array | bool) -> Factor:
        """The factor of the others, and of ``point`` if it ``is_present``."""
        residual = jnp.maximum(point.residual, 0) + JITTER * epsilon() * self._self_similarity(
            point
        )
        point = point._replace(residual=residual)
        return self.factor.replaced(self.slot, point, True, is_present)[0]

    def is_clear(self, point: Trial) -> Array:
        """Whether the residual of one point stands clear of rounding."""
        return is_resolved(point.residual / self._self_similarity(point))

    def _self_similarity(self, point: Trial) -> Array:
        return self_similarity(self.similarity, jax.tree.map(lambda a: a[None], point.embedded))[0]

    def weigh(self, x: Array, cross: Array | None = None) -> WeightedPoints:
        """At ``(m, d)`` points, whose similarity to the factor's is ``cross`` if that is given."""
        factor, there = self.factor, embed(self.similarity, materialised(x.T).T)
        size = self_similarity(self.similarity, there)
        v = factor.explain(self.similarity, there) if cross is None else factor.root @ cross
        trial = factor.tried(there, size, v, self.slot)
        definite = jnp.bool_(True)
        if not is_trusted(self.similarity):
            held = jnp.where(factor.mask, self_similarity(self.similarity, factor.embedded), 0)
            spread = jnp.sqrt(jnp.abs(size)) + jnp.sqrt(held) @ jnp.abs(factor.root.T @ v)
            rounding = _CLEAR * epsilon() * spread**2
            definite = ~jnp.any((trial.residual < -rounding) | (size < 0))
        # Far out a polynomial overflows, to ∞ or to NaN as the point left out happens to decide.
        # Both must count alike, or a table would depend on the point that it is to move.
        counts = (trial.residual > 0) & (trial.residual < jnp.inf)
        if isinstance(self.quality, Rows):
            counts &= ~factor.holds(x, self.slot)
        log_weight = jnp.log(jnp.where(counts, trial.residual, 0))
        if self.log_tilt is not None:
            log_tilt = self.log_tilt(x)
            log_weight, definite = log_weight + log_tilt, definite & jnp.all(log_tilt < jnp.inf)
        return WeightedPoints(trial, log_weight, definite)

    def _spread(self, frame: Frame) -> Array:
        """How much wider than q² the other points lie, on each axis. Repulsion widens them."""
        u = jnp.abs(frame.to_frame(self.factor.embedded.points))
        present = (self.others & self.adapt).astype(u.dtype)
        return jnp.maximum(2 * present @ u / jnp.maximum(present.sum(), 1), 1)

    def candidates(
        self, seed: Array, turn: Array, current: Array, keep: Array | bool
    ) -> tuple[Array, Array, Array]:
        """Independent points, the first being ``current`` if ``keep``.

        Also the log of q² over their density, in units of the quality's proposer's mass, which is
        NaN above a stated bound; and uniforms to choose among them and one more.
        """
        quality, dim = self.quality, len(current)
        first = keep & (np.arange(CANDIDATES) == 0)[:, None]
        extra = uniforms_to_choose(CANDIDATES + 1)
        if not is_separable(quality):
            proposer = proposer_of(quality).flattened(len(self.others))
            bits = streams.words(seed, turn, (extra + proposer.words * CANDIDATES,))
            x = jnp.where(first, current[None], proposer.draw(bits[extra:].reshape(-1, CANDIDATES)))
            thinning = proposer.log_thinning(x)
            spare = streams.to_uniform(bits[:extra])
            return x, jnp.where(thinning > EXCESS, jnp.nan, thinning), spare
        frame, density = standardise(quality)
        count = CANDIDATES * (density.uniforms * dim + 1)
        uniforms = streams.uniforms(seed, turn, (count + extra,))
        coins, rest, spare = uniforms[:CANDIDATES], uniforms[CANDIDATES:count], uniforms[count:]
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
        trial, log_weight, definite = self.weigh(x)
        log_weight += log_ratio
        definite &= ~jnp.isnan(log_ratio).any()
        pick = choose_by_logs(spare, log_weight)
        return Outcome(trial.pick(pick), pick > 0, definite)

    def invert(self, seed: Array, turn: Array, current: Array) -> Outcome:
        """Each coordinate in turn, by the inverse CDF of a table of the density.

        A Metropolis test, which nearly always passes, removes the table's error.
        """
        frame, density = standardise(self.quality)
        spread, dim = self._spread(frame), len(current)
        grid = ticks(len(self.factor.mask), dim)
        cells, bounded = len(grid) - 1, density.is_bounded

        def along(state: Outcome, axis: tuple[Array, Array]) -> tuple[Outcome, None]:
            a, uniforms = axis
            within, test = uniforms[:2]
            point = state.point.embedded.points
            u, width = frame.to_frame(point), _TABLE_WIDTH * spread[a]

            def line(t: Array) -> tuple[Array, Array]:
                """Points at t in [-1, 1], and the log of q² there times the stretch of t."""
                gap = jnp.maximum(1 - t * t, _LEAST_GAP)
                value = t if bounded else width * t / gap
                x = frame.place(jnp.where(jnp.arange(dim)[None] == a, value[:, None], u[None]))
                log_stretch = 0 if bounded else jnp.log((1 + t * t) / gap**2)
                return x, 2 * density.log_profile(value) + log_stretch

            now = (
                jnp.clip(u[a], -1, 1)
                if bounded
                else 2 * u[a] / (width + jnp.hypot(width, 2 * u[a]))
            )
            x, logs = line(jnp.asarray(grid))
            nodes = self.weigh(x, self.table)
            logs += nodes.log_weight
            peak = logs.max()
            table = jnp.where(jnp.isfinite(peak), jnp.exp(logs - peak), 0) + _TABLE_FLOOR
            cell = choose_among(uniforms[2:], table[:-1] + table[1:])
            low, high = table[cell], table[cell + 1]
            height = jnp.sqrt(low * low + within * (high * high - low * low))
            t = (cell.astype(u.dtype) + within * (low + high) / (low + height)) * (2 / cells) - 1
            x, logs = line(jnp.stack([now, t]))
            pair = self.weigh(jnp.stack([point, x[1]]))
            old, new = logs + pair.log_weight
            position = (now + 1) * (cells / 2)
            self_similarity = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
            before = table[self_similarity] + (position - self_similarity.astype(u.dtype)) * (
                table[self_similarity + 1] - table[self_similarity]
            )
            accept = jnp.log(test * height / before) + old < new
            chosen = pair.trial.pick(accept.astype(jnp.int32))
            return Outcome(chosen, state.moved | accept, state.definite & nodes.definite), None

        # Only the coordinates of the first point are read.
        held = jax.tree.map(lambda a: a[self.slot], self.factor.embedded)._replace(points=current)
        point = Trial(held, jnp.zeros(len(self.others), current.dtype), jnp.zeros_like(current[0]))
        start = Outcome(point, jnp.bool_(False), jnp.bool_(True))
        axes = jnp.arange(dim), streams.uniforms(seed, turn, (dim, 2 + uniforms_to_choose(cells)))
        return lax.scan(along, start, axes, unroll=unrolling(_UNROLLED_AXES))[0]


def ticks(count: int, dim: int) -> np.ndarray:
    """The table's nodes on [-1, 1], for ``count`` points."""
    vectors = round((_TICKS_PER_GAP * count ** (1 / dim) + _SPARE_TICKS) / _VECTOR)
    nodes = _VECTOR * min(max(vectors, _FEWEST_VECTORS), _MOST_VECTORS)
    return np.linspace(-1, 1, nodes).astype(float_type())


def is_resolved(residual: Array) -> Array:
    """Whether a relative residual stands clear of rounding."""
    return residual > _CLEAR * epsilon()
