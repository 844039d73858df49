"""The transitions of ``Gibbs``. A sweep updates each point of a k-DPP, given all the others.

A sweep factors the points' similarity matrix once, in k³, and then changes that factor in k² for
each point. Each update is a global move from ``conditional.py``. Under ``method="slice"``, local
steps from ``slicing.py`` follow it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from contdpp_jax.execution.lane import Chain
from contdpp_jax.kernels.kernel import Kernel
from contdpp_jax.kernels.matrices import gram
from contdpp_jax.kernels.quality import Gaussian, Uniform
from contdpp_jax.kernels.separable import standardise
from contdpp_jax.kernels.support import first_points, is_discrete, unweighted
from contdpp_jax.mcmc import slicing
from contdpp_jax.mcmc.conditional import CANDIDATES, Conditional, table_nodes
from contdpp_jax.mcmc.sampler import ChainState, marked_failed
from contdpp_jax.mcmc.tilts import GaussianTilt
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.loops import unrolling
from contdpp_jax.plumbing.module import static
from contdpp_jax.routes.walk.factor import Factor


class GibbsInfo(NamedTuple):
    """What one sweep of ``Gibbs`` did.

    Attributes:
        acceptance_rate: The share of the points that moved.
        is_valid: False if the sweep failed, in which case the state's points are NaN.
    """

    acceptance_rate: Array
    is_valid: Array


class Sweep(Chain):
    """A chain whose step is one Gibbs sweep.

    The first four fields are the arguments of ``Gibbs``, already checked. ``method`` is never
    ``"auto"``.
    """

    kernel: Kernel
    tilt: Any
    k: int = static()
    method: str = static()
    is_on_a_sphere: bool = static(default=False)
    # Whether the start ignores the quality's weight, because that is too peaked to draw from.
    starts_unweighted: bool = static(default=False)

    def elements(self) -> int:
        return self.k * (self.k + 2 * CANDIDATES) * self.kernel.dim

    def updates(self) -> int:
        return self.k * (1 + self._local_steps() // 2)

    def start(self, seed: Array) -> ChainState:
        """Draw each point given only the earlier ones.

        Independent points could lie so close that their similarity matrix would be singular.
        """
        key = streams.to_key(streams.words(seed, -1, (2,)))
        quality = unweighted(self.kernel.quality) if self.starts_unweighted else self.kernel.quality
        return self._sweep(seed, first_points(quality, key, self.k), growing=True)[0]

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, GibbsInfo]:
        return self._sweep(seed, state.position, growing=False)

    def _local_steps(self) -> int:
        return slicing.steps_for(self.kernel.dim) if self.method == "slice" else 0

    def _conditional(self, factor: Factor, i: Array, table: Array | None) -> Conditional:
        """Return the law of point i given the others in ``factor``, with its tilt."""
        quality = self.kernel.quality
        similarity = self.kernel.similarity
        tilt = self.tilt
        if tilt is None:
            return Conditional(quality, similarity, factor, i, table=table)
        if isinstance(tilt, GaussianTilt) and type(quality) is Gaussian:
            return Conditional(tilt._absorbed(quality, i), similarity, factor, i, adapt=False)

        def log_tilt(x: Array) -> Array:
            return jax.vmap(lambda x: tilt(i, x))(x).reshape(-1)

        return Conditional(quality, similarity, factor, i, log_tilt, table=table)

    def _sweep(self, seed: Array, points: Array, growing: bool) -> tuple[ChainState, GibbsInfo]:
        """Update each point given all the others or, if ``growing``, given the earlier ones."""
        quality = self.kernel.quality
        similarity = self.kernel.similarity
        labels = jnp.arange(self.k, dtype=jnp.int32)
        # On an interval the inverse CDF's nodes never move. So ``table`` keeps the similarity of
        # each point to each node, and an update changes only one of its rows.
        nodes = None
        if self.method == "inverse_cdf" and isinstance(quality, Uniform) and quality.dim == 1:
            frame = standardise(quality).frame
            nodes = frame.to_world(jnp.asarray(table_nodes(self.k, 1))[:, None])

        start_multiple = 8  # A start takes this many times the local steps, to reach a narrow tilt.
        steps = self._local_steps() * (start_multiple if growing else 1)
        reach = slicing.reach_of(quality) if steps and not self.is_on_a_sphere else None

        def update(state: tuple[Factor, Any, Array], i: Array) -> tuple[Any, Any]:
            """Update point ``i``. ``counts`` tallies the moved, resolved and definite updates."""
            factor, table, counts = state
            conditional = self._conditional(factor, i, table)
            move = conditional.invert if self.method == "inverse_cdf" else conditional.resample
            current = factor.embedded.points[i]
            if growing and is_discrete(quality):  # An earlier point may have taken that row.
                current = points[jnp.argmin(factor.holds(points))]
            outcome = move(seed, i, current)
            if steps:
                bits = streams.words(seed, self.k + i, (steps, slicing.words_for(len(current))))
                outcome = slicing.slice_step(conditional, outcome, bits, reach)
            if nodes is not None:
                row = gram(similarity, outcome.point.embedded.points[None], nodes)
                table = lax.dynamic_update_slice_in_dim(table, row, i, 0)
            flags = outcome.moved, conditional.is_clear(outcome.point), outcome.definite
            counts += jnp.stack(flags).astype(counts.dtype)
            return (conditional.with_point(outcome.point, True), table, counts), None

        # Each sweep factors afresh, so that the rounding of its updates cannot build up.
        factor = Factor.of(similarity, points, jnp.full(self.k, not growing))
        table = None if nodes is None else gram(similarity, points, nodes)
        start = factor, table, jnp.zeros(3, jnp.int32)
        unroll = unrolling(2 if self.method == "resample" else 1)
        factor, _, (moved, resolved, definite) = lax.scan(update, start, labels, unroll=unroll)[0]
        new = factor.embedded.points
        valid = (definite == self.k) & (2 * resolved >= self.k) & jnp.isfinite(points + new).all()
        state = marked_failed(ChainState(new, jnp.ones(self.k, bool)), valid)
        return state, GibbsInfo(moved.astype(new.dtype) / self.k, valid)
