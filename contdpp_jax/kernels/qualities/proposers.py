"""Proposers, which draw candidate points for the samplers that have no spectrum.

A proposer is a measure M ≥ q² that is easy to draw from. Its points are *thinned*, which means that
each is kept with probability q² / M, and those that are kept follow q². Randomness is passed in as
*words*, which are uniformly random 32-bit integers.

A polynomial similarity has no bound on k(x, x). For it, a proposer is *widened* to have heavier
tails. The factor of q² / M that this adds is the *taper*, and the taper times k(x, x) is bounded.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics import streams
from contdpp_jax.plumbing.module import Module, replace

GROUP = 8
"""A quality that has only ``sample`` is asked for this many points at a time."""


class Proposer(Module):
    """A measure M ≥ q². This is all that a sampler with no spectrum needs of a quality."""

    @property
    @abc.abstractmethod
    def words(self) -> int:
        """How many random words make one point."""

    @abc.abstractmethod
    def draw(self, bits: Array) -> Array:
        """Turn ``(words, n)`` random words into ``(n, d)`` points with density ∝ M."""

    @abc.abstractmethod
    def log_mass(self) -> Array:
        """Return log ∫ M."""

    def log_thinning(self, x: Array) -> Array:
        """Return log(q² / M) minus ``log_taper``, at ``(n, d)`` points.

        A value above 0 means that a user's bound is wrong.
        """
        return jnp.zeros(len(x), x.dtype)

    def propose(self, bits: Array) -> tuple[Array, Array]:
        """Return the ``(n, d)`` points of ``draw``, and the ``log_thinning`` of each."""
        x = self.draw(bits)
        return x, self.log_thinning(x)

    def flattened(self, size: int) -> "Proposer":
        """Return a proposer in which no ``size`` points hold most of the mass.

        Otherwise nearly all proposals could repeat points of the set. M may then fall below q², so
        this is only for a caller that weights its proposals.
        """
        return self

    def rescaled(self, bits: Array) -> "Proposer":
        """Return one with M just above q² at the points of ``bits``, if a user's bound set M."""
        return self

    def widened(self) -> "Proposer":
        """Return a proposer with heavier tails if there is one, for an unbounded similarity."""
        return self

    def unless(self, is_constant: Array) -> "Proposer":
        """Undo ``widened`` if k(x, x) has turned out to be constant. The flag may be traced."""
        return self

    def log_taper(self, x: Array) -> Array:
        """Return the part of log(q² / M) that ``widened`` adds, at ``(n, d)`` points."""
        return jnp.zeros(len(x), x.dtype)


class SeparableProposer(Proposer):
    """The proposer with M = q² for a separable quality, which draws each axis independently."""

    frame: Frame
    density: AxisDensity

    @property
    def words(self) -> int:
        return self.density.uniforms * len(self.frame.loc)

    def draw(self, bits: Array) -> Array:
        uniforms = streams.to_uniform(bits).reshape(self.density.uniforms, -1, bits.shape[1])
        return self.frame.place(self.density.from_uniforms(uniforms).T)

    def log_mass(self) -> Array:
        return self.frame.log_det + len(self.frame.loc) * self.density.log_mass()

    def widened(self) -> Proposer:
        if self.density.is_bounded:
            return self
        widening = 2  # Each axis stretches by 1 + widening / d, so the mass grows by at most e².
        stretch = jnp.full_like(self.frame.loc, 1 + widening / len(self.frame.loc))
        return _Widened(self.frame.stretched(stretch), self.density, self.frame)


class _Widened(SeparableProposer):
    """A separable proposer whose ``frame`` is a stretched copy of the quality's frame, ``own``."""

    own: Frame

    def unless(self, is_constant: Array) -> Proposer:
        frame = jax.tree.map(lambda a, b: jnp.where(is_constant, a, b), self.own, self.frame)
        return replace(self, frame=frame)

    def log_taper(self, x: Array) -> Array:
        own, wide = (self.density.log_profile(f.to_frame(x)) for f in (self.own, self.frame))
        return 2 * (own - wide).sum(1)


class SamplingProposer(Proposer):
    """The proposer with M = q² that calls a quality's own ``sample``."""

    quality: Any

    @property
    def words(self) -> int:
        return 2

    def draw(self, bits: Array) -> Array:
        keys = jax.vmap(streams.to_key, 1)(bits[:, ::GROUP])
        groups = jax.vmap(lambda key: self.quality.sample(key, (GROUP,)))(keys)
        return groups.reshape(-1, self.quality.dim)[: bits.shape[1]]

    def log_mass(self) -> Array:
        return self.quality.log_mass()

    def log_thinning(self, x: Array) -> Array:
        """Reject the draws that rounding has put just outside the support, and keep the rest."""
        is_outside = self.quality.log_value(x) == -jnp.inf
        return jnp.where(is_outside, -jnp.inf, jnp.zeros_like(x[:, 0]))
