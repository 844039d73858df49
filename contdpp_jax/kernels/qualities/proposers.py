"""Measures M ≥ q² that are easy to draw from. Thinning their points by q² / M gives q²."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.kernels.qualities.densities import AxisDensity
from contdpp_jax.numerics import streams
from contdpp_jax.numerics.module import Module, replace

BLOCK = 8
"""A quality that has only ``sample`` is asked for this many points at a time."""

_WIDENING = 2  # A widened axis stretches by 1 + this / d, so its mass grows by at most e².


class Proposer(Module):
    """All that a sampler with no spectrum asks of a quality."""

    @property
    @abc.abstractmethod
    def words(self) -> int:
        """How many random words make one point."""

    @abc.abstractmethod
    def draw(self, bits: Array) -> Array:
        """``(n, d)`` points with density ∝ M, from ``(words, n)`` random words."""

    @abc.abstractmethod
    def log_mass(self) -> Array:
        """Log ∫ M."""

    def log_thinning(self, x: Array) -> Array:
        """Log q² / M at ``(n, d)`` points, less ``log_taper``. Above 0, a user's bound is wrong."""
        return jnp.zeros(len(x), x.dtype)

    def propose(self, bits: Array) -> tuple[Array, Array]:
        """``draw``, and the ``log_thinning`` of those points."""
        x = self.draw(bits)
        return x, self.log_thinning(x)

    def flattened(self, size: int) -> "Proposer":
        """One that a set of ``size`` points cannot use up, for a caller that weighs proposals."""
        return self

    def widened(self) -> "Proposer":
        """One with heavier tails, if there is one, for a similarity that grows without bound."""
        return self

    def unless(self, level: Array) -> "Proposer":
        """Of a widened one: as it was before, if the similarity turns out to be ``level``."""
        return self

    def log_taper(self, x: Array) -> Array:
        """The part of log q² / M that ``widened`` adds."""
        return jnp.zeros(len(x), x.dtype)


class SeparableProposer(Proposer):
    """q² itself, axis by axis."""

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
        stretch = jnp.full_like(self.frame.loc, 1 + _WIDENING / len(self.frame.loc))
        return _Widened(self.frame.stretched(stretch), self.density, self.frame)


class _Widened(SeparableProposer):
    own: Frame  # The quality's.

    def unless(self, level: Array) -> Proposer:
        frame = jax.tree.map(lambda a, b: jnp.where(level, a, b), self.own, self.frame)
        return replace(self, frame=frame)

    def log_taper(self, x: Array) -> Array:
        own, wide = (self.density.log_profile(f.to_frame(x)) for f in (self.own, self.frame))
        return 2 * (own - wide).sum(1)


class SamplingProposer(Proposer):
    """q² itself, by a quality's own ``sample``."""

    quality: Any

    @property
    def words(self) -> int:
        return 2

    def draw(self, bits: Array) -> Array:
        keys = jax.vmap(streams.to_key, 1)(bits[:, ::BLOCK])
        blocks = jax.vmap(lambda key: self.quality.sample(key, (BLOCK,)))(keys)
        return blocks.reshape(-1, self.quality.dim)[: bits.shape[1]]

    def log_mass(self) -> Array:
        return self.quality.log_mass()

    def log_thinning(self, x: Array) -> Array:
        """Rounding can put a draw just outside the support."""
        return jnp.where(self.quality.log_value(x) == -jnp.inf, -jnp.inf, jnp.zeros_like(x[:, 0]))
