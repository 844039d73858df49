"""Eigenfunctions that are products over axes. A label is a multi-index."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.numerics.module import replace
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Span, pool_size
from contdpp_jax.spectra.eigenfunctions.bases.axes import SELECTED_AT_ONCE
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.envelopes import CellEnvelope
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.solvers.dual import Dual

# A pool holds what a draw of k points needs in all, about k (log k + 2). But each accepted point
# costs a pass over the pool, so a larger draw makes several pools of this many for each point.
_POOL_PER_POINT, _LEAST_POOL, _LARGEST_POOL = 3, 64, 128


class Products(Eigenfunctions):
    """The functions of ``basis`` themselves. A span may hold products that are not listed."""

    basis: TensorBasis

    def from_basis(self, values: Array) -> Array:
        return values

    def weights(self, scales: Array) -> Array:
        return self.ties.root(scales)

    def labels(self) -> Array:
        return self.basis.indices

    def span(self, labels: Array, active: Array) -> Span:
        labels = jnp.where(active[:, None], labels, 0)  # Padding must ask for no high degree.
        shares = jnp.where(active, replace(self.basis, indices=labels).masses(), 0)
        return _ProductSpan(active, shares.sum(), labels, shares)

    def pool(self, size: int) -> tuple[int, int]:
        wanted = min(size * (math.log(size) + 2), max(_POOL_PER_POINT * size, _LEAST_POOL))
        return pool_size(wanted, size, _LARGEST_POOL), size + self.basis.indices.shape[1] * (
            size + SELECTED_AT_ONCE
        )

    def inversion_cost(self) -> float:
        return math.inf

    def prepare(self) -> None:
        return None

    def trusts_sections(self, chances: Array) -> Array:
        return jnp.bool_(True)

    def head(self, rank: int) -> Self:
        basis = replace(self.basis, indices=self.basis.indices[:rank])
        return replace(self, basis=basis, ties=self.ties.head(rank))

    def recombined(self, change: Dual, logs: Array) -> Eigenfunctions:
        return Mixtures.of(self.frame, self.basis, change, CellEnvelope())


class _ProductSpan(Span):
    """The envelope is the sum of the cells above each chosen product."""

    indices: Array
    shares: Array  # Of the mass, for each function.

    def evaluate(self, functions: Products, u: Array) -> Array:
        return jnp.where(self.active[:, None], self._basis(functions).evaluate(u)[0], 0)

    def propose(self, functions: Products, seed: Array, turn: Array, count: int) -> Proposals:
        weights = self.active.astype(self.shares.dtype)
        return self._basis(functions).propose(weights, self.shares, seed, turn, count)

    def draw(self, functions: Products, prepared: None, uniforms: Array, direction: Array) -> Array:
        basis = self._basis(functions)
        return basis.draw(uniforms, direction, basis.prepare())

    def _basis(self, functions: Products) -> TensorBasis:
        return replace(functions.basis, indices=self.indices)
