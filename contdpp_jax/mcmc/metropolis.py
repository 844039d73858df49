"""``Metropolis``: an independence sampler that corrects a low-rank process to the true kernel.

Each step draws a whole set from a process whose kernel L~ approximates the true kernel L. The
acceptance ratio needs only determinants, since both normalisers cancel.
"""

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
from contdpp_jax.numerics.arrays import pad_identity
from contdpp_jax.numerics.linalg import safe_eigh
from contdpp_jax.plumbing.checks import concrete, warn
from contdpp_jax.plumbing.module import static
from contdpp_jax.plumbing.transforms import compiled, eagerly
from contdpp_jax.processes.base import as_route
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP
from contdpp_jax.routes.base import Route, TruncationWarning


class MetropolisInfo(NamedTuple):
    """What one step of ``Metropolis`` did.

    Attributes:
        acceptance_rate: The probability that this step's proposal had of being accepted.
        is_accepted: Whether the proposal was accepted.
        at_capacity: Whether, since the last draw that was kept, a set was as large as the proposal
            can make while the true kernel has larger ones.
        is_valid: False if the step failed, in which case the state's points are NaN.
    """

    acceptance_rate: Array
    is_accepted: Array
    at_capacity: Array
    is_valid: Array


class Metropolis(Sampler):
    """A chain that proposes whole sets from an approximate process, and corrects them.

    From the set X, an independent proposal Y is accepted with probability min(1, w(Y) / w(X)). Here
    w = det L / det L~, for the true kernel L and the proposal's kernel L~. The closer those are,
    the better the chain mixes.

    The chain reaches only sets that the proposal can make: none with more points than its rank, and
    none beyond its grid. A ``TruncationWarning`` says when either limit matters. A step's ``info``
    has ``acceptance_rate``, ``is_accepted``, ``at_capacity`` and ``is_valid``.

    Args:
        kernel: The true kernel L.
        proposal: A ``KDPP`` or a ``DPP`` of the same dimension. The chain's stationary law is the
            process of the same kind, on ``kernel``.

    Raises:
        ValueError: If the proposal has another dimension, lives on another kind of space, or lies
            in a box that does not cover the kernel's support.

    Examples:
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
        most_unreached = 0.01  # More points than this beyond the proposal's grid give a warning.
        if beyond is not None and beyond > most_unreached:
            warn(
                f"Up to {float(beyond):.2g} points in a set should lie beyond the proposal's grid, "
                "where this chain cannot go. Use cd.Gibbs or cd.BirthDeath.",
                TruncationWarning,
            )

    def _slots(self) -> tuple[int, bool]:
        return as_route(self.proposal).size, self.proposal.fixed_size is not None

    def _chain(self) -> Chain:
        return _Independence(snapshot(self.kernel), as_route(self.proposal), self._slots()[1])


def _leaves_box(quality: Quality, other: Quality) -> bool:
    """Whether the concrete ``quality`` is known to reach beyond a box that holds ``other``."""
    inner = box_of(quality)
    outer = box_of(other)
    if outer is None:
        return False
    if inner is None:
        return is_separable(unweighted(quality))
    return bool(np.any(inner[0] < outer[0]) or np.any(inner[1] > outer[1]))


@compiled()
def _out_of_reach(route: Route) -> Array:
    """Estimate how many points of a true set lie where the route can draw none."""
    return route.points_out_of_reach()


class _Independence(Chain):
    """The transitions of ``Metropolis``. One step proposes a whole set from ``route``."""

    kernel: Kernel
    route: Route
    has_fixed_size: bool = static()

    def elements(self) -> int:
        candidates = 256  # A typical draw from the route holds this many candidates at once.
        extra_numbers = 32  # Each candidate has a number for every point, and about this many more.
        return candidates * (self.route.size + extra_numbers)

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
        """Return log w = log det L - log det L~ for one set."""
        return kernel_log_det(self.kernel, *state).value - self.route.log_det(*state)

    def step(self, seed: Array, state: ChainState) -> tuple[ChainState, MetropolisInfo]:
        bits = streams.words(seed, 0, (3,))
        new = self.start(bits[:2])
        both = jax.tree.map(lambda *a: jnp.stack(a), state, new)
        before, after = jax.vmap(self._log_weight)(both)
        # Always leave a start that the proposal could not have made. Its infinite weight would
        # otherwise hold the chain for ever.
        chance = jnp.where(jnp.isfinite(before), jnp.exp(jnp.minimum(after - before, 0)), 1)
        chance = jnp.where(jnp.isfinite(after), chance, 0)
        accept = streams.to_uniform(bits[2]) < chance
        valid = jnp.isfinite(new.position).all() & jnp.isfinite(state.position).all()
        if not is_trusted(self.kernel.similarity):
            matrix = gram(self.kernel.similarity, new.position, new.position)
            values = safe_eigh(pad_identity(matrix, new.mask))[0]
            # Rounding cannot explain a negative eigenvalue beyond this share of the largest.
            tolerance = 1e-4
            valid &= values[0] > -tolerance * values[-1]
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state)
        marked = marked_failed(state, valid)
        return marked, MetropolisInfo(chance, accept, self._is_full(state), valid)
