"""The span of one draw's eigenfunctions, and proposals that dominate their intensity."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.cells import random_bits, to_uniform
from contdpp_jax.numerics.linalg import fold_last
from contdpp_jax.numerics.module import Module
from contdpp_jax.numerics.roots import choose
from contdpp_jax.processes.choosing import Choice
from contdpp_jax.spectra.basis import Basis
from contdpp_jax.spectra.spectrum import Spectrum
from contdpp_jax.spectra.tensor import TensorBasis
from contdpp_jax.spectra.weighted import WeightedBasis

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
    def draw(self, basis: Any, prepared: Any, key: Array, direction: Array) -> Array:
        """A point with density (direction·φ)²."""

    @abc.abstractmethod
    def propose(self, basis: Any, key: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """Points from the envelope; ``features`` and the envelope there; and uniforms."""


def span_of(spectrum: Spectrum, choice: Choice) -> Span:
    """The span of the chosen eigenfunctions."""
    basis, index = spectrum._basis, choice.index
    active = jnp.arange(len(index), dtype=jnp.int32) < choice.count
    mixing = None if spectrum._mixing is None else spectrum._mixing[:, index] * active[None]
    if isinstance(basis, TensorBasis):
        if mixing is not None:
            return _TensorSpan.of(basis, active, None, mixing)
        return _TensorSpan.of(
            basis, active, index if index.ndim == 2 else basis.indices[index], None
        )
    assert isinstance(basis, WeightedBasis) and mixing is not None
    assert spectrum._log_ceiling is not None
    least = jnp.where(active, spectrum.log_eigenvalues[index], jnp.inf).min()
    by_quality = _SLACK * jnp.exp(spectrum._log_ceiling - least)
    if basis.cells is None or spectrum._excess is None:
        return _WeightedSpan(active, by_quality, mixing, by_quality, None)
    excess = jnp.where(active[:, None] & active[None], spectrum._excess[index][:, index], 0)
    height = _SLACK * _norm_bound(excess)
    by_cells = height * basis.cells.masses.prod()
    better = by_cells < by_quality
    mass, height = jnp.where(better, by_cells, by_quality), jnp.where(better, height, by_quality)
    return _WeightedSpan(active, mass, mixing, height, better)


def _norm_bound(matrix: Array) -> Array:
    """A close upper bound on the largest eigenvalue of a PSD matrix."""
    size = jnp.maximum(jnp.abs(matrix).sum(1).max(), 1e-30)
    square = (matrix / size) @ (matrix / size)
    return size * jnp.abs(square @ square).sum(1).max() ** 0.25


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
            weights *= _SLACK * _norm_bound(scaled.T @ scaled)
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

    def draw(self, basis: TensorBasis, prepared: Any, key: Array, direction: Array) -> Array:
        if self.mixing is not None:
            return basis.draw(key, self.mixing @ direction, prepared)
        own = self._own(basis)
        return own.draw(key, direction, own.prepare())

    def propose(
        self, basis: TensorBasis, key: Array, count: int
    ) -> tuple[Array, Array, Array, Array]:
        basis = self._own(basis)
        dim, dtype = basis.indices.shape[1], self.weights.dtype
        bits = random_bits(key, (2, count, dim + 1))
        pick, uniforms = to_uniform(bits[..., 0], dtype)
        u, cell = basis.cells.draw(bits[..., 1:], basis.indices[choose(pick, self.shares)])
        heights = jnp.transpose(
            basis.cells.heights[basis.cells.axes(dim)[:, None], cell.T], (2, 0, 1)
        )
        if dim <= 4:
            values = basis.axes.values(u.T)
        else:
            values, log_scale = basis.balanced(u.T)
            heights *= jnp.exp(jnp.minimum(-2 * log_scale, 60))[None]
        return (
            u,
            self._mix(basis.multiply(values)),
            self.weights @ basis.multiply(heights),
            uniforms,
        )


class _WeightedSpan(Span):
    """The envelope is ``height`` times the normalised q², or times the basis's cells."""

    mixing: Array
    height: Array
    by_cells: Array | None

    def features(self, basis: Basis, u: Array) -> Array:
        return self.mixing.T @ basis.evaluate(u)[0]

    def draw(self, basis: Basis, prepared: Any, key: Array, direction: Array) -> Array:
        return basis.draw(key, self.mixing @ direction, prepared)

    def propose(
        self, basis: WeightedBasis, key: Array, count: int
    ) -> tuple[Array, Array, Array, Array]:
        quality, cells = basis.quality, basis.cells
        for_quality, for_bits = jax.random.split(key)
        u = quality._sample_profile(for_quality, (count, quality.dim))
        log_density = 2 * quality._log_root_density(u).sum(1)
        bits = random_bits(for_bits, (1 if cells is None else 2 * quality.dim + 1, count))
        if cells is not None and self.by_cells is not None:
            pairs = bits[1:].reshape(2, count, quality.dim)
            other, cell = cells.draw(pairs, jnp.zeros(u.shape, jnp.int32))
            heights = cells.heights[cells.axes(quality.dim)[None], cell, 0]
            u = jnp.where(self.by_cells, other, u)
            log_density = jnp.where(self.by_cells, jnp.log(heights).sum(1), log_density)
        values, log_scale = basis.evaluate(u)
        envelope = self.height * jnp.exp(log_density - 2 * log_scale)
        return u, self.mixing.T @ values, envelope, to_uniform(bits[0], u.dtype)
