"""The span of one draw's eigenfunctions, and proposals that dominate their intensity."""

import abc
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.base import SeparableQuality
from contdpp_jax.numerics.linalg import fold_last, norm_bound
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.roots import choose
from contdpp_jax.numerics.streams import to_uniform, words
from contdpp_jax.processes.choosing import Choice
from contdpp_jax.spectra.basis import Basis
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis

_SLACK = 1.05  # Covers the rounding in the weakest eigenfunction that a spectrum keeps.


class Span(Module):
    """Orthonormal functions φ, with an envelope above |φ|² whose integral is ``mass``.

    It holds only what differs between draws. Methods take the spectrum's basis.
    """

    active: Array  # (size,)
    mass: Array

    @abc.abstractmethod
    def features(self, basis: Any, u: Array) -> Array:
        """φ at ``(n, d)`` points as ``(size, n)``, up to a factor for each point."""

    @abc.abstractmethod
    def draw(self, basis: Any, prepared: Any, uniforms: Array, direction: Array) -> Array:
        """A point with density (direction·φ)²."""

    @abc.abstractmethod
    def propose(
        self, spectrum: Spectrum, seed: Array, turn: Array, count: int
    ) -> tuple[Array, Array, Array, Array]:
        """Points from the envelope; ``features`` and the envelope there; and uniforms."""


def span_of(spectrum: Spectrum, choice: Choice) -> Span:
    """The span of the chosen eigenfunctions."""
    basis, index = spectrum._basis, choice.chosen
    active = jnp.arange(len(index), dtype=jnp.int32) < choice.number
    mixing = None if spectrum._mixing is None else spectrum._mixing[:, index] * active[None]
    if isinstance(basis, TensorBasis):
        if mixing is not None:
            return _TensorSpan.of(basis, active, None, mixing)
        return _TensorSpan.of(
            basis, active, index if index.ndim == 2 else basis.indices[index], None
        )
    assert mixing is not None and spectrum._log_ceiling is not None
    least = jnp.where(active, spectrum.log_eigenvalues[index], jnp.inf).min()
    by_quality = _SLACK * jnp.exp(spectrum._log_ceiling - least)
    if spectrum._envelope is None:
        return _WeightedSpan(active, by_quality, mixing.T, None, None)
    mass, state = spectrum._envelope.over(index, active)
    return _WeightedSpan(active, jnp.fmin(mass, by_quality), mixing.T, state, mass < by_quality)


class _TensorSpan(Span):
    """The envelope is Σ_j weights_j B_j², each B_j² replaced by the cells above it."""

    indices: Array | None  # The functions themselves, where they are basis functions.
    mixing: Array | None
    weights: Array
    shares: Array

    @staticmethod
    def of(basis: TensorBasis, active: Array, indices: Array | None, mixing: Array | None) -> Span:
        if mixing is None:
            weights = active.astype(basis.cells.masses.dtype)
        else:
            weights = jnp.linalg.norm(mixing, axis=1)
            scaled = mixing / jnp.sqrt(jnp.where(weights == 0, 1, weights))[:, None]
            weights *= _SLACK * norm_bound(scaled.T @ scaled)
        listed = basis.indices if indices is None else indices
        masses = basis.cells.masses[basis.cells.axes(listed.shape[1])[None], listed]
        shares = weights * fold_last(jnp.multiply, masses)
        return _TensorSpan(active, shares.sum(), indices, mixing, weights, shares)

    def _own(self, basis: TensorBasis) -> TensorBasis:
        return basis if self.indices is None else basis._replace(indices=self.indices)

    def _mix(self, values: Array) -> Array:
        return values * self.active[:, None] if self.mixing is None else self.mixing.T @ values

    def features(self, basis: TensorBasis, u: Array) -> Array:
        return self._mix(self._own(basis).evaluate(u)[0])

    def draw(self, basis: TensorBasis, prepared: Any, uniforms: Array, direction: Array) -> Array:
        if self.mixing is not None:
            return basis.draw(uniforms, self.mixing @ direction, prepared)
        own = self._own(basis)
        return own.draw(uniforms, direction, own.prepare())

    def propose(
        self, spectrum: Spectrum, seed: Array, turn: Array, count: int
    ) -> tuple[Array, Array, Array, Array]:
        assert isinstance(spectrum._basis, TensorBasis)
        basis = self._own(spectrum._basis)
        dim = basis.indices.shape[1]
        bits = words(seed, turn, (2 * dim + 2, count))
        pick, uniforms = to_uniform(bits[0]), to_uniform(bits[1])
        u, cell = basis.cells.draw(
            bits[2:].reshape(2, count, dim), basis.indices[choose(pick, self.shares)]
        )
        heights = jnp.transpose(
            basis.cells.heights[basis.cells.axes(dim)[:, None], cell.T], (2, 0, 1)
        )
        if dim <= 4:
            values = functools.reduce(jnp.multiply, basis.axes.select(u.T, basis.indices.T))
        else:
            factors, log_scale = basis.balanced(u.T)
            values = basis.multiply(factors)
            heights *= jnp.exp(jnp.minimum(-2 * log_scale, 60))[None]
        return u, self._mix(values), self.weights @ basis.multiply(heights), uniforms


class _WeightedSpan(Span):
    """The envelope is the spectrum's own where that is tighter, or else a multiple of q²."""

    mixing: Array  # (size, D)
    state: Any
    tighter: Array | None

    def features(self, basis: Basis, u: Array) -> Array:
        return self.mixing @ basis.evaluate(u)[0]

    def draw(self, basis: Basis, prepared: Any, uniforms: Array, direction: Array) -> Array:
        return basis.draw(uniforms, direction @ self.mixing, prepared)

    def propose(
        self, spectrum: Spectrum, seed: Array, turn: Array, count: int
    ) -> tuple[Array, Array, Array, Array]:
        quality, envelope = spectrum.kernel.quality, spectrum._envelope
        assert isinstance(quality, SeparableQuality)
        layers = quality._uniforms if envelope is None else 2
        bits = words(seed, turn, (count * (layers * (spectrum.dim + 1) + 1),))
        block = bits[count:].reshape(layers, count, spectrum.dim + 1)
        u = quality._from_uniforms(to_uniform(block[..., 1:]))
        log_height = jnp.log(self.mass) + 2 * fold_last(jnp.add, quality._log_root_density(u))
        if envelope is not None and self.tighter is not None:
            other, log_other = envelope.draw(block, self.state)
            u, log_height = (
                jnp.where(self.tighter, other, u),
                jnp.where(self.tighter, log_other, log_height),
            )
        values, log_scale = spectrum._basis.evaluate(u)
        return (
            u,
            self.mixing @ values,
            jnp.exp(log_height - 2 * log_scale),
            to_uniform(bits[:count]),
        )
