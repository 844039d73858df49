"""Eigenfunctions that are products over axes, as those of Gaussian × Gaussian are.

A label is a multi-index n, and its function is φ_n(u) = Π_a ψ_(a, n_a)(u_a), where the ψ are the
orthonormal functions of each axis. So a draw's functions are just a ``TensorBasis`` whose indices
are the labels from phase 1.

Each ψ² has a tabulated step function above it, whose steps are called *cells*. Their product over
the axes lies above φ_n², and the sum of those products over a draw's labels is its majorant.
``TensorBasis.propose`` draws from that sum: it picks a label, and then each coordinate
independently. It never evaluates the sum. The height that it returns depends on the label that was
picked, and gives the same chance of acceptance on average over that label.
"""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.plumbing.module import replace
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Span, pool_size
from contdpp_jax.spectra.eigenfunctions.bases.axes import SELECTED_AT_ONCE
from contdpp_jax.spectra.eigenfunctions.bases.base import Proposals
from contdpp_jax.spectra.eigenfunctions.bases.tensor import TensorBasis
from contdpp_jax.spectra.eigenfunctions.majorants import CellMajorant
from contdpp_jax.spectra.eigenfunctions.mixtures import Mixtures
from contdpp_jax.spectra.solvers.dual import Dual


class Products(Eigenfunctions):
    """Eigenfunctions that are the functions of ``basis`` themselves.

    A span may hold products that are not listed, such as those that phase 1 draws from a tail.
    """

    basis: TensorBasis

    def from_basis(self, values: Array) -> Array:
        return values

    def weights(self, scales: Array) -> Array:
        return self.ties.root(scales)

    def labels(self) -> Array:
        return self.basis.indices

    def span(self, labels: Array, active: Array) -> Span:
        # A proposal's cost grows with the highest degree in the span, so padding gets degree 0.
        labels = jnp.where(active[:, None], labels, 0)
        shares = jnp.where(active, replace(self.basis, indices=labels).masses(), 0)
        return _ProductSpan(active, shares.sum(), labels, shares)

    def pool(self, size: int) -> tuple[int, int]:
        # A draw of k points needs about k (log k + 2) proposals in all, and a small draw gets them
        # in one pool. But each accepted point costs a pass over the pool, so a larger draw makes
        # several pools, whose size is set by these three numbers.
        per_point = 3
        least = 64
        most = 128
        wanted = min(size * (math.log(size) + 2), max(per_point * size, least))
        # A proposal holds each function's value, and on each axis the factors that make those.
        width = size + self.basis.indices.shape[1] * (size + SELECTED_AT_ONCE)
        return pool_size(wanted, size, most), width

    def inversion_cost(self) -> float:
        return math.inf  # The cells fit so closely that rejection is always cheaper.

    def prepare(self) -> None:
        return None

    def trusts_sections(self, chances: Array) -> Array:
        return jnp.bool_(True)

    def head(self, rank: int) -> Self:
        basis = replace(self.basis, indices=self.basis.indices[:rank])
        return replace(self, basis=basis, ties=self.ties.head(rank))

    def recombined(self, change: Dual, logs: Array) -> Eigenfunctions:
        return Mixtures.of(self.frame, self.basis, change, CellMajorant())


class _ProductSpan(Span):
    """One draw's products. The majorant is the sum of the step functions above their squares."""

    indices: Array  # (size, d): the chosen labels.
    shares: Array  # (size,): each function's part of the majorant's mass, and 0 for padding.

    def evaluate(self, functions: Products, u: Array) -> Array:
        return jnp.where(self.active[:, None], self._basis(functions).evaluate(u)[0], 0)

    def propose(self, functions: Products, seed: Array, counter: Array, count: int) -> Proposals:
        weights = self.active.astype(self.shares.dtype)
        return self._basis(functions).propose(weights, self.shares, seed, counter, count)

    def draw(self, functions: Products, prepared: None, uniforms: Array, direction: Array) -> Array:
        basis = self._basis(functions)
        return basis.draw(uniforms, direction, basis.prepare())

    def _basis(self, functions: Products) -> TensorBasis:
        """The basis whose functions are this draw's, one for each slot."""
        return replace(functions.basis, indices=self.indices)
