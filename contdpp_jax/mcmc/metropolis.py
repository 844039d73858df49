"""Correcting a low-rank sampler to the true kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.execution.lane import Chain
from contdpp_jax.execution.policy import Options
from contdpp_jax.kernels.kernel import Kernel, snapshot
from contdpp_jax.kernels.matrices import gram, is_trusted, kernel_log_det, kernel_rank
from contdpp_jax.kernels.qualities.base import Quality
from contdpp_jax.kernels.separable import is_separable
from contdpp_jax.kernels.support import box_of, unweighted
from contdpp_jax.mcmc.sampler import ChainState, Sampler, as_chain_kernel, marked_failed
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import concrete, warn
from contdpp_jax.numerics.linalg import pad_identity, safe_eigh
from contdpp_jax.numerics.module import static
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import Route, TruncationWarning

_MOST_UNREACHED = 0.01  # More points than this beyond the proposal's grid are worth a warning.
_INDEFINITE = 1e-4  # A negative eigenvalue beyond this share of the largest is no rounding.
_POOL, _WIDTH = 256, 32  # Typical of a proposal: candidates, and numbers in each beside its size.


class MetropolisInfo(NamedTuple):
    acceptance_rate: Array  # The probability with which this proposal was accepted.
    is_accepted: Array
    at_capacity: Array  # Whether a set was as large as the proposal can make, since the last draw.
    is_valid: Array


class Metropolis(Sampler):
    """Independent proposals Y, accepted with probability min(1, w(Y) / w(X)), w = det L / det L~.

    ``proposal`` is a ``KDPP`` or a ``DPP``, and the chain is of the same kind. It mixes as
    well as the proposal is close. It reaches only sets that the proposal can make: none with
    more points than its rank, and none beyond its grid. A warning says when either matters.
    ``info`` has ``acceptance_rate``, ``is_accepted``, ``at_capacity`` and ``is_valid``.

    >>> kernel = cd.Kernel(cd.quality.Gaussian(0.0, 1.0), cd.similarity.Gaussian(0.5))
    >>> sampler = cd.Metropolis(kernel, cd.KDPP(cd.spectral(kernel, rank=16), k=3))
    >>> sampler.init(jnp.array([-1.0, 0.0, 1.0])).position.shape
    (3, 1)
    """

    def __init__(self, kernel: Kernel, proposal: KDPP | DPP) -> None:
        self.kernel = as_chain_kernel(kernel)
        route = as_route(proposal, "proposal")
        if route.kernel.dim != kernel.dim:
            raise ValueError(
                f"proposal must be a cd.KDPP or a cd.DPP of dimension {kernel.dim}, such as "
                "cd.KDPP(cd.spectral(kernel, rank), k)."
            )
        self.proposal = proposal
        qualities = self.kernel.quality, proposal.kernel.quality
        if len({unweighted(quality).reference_measure for quality in qualities} - {None}) > 1:
            raise ValueError(
                "The kernel and the proposal must both live on rows, on a sphere or in a volume. "
                "Give the proposal the kernel's own quality."
            )
        known = concrete(qualities)
        if known is None:
            return
        if eagerly(_leaves_box, *known):
            raise ValueError("The proposal's box does not cover the kernel's support. Widen it.")
        beyond = concrete(eagerly(_out_of_reach, route))
        if beyond is not None and beyond > _MOST_UNREACHED:
            warn(
                f"Up to {float(beyond):.2g} points in a set should lie beyond the proposal's grid, "
                "where this chain cannot go. Use cd.Gibbs or cd.BirthDeath.",
                TruncationWarning,
            )

    def _slots(self) -> tuple[int, bool]:
        return as_route(self.proposal).size, isinstance(self.proposal, KDPP)

    def _chain(self) -> Chain:
        return _Independence(snapshot(self.kernel), as_route(self.proposal), self._slots()[1])


def _leaves_box(quality: Quality, other: Quality) -> bool:
    """Whether the concrete ``quality`` is known to reach beyond a box that holds ``other``."""
    inner, outer = box_of(quality), box_of(other)
    if outer is None:
        return False
    if inner is None:
        return is_separable(unweighted(quality))
    return bool(np.any(inner[0] < outer[0]) or np.any(inner[1] > outer[1]))


@compiled()
def _out_of_reach(route: Route) -> Array:
    return route.points_out_of_reach()


class _Independence(Chain):
    """One step proposes a whole set from ``route``."""

    kernel: Kernel
    route: Route
    has_fixed_size: bool = static()

    def elements(self) -> int:
        return _POOL * (self.route.size + _WIDTH)

    def start(self, seed: Array) -> ChainState:
        points, mask = self.route.draw(streams.to_key(seed), 1, "auto", Options(progress=False))
        return ChainState(points[0], mask[0])

    def merge(self, earlier: MetropolisInfo, later: MetropolisInfo) -> MetropolisInfo:
        return later._replace(at_capacity=earlier.at_capacity | later.at_capacity)

    def _is_full(self, state: ChainState) -> Array:
        """Whether the true kernel has larger sets than this, but the proposal has none."""
        if self.has_fixed_size:
            return jnp.bool_(False)
        size = state.mask.sum(dtype=state.position.dtype)
        return (size >= self.route.most_points()) & (size < float(kernel_rank(self.kernel)))

    def _log_weight(self, state: ChainState) -> Array:
        """Log det L - log det L~."""
        return kernel_log_det(self.kernel, *state).value - self.route.log_det(*state)

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, MetropolisInfo]:
        bits = streams.words(seed, 0, (3,))
        new = self.start(bits[:2])
        before, after = jax.vmap(self._log_weight)(
            jax.tree.map(lambda *a: jnp.stack(a), state, new)
        )
        # A start that the proposal could never have made would hold the chain for ever.
        chance = jnp.where(jnp.isfinite(before), jnp.exp(jnp.minimum(after - before, 0)), 1)
        chance = jnp.where(jnp.isfinite(after), chance, 0)
        accept = streams.to_uniform(bits[2]) < chance
        valid = jnp.isfinite(new.position).all() & jnp.isfinite(state.position).all()
        if not is_trusted(self.kernel.similarity):
            matrix = gram(self.kernel.similarity, new.position, new.position)
            values = safe_eigh(pad_identity(matrix, new.mask))[0]
            valid &= values[0] > -_INDEFINITE * values[-1]
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state)
        return marked_failed(state, valid), MetropolisInfo(
            chance, accept, self._is_full(state), valid
        )
