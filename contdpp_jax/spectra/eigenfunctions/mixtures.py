"""Eigenfunctions that are linear combinations, or *mixtures*, of the functions of a basis.

A label is a position in the list, and so a column of the mixing matrix.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from contdpp_jax.kernels.frames import Frame
from contdpp_jax.plumbing.module import replace
from contdpp_jax.spectra.eigenfunctions.base import Eigenfunctions, Span, pool_size
from contdpp_jax.spectra.eigenfunctions.bases.base import Basis, Proposals, combine
from contdpp_jax.spectra.eigenfunctions.majorants import Majorant
from contdpp_jax.spectra.eigenfunctions.ties import Coupling
from contdpp_jax.spectra.solvers.dual import Dual


class Mixtures(Eigenfunctions):
    """The functions φ = mixingᵀ B of a basis B. ``majorant`` bounds Σφ² for any set of them."""

    mixing: Array  # (D, rank)
    majorant: Majorant

    @staticmethod
    def of(frame: Frame, basis: Basis, dual: Dual, majorant: Majorant) -> "Mixtures":
        """Build the eigenfunctions from a solution ``dual`` of the dual eigenproblem."""
        return Mixtures(frame, basis, Coupling(dual.coupling), dual.mixing, majorant)

    def from_basis(self, values: Array) -> Array:
        return self.mixing.T @ values

    def weights(self, scales: Array) -> Array:
        return combine(self.ties.root(scales), self.mixing.T).T

    def labels(self) -> Array:
        return jnp.arange(self.mixing.shape[1], dtype=jnp.int32)

    def span(self, labels: Array, active: Array) -> Span:
        mixing = jnp.where(active[None], self.mixing[:, labels], 0)
        mass, state = self.majorant.over(self.basis, labels, active, mixing)
        return _MixedSpan(active, mass, mixing.T, state)

    def pool(self, size: int) -> tuple[int, int]:
        # The majorant of a mixture loosens about as the square of the dimension.
        dim = len(self.frame.loc)
        # A smaller pool costs less than the overhead of a step.
        least = 32
        wanted = max(size * (1 + dim**2 / 2), least)
        # A pool's cost is in its matrix products, which are fastest from about this size.
        most = 256
        return pool_size(wanted, size, most), size + len(self.mixing)

    def inversion_cost(self) -> float:
        if self.majorant.is_tight:
            return math.inf
        return len(self.frame.loc) * self.basis.draw_cost()

    def prepare(self) -> Any:
        return self.basis.prepare()

    def trusts_sections(self, chances: Array) -> Array:
        return self.basis.trusts_sections(self.mixing, chances)

    def head(self, rank: int) -> Self:
        return replace(self, mixing=self.mixing[:, :rank], ties=self.ties.head(rank))

    def recombined(self, change: Dual, logs: Array) -> Eigenfunctions:
        whole = change._replace(mixing=self.mixing @ change.mixing)
        majorant = self.majorant.recombined(self.basis, whole.mixing, change, logs)
        return Mixtures.of(self.frame, self.basis, whole, majorant)


class _MixedSpan(Span):
    """One draw's mixtures, with the state of their majorant."""

    mixing: Array  # (size, D), zero for padding
    state: Any  # From ``Majorant.over``, for ``Majorant.propose``.

    def evaluate(self, functions: Mixtures, u: Array) -> Array:
        return self.mixing @ functions.basis.evaluate(u)[0]

    def propose(self, functions: Mixtures, seed: Array, counter: Array, count: int) -> Proposals:
        proposals = functions.majorant.propose(functions.basis, self.state, seed, counter, count)
        return proposals._replace(values=self.mixing @ proposals.values)

    def draw(self, functions: Mixtures, prepared: Any, uniforms: Array, direction: Array) -> Array:
        return functions.basis.draw(uniforms, direction @ self.mixing, prepared)
