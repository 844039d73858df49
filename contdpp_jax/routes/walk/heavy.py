"""The heaviest rows of a ``Points`` quality, whose exact chances a walk finds in each iteration.

Once a set holds the rows that carry most of the weight, nearly every proposal would be one of them
again, and be rejected. So where a few rows carry that much, these *heavy rows* are left out of the
proposals. Each iteration computes weight × residual for all of them, and draws one in proportion,
which is the *offer*.

That is still rejection sampling, so the law is the same. Only the majorant is tighter: it is exact
on the heavy rows, and is weight × bound on the others. ``acceptance.tested`` joins the two
parts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, embed, self_similarity
from contdpp_jax.kernels.qualities.rows import RankedProposer
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.arrays import LOG_ZERO
from contdpp_jax.numerics.roots import choose
from contdpp_jax.plumbing.branches import Branching
from contdpp_jax.plumbing.checks import array_module, concrete
from contdpp_jax.plumbing.loops import in_any_lane
from contdpp_jax.plumbing.module import Module, replace
from contdpp_jax.plumbing.transforms import call_unoptimised, compiled
from contdpp_jax.routes.walk.factor import Factor, Trial
from contdpp_jax.routes.walk.target import Target

_FEW_ROWS = 32  # A data set of up to this many rows is all heavy. It is also the fewest split off.


class Offer(NamedTuple):
    """One heavy row drawn given a set, and the log of weight × residual summed over them all."""

    point: Trial
    log_mass: Array


class HeavyRows(Module, Branching):
    """The m rows that are left out of a walk's proposals.

    Attributes:
        embedded: The rows, in the form in which the similarity compares them.
        self_similarity: ``(m,)`` values of k(x, x).
        log_weights: ``(m,)`` log shares of the whole proposer's mass. A given point has no share.
        log_rest: The log share of that mass that is still proposed.
        is_needed: None if the split is known to be needed. For traced weights it is a flag, and
            where that is false, the heavy rows have no share.
    """

    embedded: Embedded
    self_similarity: Array
    log_weights: Array
    log_rest: Array
    is_needed: Array | None

    def is_special(self) -> Array:
        return jnp.bool_(False) if self.is_needed is None else ~self.is_needed

    def fixed(self, is_special: bool) -> Any:
        return None if is_special else replace(self, is_needed=None)

    def offer(
        self, factor: Factor, similarity: Similarity, without: Array | None, uniform: Array
    ) -> Offer:
        """Draw a heavy row given the points of ``factor``, less the one in slot ``without``."""

        def weigh() -> Offer:
            v = factor.explain(similarity, self.embedded)
            trial = factor.tried(self.embedded, self.self_similarity, v, without)
            is_free = (self.log_weights > -jnp.inf) & ~factor.holds(self.embedded.points, without)
            top = jnp.where(is_free, self.log_weights, LOG_ZERO).max()
            odds = jnp.exp(self.log_weights - top) * jnp.maximum(trial.residual, 0)
            odds = jnp.where(is_free, odds, 0)
            return Offer(trial.pick(choose(uniform, odds)), top + jnp.log(odds.sum()))

        if self.is_needed is None:
            return weigh()
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh))
        return lax.cond(
            in_any_lane(self.is_needed), weigh, lambda: Offer(zeros.point, zeros.log_mass - jnp.inf)
        )


def split_off(target: Target, slots: int) -> tuple[Target, HeavyRows | None]:
    """Return ``target`` without its heavy rows, and those rows, for a walk of ``slots`` points.

    If the quality is not rows of data, or is known to need no split, the second result is None.
    """
    proposer = target.proposer
    if not isinstance(proposer, RankedProposer):
        return target, None
    size = slots + len(target.given)
    # The proposer groups the rows, ranked by weight, in bands. The split is at a band's edge.
    edges = proposer.edges
    count = int(edges[edges >= min(max(2 * size, _FEW_ROWS), edges[-1])][0])
    known = concrete(proposer.log_heights)
    is_needed = _is_needed(proposer.log_heights if known is None else known, edges, size)
    if known is not None and not is_needed:
        return target, None
    lighter, heavy = call_unoptimised(_split, True, target, is_needed, count=count)
    heavy = heavy if known is None else heavy.fixed(False)
    return replace(target, proposer=replace(proposer, log_heights=lighter)), heavy


def _is_needed(log_heights: Any, edges: np.ndarray, size: int) -> Any:
    """Whether a set of ``size`` rows could hold most of the weight, or the rows are very few.

    For NumPy heights the sums are done in NumPy, so the answer is concrete even under a trace.
    """
    # Proposals alone will do if any set leaves at least this share of the weight to the other rows.
    min_share_left = 0.25
    xp = array_module(log_heights)
    masses = xp.exp(log_heights - log_heights[0]) * np.diff(edges).astype(log_heights.dtype)
    left = xp.where(edges[:-1] >= size, masses, 0).sum()
    return (left < min_share_left * masses.sum()) | (edges[-1] <= _FEW_ROWS)


@compiled("count")
def _split(target: Any, is_needed: Array, count: int) -> tuple[Array, HeavyRows]:
    """Return the proposer's log heights without the heaviest ``count`` rows, and those rows.

    Unless the split ``is_needed``, the heights stay as they were and the rows get no weight.
    """
    proposer = target.proposer
    x, log_masses = proposer.rows.heaviest(count)
    lighter = proposer.without_heaviest(jnp.where(is_needed, jnp.int32(count), 0))
    has_share = is_needed & ~target.is_given(x)
    log_weights = jnp.where(has_share, log_masses - proposer.log_mass(), -jnp.inf)
    log_rest = jnp.where(is_needed, lighter.log_mass() - proposer.log_mass(), 0)
    embedded = embed(target.similarity, x)
    diagonal = self_similarity(target.similarity, embedded)
    heavy = HeavyRows(embedded, diagonal, log_weights, log_rest, is_needed)
    return lighter.log_heights, heavy
