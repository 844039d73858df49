"""The law of one point given the others, and two ways to update a point under that law.

The density is ∝ q(x)² (k(x, x) - k_xᵀ K⁻¹ k_x), times any tilt. Here q is the quality, k the
similarity, K the similarity matrix of the other points, and k_x their similarities to x. The
bracket is the residual of x, and a tilt is a likelihood of x (see ``tilts.py``).

``resample`` chooses among the current point and fresh candidates, by importance weight. ``invert``
tabulates the density along each axis, draws from the table, and applies a Metropolis test. Both
leave the law exactly invariant, however few the candidates or coarse the table.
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
from contdpp_jax.kernels.qualities.thinned import EXCESS
from contdpp_jax.kernels.separable import is_separable, standardise
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.kernels.support import is_discrete, proposer_of
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.roots import choose_among, choose_by_logs, uniforms_to_choose
from contdpp_jax.plumbing.checks import epsilon, float_type
from contdpp_jax.plumbing.loops import in_any_lane, unrolling
from contdpp_jax.plumbing.transforms import materialised
from contdpp_jax.routes.walk.factor import JITTER, Factor, Trial, has_drifted

CANDIDATES = 32
"""The number of points among which one update chooses."""

# A relative residual below this many machine epsilons cannot be told from rounding error.
_ROUNDING_EPSILONS = 64


class Outcome(NamedTuple):
    """The result of one update."""

    point: Trial
    moved: Array  # Whether ``point`` differs from the one that was there before.
    definite: Array  # False if some residual was negative beyond rounding, or a tilt was NaN.


class WeightedPoints(NamedTuple):
    """A batch of m points, each with the log of its unnormalised conditional density over q²."""

    trial: Trial
    log_weight: Array
    definite: Array  # As in ``Outcome``.


class Conditional:
    """The law of the point in one slot, given the points in the other slots.

    It lives only within one update, so it need not be a pytree.

    Args:
        quality: The kernel's quality q.
        similarity: The kernel's similarity k.
        factor: The current points, with the factor of their similarity matrix.
        slot: The index of the slot to update. That slot may be empty.
        log_tilt: A function from ``(m, d)`` points to ``(m,)`` log-likelihoods, if there is a tilt.
        adapt: Whether to widen the proposals to match the spread of the other points.
        table: The ``(slots, nodes)`` similarities of the points to ``table_nodes``. It can be given
            only where those nodes never move.
    """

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
        self.quality = quality
        self.similarity = similarity
        self.factor = factor
        self.slot = slot
        self.log_tilt = log_tilt
        self.adapt = adapt
        self.table = table
        self.others = factor.others(slot)

    def with_point(self, point: Trial, is_present: Array | bool) -> Factor:
        """Return the factor of the other points, with ``point`` in the slot if ``is_present``."""
        residual = jnp.maximum(point.residual, 0)
        jitter = JITTER * epsilon() * self._self_similarity(point)
        point = point._replace(residual=residual + jitter)
        factor = self.factor.replaced(self.slot, point, True, is_present)[0]
        if not is_discrete(self.quality):
            return factor
        # The rounding of a close pair of rows is the same at every visit, so it must not remain.
        precision = jnp.maximum(factor.largest_precision(), self.factor.largest_precision())
        precision *= self._self_similarity(point)
        is_spoilt = in_any_lane(has_drifted(precision, precision))
        return lax.cond(is_spoilt, lambda: factor.refreshed(self.similarity), lambda: factor)

    def is_clear(self, point: Trial) -> Array:
        """Whether the residual of one point is large enough to be told from rounding error."""
        return is_resolved(point.residual / self._self_similarity(point))

    def _self_similarity(self, point: Trial) -> Array:
        """Return k(x, x) for one point x."""
        return self_similarity(self.similarity, jax.tree.map(lambda a: a[None], point.embedded))[0]

    def weigh(self, x: Array, cross: Array | None = None) -> WeightedPoints:
        """Compute the residuals and the log weights of ``(m, d)`` points.

        ``cross`` is the ``(slots, m)`` similarity of the factor's points to these, if it is known
        already.
        """
        factor = self.factor
        there = embed(self.similarity, materialised(x.T).T)
        diagonal = self_similarity(self.similarity, there)
        v = factor.explain(self.similarity, there) if cross is None else factor.root @ cross
        trial = factor.tried(there, diagonal, v, self.slot)
        definite = jnp.bool_(True)
        if not is_trusted(self.similarity):
            # A residual that is negative beyond rounding shows that the similarity is not positive
            # semidefinite.
            held = jnp.where(factor.mask, self_similarity(self.similarity, factor.embedded), 0)
            spread = jnp.sqrt(jnp.abs(diagonal)) + jnp.sqrt(held) @ jnp.abs(factor.root.T @ v)
            rounding = _ROUNDING_EPSILONS * epsilon() * spread**2
            definite = ~jnp.any((trial.residual < -rounding) | (diagonal < 0))
        # Far from the origin a polynomial similarity overflows, to ∞ or to NaN depending on the
        # point being updated. Both must get weight 0, or a table would depend on that point.
        is_usable = (trial.residual > 0) & (trial.residual < jnp.inf)
        if is_discrete(self.quality):
            is_usable &= ~factor.holds(x, self.slot)
        log_weight = jnp.log(jnp.where(is_usable, trial.residual, 0))
        if self.log_tilt is not None:
            log_tilt = self.log_tilt(x)
            log_weight = log_weight + log_tilt
            definite = definite & jnp.all(log_tilt < jnp.inf)
        return WeightedPoints(trial, log_weight, definite)

    def _spread(self, frame: Frame) -> Array:
        """Return the ``(d,)`` factors, at least 1, by which the other points lie wider than q².

        Repulsion pushes points outwards, so plain draws from q² would be too narrow.
        """
        u = jnp.abs(frame.to_frame(self.factor.embedded.points))
        present = (self.others & self.adapt).astype(u.dtype)
        return jnp.maximum(2 * present @ u / jnp.maximum(present.sum(), 1), 1)

    def candidates(
        self, seed: Array, counter: Array, current: Array, keep: Array | bool
    ) -> tuple[Array, Array, Array]:
        """Draw ``CANDIDATES`` independent points, and put ``current`` first if ``keep`` is true.

        ``counter`` picks the part of the seed's random stream to use.

        Returns:
            The ``(CANDIDATES, d)`` points; the log of q² over the density that they were drawn
                from; and the uniforms needed to choose among them and one more option. The ratio is
                in units of the mass of the quality's proposer, and is NaN where a weight is above
                its stated bound.
        """
        quality = self.quality
        dim = len(current)
        first = keep & (np.arange(CANDIDATES) == 0)[:, None]
        extra = uniforms_to_choose(CANDIDATES + 1)
        if not is_separable(quality):
            proposer = proposer_of(quality).flattened(len(self.others))
            bits = streams.words(seed, counter, (extra + proposer.words * CANDIDATES,))
            x = jnp.where(first, current[None], proposer.draw(bits[extra:].reshape(-1, CANDIDATES)))
            thinning = proposer.log_thinning(x)
            choice_uniforms = streams.to_uniform(bits[:extra])
            return x, jnp.where(thinning > EXCESS, jnp.nan, thinning), choice_uniforms
        frame, density = standardise(quality)
        count = CANDIDATES * (density.uniforms * dim + 1)
        uniforms = streams.uniforms(seed, counter, (count + extra,))
        coins = uniforms[:CANDIDATES]
        rest = uniforms[CANDIDATES:count]
        choice_uniforms = uniforms[count:]
        u = density.from_uniforms(rest.reshape(-1, CANDIDATES, dim))
        widen = self.adapt and not density.is_bounded
        if widen:
            # The proposal is an equal mixture of q² and a widened copy of q².
            spread = self._spread(frame)[None]
            u = jnp.where(coins[:, None] < 0.5, u * spread, u)
        x = frame.place(u)
        x = jnp.where(first, current[None], x)
        if not widen:
            return x, jnp.zeros_like(coins), choice_uniforms
        u = frame.to_frame(x)
        change = density.log_profile(u / spread) - density.log_profile(u)
        wider = (2 * change - jnp.log(spread)).sum(1)  # The log of the widened copy over q².
        log_two = np.log(2).item()
        log_ratio = jnp.where(jnp.isnan(wider), -jnp.inf, log_two - jnp.logaddexp(0, wider))
        return x, log_ratio, choice_uniforms

    def resample(self, seed: Array, counter: Array, current: Array) -> Outcome:
        """Choose among fresh candidates and the current point, by importance weight.

        This does the work of rejection sampling from q², but needs no bound and has no loop that
        could run out of tries. It needs no integral, and its cost is linear in d.
        """
        x, log_ratio, choice_uniforms = self.candidates(seed, counter, current, True)
        trial, log_weight, definite = self.weigh(x)
        log_weight += log_ratio
        definite &= ~jnp.isnan(log_ratio).any()
        pick = choose_by_logs(choice_uniforms, log_weight)
        return Outcome(trial.pick(pick), pick > 0, definite)

    def invert(self, seed: Array, counter: Array, current: Array) -> Outcome:
        """Update the coordinates one by one, each by the inverse CDF of a table of its density.

        The table is piecewise linear in a variable t in [-1, 1], which is stretched to cover an
        unbounded axis. A Metropolis test, which nearly always passes, removes the table's error.
        """
        table_width = 1.5  # On an unbounded axis, most nodes lie within this many spreads.
        least_gap = 1e-6  # This floor on 1 - t² keeps the end nodes from mapping to infinity.
        # This share of the peak is added to every node, so that the table can propose a point even
        # where it sees no density.
        table_floor = 1e-4
        unrolled_axes = 3  # On an accelerator, each iteration of a loop costs kernel launches.

        frame, density = standardise(self.quality)
        spread = self._spread(frame)
        dim = len(current)
        grid = table_nodes(len(self.factor.mask), dim)
        cells = len(grid) - 1
        bounded = density.is_bounded

        def along(state: Outcome, axis: tuple[Array, Array]) -> tuple[Outcome, None]:
            """Update one coordinate. ``axis`` holds its index and its uniforms."""
            a, uniforms = axis
            within, test = uniforms[:2]
            point = state.point.embedded.points
            u = frame.to_frame(point)
            width = table_width * spread[a]

            def line(t: Array) -> tuple[Array, Array]:
                """Return the points at ``t``, and the log of q² there times the map's Jacobian."""
                gap = jnp.maximum(1 - t * t, least_gap)
                value = t if bounded else width * t / gap
                x = frame.place(jnp.where(jnp.arange(dim)[None] == a, value[:, None], u[None]))
                log_stretch = 0 if bounded else jnp.log((1 + t * t) / gap**2)
                return x, 2 * density.log_profile(value) + log_stretch

            if bounded:
                current_t = jnp.clip(u[a], -1, 1)
            else:
                current_t = 2 * u[a] / (width + jnp.hypot(width, 2 * u[a]))

            # Tabulate the density along the axis.
            x, logs = line(jnp.asarray(grid))
            nodes = self.weigh(x, self.table)
            logs += nodes.log_weight
            peak = logs.max()
            table = jnp.where(jnp.isfinite(peak), jnp.exp(logs - peak), 0) + table_floor

            # Choose a cell by its area, and invert the CDF of the linear density within it.
            cell = choose_among(uniforms[2:], table[:-1] + table[1:])
            low, high = table[cell], table[cell + 1]
            height = jnp.sqrt(low * low + within * (high * high - low * low))
            t = (cell.astype(u.dtype) + within * (low + high) / (low + height)) * (2 / cells) - 1

            # The test compares the true density with the table's, at the old and the new point.
            x, logs = line(jnp.stack([current_t, t]))
            pair = self.weigh(jnp.stack([point, x[1]]))
            old, new = logs + pair.log_weight
            position = (current_t + 1) * (cells / 2)
            old_cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
            old_low = table[old_cell]
            fraction = position - old_cell.astype(u.dtype)
            old_height = old_low + fraction * (table[old_cell + 1] - table[old_cell])
            accept = jnp.log(test * height / old_height) + old < new
            chosen = pair.trial.pick(accept.astype(jnp.int32))
            definite = state.definite & nodes.definite & pair.definite
            return Outcome(chosen, state.moved | accept, definite), None

        # The scan reads only the coordinates of its starting point, so the rest are placeholders.
        held = jax.tree.map(lambda a: a[self.slot], self.factor.embedded)._replace(points=current)
        point = Trial(held, jnp.zeros(len(self.others), current.dtype), jnp.zeros_like(current[0]))
        start = Outcome(point, jnp.bool_(False), jnp.bool_(True))
        per_axis = 2 + uniforms_to_choose(cells)
        axes = jnp.arange(dim), streams.uniforms(seed, counter, (dim, per_axis))
        return lax.scan(along, start, axes, unroll=unrolling(unrolled_axes))[0]


def table_nodes(count: int, dim: int) -> np.ndarray:
    """Return the nodes on [-1, 1] of the table that ``invert`` uses for ``count`` points."""
    nodes_per_gap = 6  # About this many nodes lie between neighbouring points.
    tail_nodes = 24  # These are added for the two tails.
    vector_length = 16  # The table fills a whole number of SIMD vectors, within these limits.
    fewest_vectors, most_vectors = 3, 128
    vectors = round((nodes_per_gap * count ** (1 / dim) + tail_nodes) / vector_length)
    nodes = vector_length * min(max(vectors, fewest_vectors), most_vectors)
    return np.linspace(-1, 1, nodes).astype(float_type())


def is_resolved(residual: Array) -> Array:
    """Whether a residual, divided by k(x, x), is large enough to be told from rounding error."""
    return residual > _ROUNDING_EPSILONS * epsilon()
