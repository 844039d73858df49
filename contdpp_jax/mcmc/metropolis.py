"""Correcting a low-rank sampler to the true kernel."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from contdpp_jax.kernels.base import SeparableQuality
from contdpp_jax.kernels.kernel import Kernel, as_kernel
from contdpp_jax.kernels.quality import Uniform
from contdpp_jax.kernels.similarity import Polynomial
from contdpp_jax.mcmc.sampler import ChainState, Sampler, spoiled
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.checks import concrete
from contdpp_jax.numerics.linalg import is_live, pad_identity
from contdpp_jax.numerics.transforms import compiled, eagerly
from contdpp_jax.processes.common import MAX_POINTS, TruncationWarning
from contdpp_jax.processes.dpp import DPP
from contdpp_jax.processes.kdpp import KDPP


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
        self.kernel = as_kernel(kernel)
        if not isinstance(proposal, KDPP | DPP) or proposal.spectrum.dim != kernel.dim:
            raise ValueError(
                f"proposal must be a cd.KDPP or a cd.DPP of dimension {kernel.dim}, such as "
                "cd.KDPP(cd.spectral(kernel, rank), k)."
            )
        known = concrete((self.kernel.quality, proposal.spectrum.kernel.quality))
        if known is not None and isinstance(known[1], Uniform):
            own, box = known
            if hasattr(own, "loc") or (
                isinstance(own, Uniform)
                and (np.any(own.low < box.low) or np.any(own.high > box.high))
            ):
                raise ValueError(
                    "The proposal's box does not cover the kernel's support. Widen it."
                )
        self.proposal = proposal
        beyond = None if known is None else concrete(eagerly(_points_beyond_grid, proposal))
        if beyond is not None and beyond > 0.01:
            warnings.warn(
                f"Up to {float(beyond):.2g} points in a set should lie beyond the proposal's grid, "
                "where this chain cannot go. Use cd.Gibbs or cd.BirthDeath.",
                TruncationWarning,
                stacklevel=3,
            )

    def _slots(self) -> tuple[int, bool]:
        if isinstance(self.proposal, KDPP):
            return self.proposal.k, True
        return self.proposal.max_points, False

    def _elements(self) -> int:
        return 256 * (self._slots()[0] + 32)

    def _start(self, seed: Array) -> ChainState:
        draw = self.proposal.sample(streams.to_key(seed))
        return (
            ChainState(*draw)
            if isinstance(draw, tuple)
            else ChainState(draw, jnp.ones(len(draw), bool))
        )

    def _is_full(self, state: ChainState) -> Array:
        """Whether the true kernel has larger sets than this, but the proposal has none."""
        spectrum, similarity = self.proposal.spectrum, self.kernel.similarity
        if isinstance(self.proposal, KDPP) or spectrum._tail is not None:
            return jnp.bool_(False)
        size = state.mask.sum()
        full = size >= is_live(spectrum.log_eigenvalues).sum()
        if isinstance(similarity, Polynomial):
            full &= size < min(similarity._rank(self.kernel.dim), MAX_POINTS)
        return full

    def _log_weight(self, state: ChainState) -> Array:
        return self.kernel._log_det(*state).value - self.proposal.spectrum._log_det(*state)

    def _step(self, seed: Array, state: ChainState) -> tuple[ChainState, MetropolisInfo]:
        bits = streams.words(seed, 0, (3,))
        new = self._start(bits[:2])
        before, after = jax.vmap(self._log_weight)(
            jax.tree.map(lambda *a: jnp.stack(a), state, new)
        )
        # A start that the proposal could never have made would hold the chain for ever.
        chance = jnp.where(jnp.isfinite(before), jnp.exp(jnp.minimum(after - before, 0)), 1)
        chance = jnp.where(jnp.isfinite(after), chance, 0)
        accept = streams.to_uniform(bits[2]) < chance
        valid = jnp.isfinite(new.position).all() & jnp.isfinite(state.position).all()
        if not self.kernel.similarity._is_built_in():
            matrix = self.kernel.similarity._matrix(new.position, new.position)
            values = jnp.linalg.eigvalsh(pad_identity(matrix, new.mask))
            valid &= values[0] > -1e-4 * values[-1]
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state)
        return spoiled(state, valid), MetropolisInfo(chance, accept, self._is_full(state), valid)


@compiled()
def _points_beyond_grid(proposal: KDPP | DPP) -> Array | None:
    """About how many points of a set the proposal's own kernel would put outside its grid."""
    spectrum = proposal.spectrum
    kernel, reach = spectrum.kernel, spectrum._basis.reach()
    if reach is None:
        return None
    assert isinstance(kernel.quality, SeparableQuality)
    masses = jax.vmap(kernel.quality._mass_beyond)(reach)
    log_trace = kernel.log_amplitude + kernel.quality.log_mass()
    log_z = 0 if isinstance(proposal, DPP) else jnp.diff(proposal._log_e[::-1][:2]).sum()
    return masses.sum() * jnp.exp(log_z + log_trace - kernel.quality._log_profile_mass())
