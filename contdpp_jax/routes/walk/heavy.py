"""The heaviest rows of a ``Points`` quality, which a walk weighs one by one in each turn.

Once a set holds the rows that carry most of the weight, nearly every proposal would be one of them
again. So where a few rows carry that much, they are left out of the proposals, and each is offered
with its exact chance instead. That is still rejection sampling, under a tighter envelope.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from contdpp_jax.kernels.matrices import Embedded, embed, self_similarity
from contdpp_jax.kernels.qualities.rows import RankedProposer
from contdpp_jax.kernels.similarities.base import Similarity
from contdpp_jax.numerics.branches import Branching
from contdpp_jax.numerics.checks import concrete
from contdpp_jax.numerics.loops import in_any_lane
from contdpp_jax.numerics.module import Module, replace
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.transforms import call_unoptimised, compiled
from contdpp_jax.routes.walk.factor import Factor, Trial
from contdpp_jax.routes.walk.target import Target

_FEW_ROWS = 32  # So few rows are all weighed, whatever their weights.
# Proposals alone will do if any set leaves at least this share of the weight to the other rows.
_LEAST_LEFT = 0.25


class Offer(NamedTuple):
    """One heavy row, drawn given a set; and the sum of weight times residual over them all."""

    point: Trial
    mass: Array


class HeavyRows(Module, Branching):
    """``weights`` are shares of the whole proposer's mass, of which ``rest`` is still proposed."""

    embedded: Embedded
    self_similarity: Array
    weights: Array
    rest: Array
    is_needed: Array | None  # None if it is known to be. Where it is not, the weights are 0.

    def is_special(self) -> Array:
        return jnp.bool_(False) if self.is_needed is None else ~self.is_needed

    def fixed(self, is_special: bool) -> Any:
        return None if is_special else replace(self, is_needed=None)

    def offer(
        self, factor: Factor, similarity: Similarity, without: Array | None, uniform: Array
    ) -> Offer:
        """Beside the points of ``factor``, but for the one in slot ``without``."""

        def weigh() -> Offer:
            v = factor.explain(similarity, self.embedded)
            trial = factor.tried(self.embedded, self.self_similarity, v, without)
            is_free = (self.weights > 0) & ~factor.holds(self.embedded.points, without)
            odds = jnp.where(is_free, self.weights * jnp.maximum(trial.residual, 0), 0)
            return Offer(trial.pick(choose(uniform, odds)), odds.sum())

        if self.is_needed is None:
            return weigh()
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh))
        return lax.cond(in_any_lane(self.is_needed), weigh, lambda: nothing)


def split_off(target: Target, slots: int) -> tuple[Target, HeavyRows | None]:
    """``target`` without the rows that a walk of ``slots`` points should weigh, and those rows."""
    proposer = target.proposer
    if not isinstance(proposer, RankedProposer):
        return target, None
    size, edges = slots + len(target.given), proposer.edges
    count = int(edges[edges >= min(max(2 * size, _FEW_ROWS), edges[-1])][0])
    known = concrete(proposer.log_heights)
    is_needed = _is_needed(proposer.log_heights if known is None else known, edges, size)
    if known is not None and not is_needed:
        return target, None
    lighter, heavy = call_unoptimised(_split, True, target, is_needed, count=count)
    heavy = heavy if known is None else heavy.fixed(False)
    return replace(target, proposer=replace(proposer, log_heights=lighter)), heavy


def _is_needed(log_heights: Any, edges: np.ndarray, size: int) -> Any:
    """Whether a set of ``size`` rows could hold most of the weight. NumPy will do the sums."""
    xp: Any = np if isinstance(log_heights, np.ndarray) else jnp
    masses = xp.exp(log_heights - log_heights[0]) * np.diff(edges).astype(log_heights.dtype)
    left = xp.where(edges[:-1] >= size, masses, 0).sum()
    return (left < _LEAST_LEFT * masses.sum()) | (edges[-1] <= _FEW_ROWS)


@compiled("count")
def _split(target: Any, is_needed: Array, count: int) -> tuple[Array, HeavyRows]:
    """The heights of the blocks that are left, and the first ``count`` rows if they are needed."""
    proposer = target.proposer
    x, log_masses = proposer.rows.heaviest(count)
    lighter = proposer.without_heaviest(jnp.where(is_needed, jnp.int32(count), 0))
    weights = jnp.exp(log_masses - proposer.log_mass())
    weights = jnp.where(is_needed & ~target.is_given(x), weights, 0)
    rest = jnp.where(is_needed, jnp.exp(lighter.log_mass() - proposer.log_mass()), 1)
    embedded = embed(target.similarity, x)
    heavy = HeavyRows(
        embedded, self_similarity(target.similarity, embedded), weights, rest, is_needed
    )
    return lighter.log_heights, heavy
